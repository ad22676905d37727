"""Applies an order's fills, prices and fees to trades, and records the profit that they realise.

It runs in the transaction that changes the order. A price or a fee can be reported later than its fill, so each is
applied when it arrives.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from botsvc.domain.allocation import reductions
from botsvc.domain.amounts import ONE, ZERO, round_down
from botsvc.domain.events import StopsRemoved
from botsvc.domain.markets import MarketKind
from botsvc.domain.orders import RESTING, Order, OrderOrigin
from botsvc.domain.pnl import Pnl
from botsvc.domain.positions import PositionRef
from botsvc.domain.savings import FEE_STEP, MAX_FEE_RATE
from botsvc.domain.trades import Trade, TradeResult, hook_of, owner_of, result_of
from botsvc.exchanges.ports import Capabilities
from botsvc.services.tracking.trade_book import TradeBook
from botsvc.storage.repositories import emulated_stops, pnl, positions, trades
from botsvc.storage.repositories.trades import FillShare


@dataclass(frozen=True)
class TradeChanges:
    """What a change to an order did to trades."""

    # The first trade that the order has filled into, and the one that its new fill added to.
    first_trade_id: int | None = None
    added_to: Trade | None = None
    # The result of the trades that the order has reduced, once its fills have a price.
    result: TradeResult | None = None
    # The spot trades with stops that were ended by a sale that was not their own.
    lost_stops: tuple[PositionRef, ...] = ()


@dataclass(frozen=True)
class ReportedFill:
    """What a report adds to an order's totals, for booking it."""

    # The id of the new fill. None if the report has only a price or a fee.
    id: int | None
    at: datetime
    position_tag: str | None


class _Part(NamedTuple):
    """A trade's quantity of some fills, and that as a share of them all."""

    quantity: Decimal
    share: Decimal


def apply_to_trades(
    book: TradeBook, capabilities: Capabilities, before: Order, after: Order, fill: ReportedFill
) -> TradeChanges:
    """Apply the difference between two states of an order to its trades."""
    if fill.id is None and _money_of(before) == _money_of(after):
        return TradeChanges()
    return _OrderBooking(book, capabilities, before, after, fill).run(fill.id)


class _OrderBooking:
    """Applies one change of one order. The trades that it touches are saved once, at the end."""

    def __init__(
        self, book: TradeBook, capabilities: Capabilities, before: Order, after: Order, fill: ReportedFill
    ) -> None:
        self._book = book
        self._connection = book.connection
        self._capabilities = capabilities
        self._before, self._order, self._at = before, after, fill.at
        self._tag = fill.position_tag
        self._shares = trades.shares_of(book.connection, after.id) if before.filled else []
        self._trades = {
            trade_id: trades.get(book.connection, trade_id)
            for trade_id in {share.trade_id for share in self._shares}
            if trade_id
        }

    def run(self, fill_id: int | None) -> TradeChanges:
        new_shares = self._share_fill(fill_id) if fill_id else []
        lacked_fee = _trades_lacking_fee(self._before, self._shares)
        self._shares += new_shares
        self._apply_price()
        self._apply_fee(lacked_fee)
        self._apply_coin_fee()
        lost_stops = tuple(trade.ref for trade in self._trades.values() if self._loses_stops(trade))
        saved = {trade_id: self._save(trade) for trade_id, trade in self._trades.items()}
        reduced = {share.trade_id for share in self._shares if not share.opens}
        result = result_of(trade for trade in saved.values() if trade.id in reduced and trade.pair == self._order.pair)
        return TradeChanges(
            first_trade_id=next((share.trade_id for share in self._shares if share.trade_id), None),
            added_to=next((saved[share.trade_id] for share in new_shares if share.opens and share.trade_id), None),
            result=result if self._order.average_price else None,
            lost_stops=lost_stops,
        )

    def _share_fill(self, fill_id: int) -> list[FillShare]:
        """Move the new fill's quantity into or out of trades, and store each one's share of it."""
        order, left, shares = self._order, self._order.filled - self._before.filled, []
        # Coins are not counted while an order of ours is in flight, but any other fill can show in a count first.
        if order.pair.kind is MarketKind.SPOT and (order.origin is OrderOrigin.ELSEWHERE or _rests(self._before)):
            counted = trades.savings_of(self._connection, order.account_id)
            if (undone := counted.before_late_fill(order.pair.base, self._at)) != counted:
                trades.set_savings(self._connection, order.account_id, undone)
        if not order.is_entry or self._capabilities.nets_positions:
            savings = trades.savings_of(self._connection, order.account_id).of(order.pair.base)
            candidates = [
                each for each in self._book.open_trades(order.pair.kind) if not self._tag or each.tag in ("", self._tag)
            ]
            is_by_hand = order.aim is None and order.pair.kind is MarketKind.SPOT
            added = trades.added_since(self._connection, order.account_id, self._at) if is_by_hand else {}
            for trade, part in reductions(order, left, self._at, candidates, savings, added):
                if trade:
                    self._trades[trade.id] = replace(trade, quantity=trade.quantity - part, coin_fees=ZERO)
                    entry = trade.entry if order.priced < order.filled and trade.costed >= trade.quantity else None
                    shares.append(FillShare(order.id, fill_id, trade.id, part, opens=False, entry=entry))
                    left -= part
        if left and order.is_entry:
            shares.append(FillShare(order.id, fill_id, self._add_to_trade(left).id, left, opens=True))
        elif left:
            shares.append(FillShare(order.id, fill_id, None, left, opens=False))
            if order.pair.kind is MarketKind.SPOT:
                self._book.add_savings(order.pair.base, -left)
        for share in shares:
            trades.add_share(self._connection, order.account_id, share)
        return shares

    def _add_to_trade(self, quantity: Decimal) -> Trade:
        order = self._order
        ref = order.position or PositionRef(order.pair, order.side, self._tag or self._unstated_tag())
        trade = self._book.trade_for(owner_of(order), ref, self._at)
        # An exit of a part is for that part, and must not take this fill along.
        goal = trade.goal and replace(trade.goal, down_to=trade.goal.down_to and trade.goal.down_to + quantity)
        self._trades[trade.id] = trade = replace(
            trade,
            goal=goal,
            quantity=trade.quantity + quantity,
            unknown_fee_on=trade.unknown_fee_on + quantity * self._capabilities.fee_in_coins,
            spread=order.aim.spread if order.aim and order.aim.spread is not None else trade.spread,
        )
        return trade

    def _unstated_tag(self) -> str:
        """Return the tag of the position that an order with no stated effect adds to, or "" if it is not known."""
        order = self._order
        if order.pair.kind is not MarketKind.PERPETUAL:
            return (order.exchange_id or "") if order.pair.kind is MarketKind.MARGIN else ""
        refs = [stored.position.ref for stored in positions.open_on(self._connection, [order.account_id])]
        refs += [trade.ref for trade in self._book.open_trades(order.pair.kind)]
        tags = {ref.tag for ref in refs if ref.tag and (ref.pair, ref.side) == (order.pair, order.side)}
        return tags.pop() if len(tags) == 1 else ""

    def _apply_price(self) -> None:
        """Add to the cost of the trades that the newly priced fills opened, and realise those that they reduced."""
        left = self._order.priced - self._before.priced
        if not left:
            return
        price = (self._order.priced_value - self._before.priced_value) / left
        for share in reversed(self._shares):
            if not (quantity := min(left, share.quantity)):
                break
            left -= quantity
            trade = self._trades.get(share.trade_id or 0)
            if trade is None:
                self._add_result(None, Pnl(uncosted=quantity))
            elif share.opens:
                self._trades[trade.id] = trade.with_cost(quantity, price)
            else:
                # Coins that were bought with another currency have no cost in this one.
                is_same_market = trade.pair == self._order.pair
                self._trades[trade.id], result = trade.realise(quantity, price if is_same_market else None, share.entry)
                self._add_result(trade.id, result)

    def _apply_fee(self, lacked_fee: set[int | None]) -> None:
        """Share a new fee among the fills that it is for, and count the order on each trade that still lacks one."""
        fee = (self._order.fee or ZERO) - (self._before.fee or ZERO)
        for trade_id, part in self._parts_of_new_fee().items() if fee else ():
            self._add_result(trade_id, Pnl(fees=fee * part.share))
        lacks_fee = _trades_lacking_fee(self._order, self._shares)
        for trade_id in lacked_fee ^ lacks_fee:
            self._add_result(trade_id, Pnl(unknown_fees=1 if trade_id in lacks_fee else -1))

    def _apply_coin_fee(self) -> None:
        """Take a reported fee out of the coins bought, less what the balance has already shown of it."""
        coins = _coin_fee(self._order) - _coin_fee(self._before)
        for trade_id, part in self._parts_of_new_fee().items() if coins and self._order.is_entry else ():
            if trade := self._trades.get(trade_id or 0):
                own = round_down(coins * part.share, FEE_STEP)
                shown = min(own, trade.inferred_fees)
                trade = replace(trade, inferred_fees=trade.inferred_fees - shown)
                trade = pay_coin_fee(self._book, trade, own - shown, part.quantity, self._at)
                self._trades[trade.id] = self._at_fill_price(self._without_assumed_fees(trade), own)

    def _without_assumed_fees(self, trade: Trade) -> Trade:
        """Take out of a trade's result what was assumed for its fees, once all of them are reported."""
        if trade.result.unknown_fees or not trade.inferred_fees:
            return trade
        trade = self._book.add_result(trade, Pnl(fees=-trade.inferred_fees * trade.entry), self._at)
        return replace(trade, inferred_fees=ZERO)

    def _at_fill_price(self, trade: Trade, coins: Decimal) -> Trade:
        """Revalue the coins of a fee from the trade's average entry to the price that they were bought at."""
        if trade.costed < coins / MAX_FEE_RATE:
            return trade
        difference = coins * ((self._order.average_price or trade.entry) - trade.entry)
        trade = self._book.add_result(trade, Pnl(fees=difference), self._at)
        return replace(trade, entry=trade.entry - difference / trade.costed) if difference else trade

    def _parts_of_new_fee(self) -> dict[int | None, _Part]:
        """Return each trade's part of the fills that the order's latest fee is for."""
        start, end = _covered_by_fee(self._before), _covered_by_fee(self._order)
        quantities = _shares_between(self._order, self._shares, start, end) or _shares_between(
            self._order, self._shares, ZERO, self._order.filled
        )
        total = sum(quantities.values(), ZERO)
        parts = {trade_id: _Part(quantity, quantity / total) for trade_id, quantity in quantities.items()}
        return parts or {None: _Part(ZERO, ONE)}

    def _add_result(self, trade_id: int | None, result: Pnl) -> None:
        trade, order = self._trades.get(trade_id or 0), self._order
        if trade and trade.pair == order.pair:
            self._trades[trade.id] = self._book.add_result(trade, result, self._at)
        else:
            pnl.add(self._connection, order.account_id, order.pair, hook_of(owner_of(order)), self._at, result)

    def _loses_stops(self, trade: Trade) -> bool:
        order = self._order
        is_sold_by_another = trade.pair.kind is MarketKind.SPOT and not order.is_entry and trade.ref != order.position
        return is_sold_by_another and not trade.quantity and bool(emulated_stops.of_trade(self._connection, trade))

    def _save(self, trade: Trade) -> Trade:
        """Save a trade. If an exit of all of it has filled and left only what rounding cut off, the trade ends."""
        order = self._order
        rounded_off = sum(order.aim.shares.values(), ZERO) - order.quantity if order.aim else ZERO
        if trade.pair.kind is MarketKind.SPOT and not order.remaining and 0 < trade.quantity <= rounded_off:
            return self._book.leave_as_savings(trade)
        if trade.quantity and trade.tag and trade.side is not order.side:
            self._book.cancel_excess_closes(trade, order)
        return self._book.save(trade)


def pay_coin_fee(book: TradeBook, trade: Trade, coins: Decimal, bought: Decimal, at: datetime) -> Trade:
    """Return a spot trade, not yet saved, less the `coins` that were taken as the fee on a quantity `bought`."""
    # The fee counts in full, also when the trade has sold those coins already.
    trade, coins = book.add_result(trade, Pnl(fees=coins * trade.entry), at), min(coins, trade.quantity)
    # The user sold all the coins that there were before the fee was known, so the trade only ends now.
    if 0 < coins == trade.quantity and not trade.goal and emulated_stops.of_trade(book.connection, trade):
        book.notify(StopsRemoved(book.label, trade.ref))
    return replace(
        trade,
        quantity=trade.quantity - coins,
        costed=max(ZERO, trade.costed - coins),
        coin_fees=trade.coin_fees + coins,
        unknown_fee_on=max(ZERO, trade.unknown_fee_on - bought),
    )


def _money_of(order: Order) -> tuple[Decimal | None, ...]:
    return order.priced, order.fee, order.coin_fee


def _coin_fee(order: Order) -> Decimal:
    return (order.coin_fee or ZERO) if order.priced else ZERO


def _rests(order: Order) -> bool:
    return order.state in RESTING and not order.is_due


def _covered_by_fee(order: Order) -> Decimal:
    """Return how much of the order's fills its fee is for. An earlier release did not store that."""
    has_fee = order.fee is not None or order.coin_fee is not None
    return order.fee_on or (order.priced if has_fee else ZERO)


def _shares_between(
    order: Order, shares: Sequence[FillShare], start: Decimal, end: Decimal
) -> dict[int | None, Decimal]:
    """Return each trade's quantity of a stretch of the order's fills. The earliest fills may have no shares."""
    quantities: dict[int | None, Decimal] = {}
    top = order.filled
    for share in reversed(shares):
        if (overlap := min(end, top) - max(start, top - share.quantity)) > 0:
            quantities[share.trade_id] = quantities.get(share.trade_id, ZERO) + overlap
        top -= share.quantity
    return quantities


def _trades_lacking_fee(order: Order, shares: Sequence[FillShare]) -> set[int | None]:
    """Return the ids of the trades for which a priced fill of the order has no fee yet. None stands for no trade."""
    covered = _covered_by_fee(order)
    if covered >= order.priced:
        return set()
    trade_ids = set(_shares_between(order, shares, covered, order.priced)) - {None}
    return trade_ids or {None}
