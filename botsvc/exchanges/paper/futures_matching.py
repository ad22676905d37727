"""Perpetuals: terms, margin, netting and liquidation."""

from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal

from botsvc.domain.amounts import ONE, ZERO, exact, money
from botsvc.domain.intents import MarginMode
from botsvc.domain.markets import Balance, LeverageRules, Market, MarketKind, Pair, Side
from botsvc.domain.orders import OrderPurpose, OrderStatus
from botsvc.domain.plans import OrderPlan
from botsvc.domain.positions import AccountPositions, MarginSettings, Position, PositionRef
from botsvc.exchanges.errors import Rejected
from botsvc.exchanges.paper import TITLE, fees, rules
from botsvc.exchanges.paper import futures_wallet as wallet
from botsvc.exchanges.paper.account import MARGIN_CURRENCY, Account, PaperOrder
from botsvc.exchanges.paper.liquidation import Liquidation, cross_pool, liquidations
from botsvc.exchanges.paper.matching import MatchingEngine, filled, insufficient_funds
from botsvc.exchanges.paper.positions import MarketSettings, PaperPosition
from botsvc.exchanges.paper.prices import no_price
from botsvc.exchanges.paper.spot_matching import SpotMatchingEngine


class FuturesMatchingEngine(MatchingEngine):
    kind = MarketKind.PERPETUAL
    maker_percent, taker_percent = fees.MAKER_PERCENT, fees.TAKER_PERCENT

    def balances(self) -> list[Balance]:
        free = max(ZERO, wallet.free(self.account, self._prices.marks))
        return [Balance(MARGIN_CURRENCY, free, self.account.futures - free)]

    def exposure(self) -> AccountPositions:
        held = self.account.holdings.values()
        return AccountPositions(tuple(map(_position, held)), cross_pool(self.account.futures, held, self._prices.marks))

    def place(self, plan: OrderPlan, client_id: str, market: Market) -> PaperOrder:
        if plan.closes is None and not self.find(None, client_id):
            self.prepare(market, plan.financing.terms if plan.financing else MarginSettings())
        return super().place(plan, client_id, market)

    def prepare(self, market: Market, terms: MarginSettings) -> None:
        """The position and the resting orders in that market take the new leverage too."""
        rules.require_margin_in(terms.currency)
        symbol, before = market.pair.symbol, self.account.draft()
        old, held = before.setups.get(symbol), before.holdings.get(symbol)
        leverage = terms.leverage if terms.leverage is not None else old.leverage if old else ONE
        if old and (old.leverage, old.mode) == (leverage, terms.mode):
            return
        in_use = held or any(order.pair == market.pair for order in before.open_orders(self.kind))
        if old and old.mode is not terms.mode and in_use:
            raise Rejected(f"{TITLE} cannot change the margin mode of {symbol} while it has a position or an order.")
        _check_leverage(market, leverage, held.side if held else Side.BUY, held.cost if held else ZERO)
        setup = MarketSettings(leverage, terms.mode, (market.lending or LeverageRules()).maintenance_percent)
        self.account.setups[symbol] = setup
        if held:
            after = self.account.holdings[symbol] = held.with_setup(setup)
            if after.margin < held.margin and after.is_liquidated_at(self._mark(held.pair)):
                raise Rejected(f"At {exact(leverage)}x, {TITLE} would liquidate your position in {symbol} at once.")
        self._require_funds(before, self.account)

    def change_margin(self, position: Position, amount: Decimal) -> None:
        rules.check_money(abs(amount))
        held, before = self.account.holdings.get(position.ref.pair.symbol), self.account.draft()
        if held is None or held.id != position.exchange_id:
            raise Rejected(f"That {TITLE} position is no longer open.")
        if held.is_cross:
            raise Rejected(f"On {TITLE}, a cross position has no margin of its own: the whole wallet is behind it.")
        if amount < 0 and -amount > (spare := held.spare_margin(self._mark(held.pair))):
            raise Rejected(f"{TITLE} can remove at most {money(spare)} {MARGIN_CURRENCY} from that position.")
        self.account.holdings[held.pair.symbol] = replace(held, margin=held.margin + amount)
        self._require_funds(before, self.account)

    def transfer(self, asset: str, amount: Decimal, to: MarketKind) -> None:
        rules.require_margin_in(asset)
        rules.check_money(amount)
        before, inward = self.account.draft(), amount if to is self.kind else -amount
        if inward > 0:
            SpotMatchingEngine(self.account, self._prices, self._now).require_free(asset, amount)
        self.account.credit(asset, -inward)
        self.account.futures += inward
        self._require_funds(before, self.account)

    def match(self) -> None:
        """Liquidations come first: what the price did between two looks is not known, and the worse is assumed."""
        for lost in liquidations(self.account.futures, self.account.holdings.values(), self._prices.marks):
            self._liquidate(lost)
        super().match()

    def _admit(self, order: PaperOrder, market: Market, price: Decimal, rests: bool) -> None:
        symbol, reduces = order.pair.symbol, wallet.reducible(self.account, order)
        if order.reduce_only:
            if not reduces:
                raise Rejected(f"The {TITLE} account has no {order.side.opposite.direction} in {symbol} to close.")
            return
        if opens := order.quantity - reduces:
            if market.lending and market.lending.exit_only:
                raise Rejected(f"{TITLE} lets positions in {symbol} be closed, but not opened.")
            held = self.account.holdings.get(symbol)
            value = opens * price + (held.cost if held and not reduces else ZERO)
            _check_leverage(market, self.account.setups[symbol].leverage, order.side, value)
        if rests or opens:
            outcome = order if rests else filled(order, order.quantity, price, self.taker_percent)
            self._require_funds(self.account, self._with(outcome))

    def _settle(self, order: PaperOrder, price: Decimal, fee_percent: Decimal) -> None:
        reduces = wallet.reducible(self.account, order)
        outcome = filled(order, reduces if order.reduce_only else order.quantity, price, fee_percent)
        # What it held may not be enough: a stop fills past its trigger, and a position to reduce may be gone.
        if outcome.filled > reduces and wallet.free(self._with(outcome), {}) < 0:
            self._record(replace(order, state=OrderStatus.REJECTED))
            return
        wallet.apply_fill(self.account, outcome)
        self._record(outcome)
        self._cancel_where(lambda each: each.reduce_only and not wallet.reducible(self.account, each))

    def _liquidate(self, lost: Liquidation) -> None:
        held, setups = lost.holding, self.account.setups
        self._cancel_where(
            lambda each: each.pair == held.pair or (held.is_cross and setups[each.pair.symbol].mode is MarginMode.CROSS)
        )
        order = PaperOrder(
            id=rules.new_order_id(),
            client_id="",
            pair=held.pair,
            side=held.side.opposite,
            quantity=held.quantity,
            price=None,
            created_at=self._now,
            updated_at=self._now,
            role=OrderPurpose.LIQUIDATION,
            state=OrderStatus.FILLED,
            filled=held.quantity,
            fill_price=lost.price,
            fee=lost.fee,
        )
        wallet.apply_fill(self.account, order)
        self._record(order)

    def _cancel_where(self, is_ended: Callable[[PaperOrder], bool]) -> None:
        for order in filter(is_ended, self.account.open_orders(self.kind)):
            self.cancel(order)

    def _with(self, order: PaperOrder) -> Account:
        """The account as it would be with that order, resting or filled."""
        trial = self.account.draft()
        trial.orders[order.id] = order
        if order.filled:
            wallet.apply_fill(trial, order)
        return trial

    def _require_funds(self, before: Account, after: Account) -> None:
        """A change that takes nothing from what is free is always allowed."""
        free, left = (wallet.free(each, self._prices.marks) for each in (before, after))
        if left >= free:
            return
        # Without every cross position's mark, what is free is not known.
        for held in before.holdings.values():
            if held.is_cross:
                self._mark(held.pair)
        if left < 0:
            raise insufficient_funds(MARGIN_CURRENCY, free - left, free)

    def _mark(self, pair: Pair) -> Decimal:
        if pair not in self._prices.marks:
            raise no_price(pair)
        return self._prices.marks[pair]


def _check_leverage(market: Market, leverage: Decimal, side: Side, value: Decimal) -> None:
    if leverage < ONE:
        raise Rejected(f"{TITLE} takes no leverage below 1x.")
    most = (market.lending or LeverageRules()).most_leverage(side, value)
    if most is not None and leverage > most:
        allowed = f"at most {exact(most)}x for a position of that size" if most else "no position that large"
        raise Rejected(f"{TITLE} allows {allowed}.")


def _position(held: PaperPosition) -> Position:
    return Position(
        ref=PositionRef(held.pair, held.side, MARGIN_CURRENCY),
        exchange_id=held.id,
        quantity=held.quantity,
        entry=held.entry,
        terms=MarginSettings(held.setup.leverage, held.setup.mode, MARGIN_CURRENCY),
        margin=held.margin,
        liquidation_price=held.liquidation_price,
    )
