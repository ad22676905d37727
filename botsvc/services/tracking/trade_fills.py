"""Applies an order's fills, prices and fees to trades, and records the profit that they realise.

It runs in the transaction that changes the order. A price or a fee can be reported later than its fill, so each is
applied when it arrives.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from decimal import Decimal

from botsvc.domain.allocation import reductions
from botsvc.domain.amounts import ZERO
from botsvc.domain.markets import MarketKind
from botsvc.domain.orders import Order
from botsvc.domain.pnl import Pnl
from botsvc.domain.positions import PositionRef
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
        self._shares += new_shares
        self._apply_price()
        self._apply_fee(new_shares)
        self._apply_coin_fee(new_shares)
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
                    shares.append(FillShare(order.id, fill_id, trade.id, part, opens=False))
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
                self._trades[trade.id], result = trade.realise(quantity, price if is_same_market else None)
                self._add_result(trade.id, result)

    def _apply_fee(self, new_shares: Sequence[FillShare]) -> None:
        """Share a new fee by quantity among the fills that it is for, and count the order if it still lacks one."""
        fee = (self._order.fee or ZERO) - (self._before.fee or ZERO)
        quantities: dict[int | None, Decimal] = {}
        for share in new_shares if new_shares and self._before.fee is not None else self._shares:
            quantities[share.trade_id] = quantities.get(share.trade_id, ZERO) + share.quantity
        unknown_fees, total = _lacks_fee(self._order) - _lacks_fee(self._before), sum(quantities.values(), ZERO)
        for trade_id, quantity in quantities.items():
            self._add_result(trade_id, Pnl(fees=fee * quantity / total, unknown_fees=unknown_fees))
            unknown_fees = 0
        if not quantities:
            self._add_result(None, Pnl(fees=fee, unknown_fees=unknown_fees))

    def _apply_coin_fee(self, new_shares: Sequence[FillShare]) -> None:
        """Take a reported fee out of the coins bought, less what the balance has already shown of it."""
        coins = _coin_fee(self._order) - _coin_fee(self._before)
        trade = next((self._trades[share.trade_id] for share in self._shares if share.opens and share.trade_id), None)
        if trade and coins:
            bought = sum((share.quantity for share in new_shares), ZERO) or self._order.filled
            shown = min(coins, trade.inferred_fees)
            trade = replace(trade, inferred_fees=trade.inferred_fees - shown)
            self._trades[trade.id] = pay_coin_fee(self._book, trade, coins - shown, bought, self._at)

    def _add_result(self, trade_id: int | None, result: Pnl) -> None:
        trade, order = self._trades.get(trade_id or 0), self._order
        if trade and trade.pair == order.pair:
            self._trades[trade.id] = self._book.add_result(trade, result, self._at)
        else:
            pnl.add(self._connection, order.account_id, order.pair, hook_of(owner_of(order)), self._at, result)

    def _loses_stops(self, trade: Trade) -> bool:
        is_sold_by_another = trade.pair.kind is MarketKind.SPOT and trade.ref != self._order.position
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
    coins = min(coins, trade.quantity)
    return replace(
        book.add_result(trade, Pnl(fees=coins * trade.entry), at),
        quantity=trade.quantity - coins,
        costed=max(ZERO, trade.costed - coins),
        coin_fees=trade.coin_fees + coins,
        unknown_fee_on=max(ZERO, trade.unknown_fee_on - bought),
    )


def _money_of(order: Order) -> tuple[Decimal | None, ...]:
    return order.priced, order.fee, order.coin_fee


def _coin_fee(order: Order) -> Decimal:
    return (order.coin_fee or ZERO) if order.priced else ZERO


def _lacks_fee(order: Order) -> bool:
    has_none = order.fee is None and order.coin_fee is None
    return bool(order.priced) and (has_none or (order.fee_on or order.priced) < order.priced)
