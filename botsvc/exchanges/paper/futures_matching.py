"""The paper matching engine for perpetuals."""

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
    """Matches perpetual orders, and handles leverage, margin, netting and liquidation."""

    kind = MarketKind.PERPETUAL
    maker_percent, taker_percent = fees.MAKER_PERCENT, fees.TAKER_PERCENT

    def balances(self) -> list[Balance]:
        free = max(ZERO, wallet.free(self.account, self._prices.marks))
        return [Balance(MARGIN_CURRENCY, free, self.account.futures - free)]

    def exposure(self) -> AccountPositions:
        positions = self.account.holdings.values()
        return AccountPositions(
            tuple(map(_to_position, positions)), cross_pool(self.account.futures, positions, self._prices.marks)
        )

    def place(self, plan: OrderPlan, client_id: str, market: Market) -> PaperOrder:
        """Place an order, first applying its margin settings to the market if it is a new entry."""
        if plan.closes is None and not self.find(None, client_id):
            self.prepare(market, plan.financing.terms if plan.financing else MarginSettings())
        return super().place(plan, client_id, market)

    def prepare(self, market: Market, terms: MarginSettings) -> None:
        """Set a market's leverage and margin mode.

        The new leverage also applies to the position and the open orders in that market.
        """
        rules.require_margin_in(terms.currency)
        symbol, before = market.pair.symbol, self.account.draft()
        old_settings, position = before.setups.get(symbol), before.holdings.get(symbol)
        leverage = terms.leverage if terms.leverage is not None else old_settings.leverage if old_settings else ONE
        if old_settings and (old_settings.leverage, old_settings.mode) == (leverage, terms.mode):
            return
        in_use = position or any(order.pair == market.pair for order in before.open_orders(self.kind))
        if old_settings and old_settings.mode is not terms.mode and in_use:
            raise Rejected(f"{TITLE} cannot change the margin mode of {symbol} while it has a position or an order.")
        _check_leverage(market, leverage, position.side if position else Side.BUY, position.cost if position else ZERO)
        settings = MarketSettings(leverage, terms.mode, (market.lending or LeverageRules()).maintenance_percent)
        self.account.setups[symbol] = settings
        if position:
            after = self.account.holdings[symbol] = position.with_setup(settings)
            if after.margin < position.margin and after.is_liquidated_at(self._require_mark(position.pair)):
                raise Rejected(f"At {exact(leverage)}x, {TITLE} would liquidate your position in {symbol} at once.")
        self._require_funds(before, self.account)

    def change_margin(self, position: Position, amount: Decimal) -> None:
        """Add margin to an isolated position, or remove it if `amount` is negative."""
        rules.check_money(abs(amount))
        current, before = self.account.holdings.get(position.ref.pair.symbol), self.account.draft()
        if current is None or current.id != position.exchange_id:
            raise Rejected(f"That {TITLE} position is no longer open.")
        if current.is_cross:
            raise Rejected(f"On {TITLE}, a cross position has no margin of its own: the whole wallet is behind it.")
        if amount < 0 and -amount > (spare := current.spare_margin(self._require_mark(current.pair))):
            raise Rejected(f"{TITLE} can remove at most {money(spare)} {MARGIN_CURRENCY} from that position.")
        self.account.holdings[current.pair.symbol] = replace(current, margin=current.margin + amount)
        self._require_funds(before, self.account)

    def transfer(self, asset: str, amount: Decimal, to: MarketKind) -> None:
        """Move funds between the spot and futures wallets. `to` is the one that receives them."""
        rules.require_margin_in(asset)
        rules.check_money(amount)
        before, inward = self.account.draft(), amount if to is self.kind else -amount
        if inward > 0:
            SpotMatchingEngine(self.account, self._prices, self._now).require_free(asset, amount)
        self.account.credit(asset, -inward)
        self.account.futures += inward
        self._require_funds(before, self.account)

    def match(self) -> None:
        """Liquidate positions at the current marks, and then match the open orders.

        How the price moved between two polls is unknown, so the worse sequence is assumed.
        """
        for liquidation in liquidations(self.account.futures, self.account.holdings.values(), self._prices.marks):
            self._liquidate(liquidation)
        super().match()

    def _check_account(self, order: PaperOrder, market: Market, price: Decimal, rests: bool) -> None:
        symbol, reduces = order.pair.symbol, wallet.reducible(self.account, order)
        if order.reduce_only:
            if not reduces:
                raise Rejected(f"The {TITLE} account has no {order.side.opposite.direction} in {symbol} to close.")
            return
        if opens := order.quantity - reduces:
            if market.lending and market.lending.exit_only:
                raise Rejected(f"{TITLE} lets positions in {symbol} be closed, but not opened.")
            position = self.account.holdings.get(symbol)
            value = opens * price + (position.cost if position and not reduces else ZERO)
            _check_leverage(market, self.account.setups[symbol].leverage, order.side, value)
        if rests or opens:
            outcome = order if rests else filled(order, order.quantity, price, self.taker_percent)
            self._require_funds(self.account, self._account_with(outcome))

    def _fill(self, order: PaperOrder, price: Decimal, fee_percent: Decimal) -> None:
        reduces = wallet.reducible(self.account, order)
        outcome = filled(order, reduces if order.reduce_only else order.quantity, price, fee_percent)
        # The funds that the order held may not be enough: a stop can fill beyond its trigger, and the position that it
        # was to reduce may be gone.
        if outcome.filled > reduces and wallet.free(self._account_with(outcome), {}) < 0:
            self._record(replace(order, state=OrderStatus.REJECTED))
            return
        wallet.apply_fill(self.account, outcome)
        self._record(outcome)
        self._cancel_where(lambda each: each.reduce_only and not wallet.reducible(self.account, each))

    def _liquidate(self, liquidation: Liquidation) -> None:
        """Close a position with a liquidation order, after cancelling the open orders in its market.

        For a cross position, the orders in every cross-margin market are cancelled.
        """
        position, setups = liquidation.holding, self.account.setups
        self._cancel_where(
            lambda each: (
                each.pair == position.pair or (position.is_cross and setups[each.pair.symbol].mode is MarginMode.CROSS)
            )
        )
        order = PaperOrder(
            id=rules.new_order_id(),
            client_id="",
            pair=position.pair,
            side=position.side.opposite,
            quantity=position.quantity,
            price=None,
            created_at=self._now,
            updated_at=self._now,
            role=OrderPurpose.LIQUIDATION,
            state=OrderStatus.FILLED,
            filled=position.quantity,
            fill_price=liquidation.price,
            fee=liquidation.fee,
        )
        wallet.apply_fill(self.account, order)
        self._record(order)

    def _cancel_where(self, should_cancel: Callable[[PaperOrder], bool]) -> None:
        for order in filter(should_cancel, self.account.open_orders(self.kind)):
            self.cancel(order)

    def _account_with(self, order: PaperOrder) -> Account:
        """Return a draft of the account as it would be with this order, whether resting or filled."""
        trial = self.account.draft()
        trial.orders[order.id] = order
        if order.filled:
            wallet.apply_fill(trial, order)
        return trial

    def _require_funds(self, before: Account, after: Account) -> None:
        """Raise if a change leaves the free balance negative. One that does not lower it is always allowed."""
        free_before, free_after = (wallet.free(each, self._prices.marks) for each in (before, after))
        if free_after >= free_before:
            return
        # The free balance is unknown without the mark of every cross position, so raise if one is missing.
        for position in before.holdings.values():
            if position.is_cross:
                self._require_mark(position.pair)
        if free_after < 0:
            raise insufficient_funds(MARGIN_CURRENCY, free_before - free_after, free_before)

    def _require_mark(self, pair: Pair) -> Decimal:
        if pair not in self._prices.marks:
            raise no_price(pair)
        return self._prices.marks[pair]


def _check_leverage(market: Market, leverage: Decimal, side: Side, value: Decimal) -> None:
    if leverage < ONE:
        raise Rejected(f"{TITLE} takes no leverage below 1x.")
    max_leverage = (market.lending or LeverageRules()).most_leverage(side, value)
    if max_leverage is not None and leverage > max_leverage:
        allowed = (
            f"at most {exact(max_leverage)}x for a position of that size" if max_leverage else "no position that large"
        )
        raise Rejected(f"{TITLE} allows {allowed}.")


def _to_position(position: PaperPosition) -> Position:
    return Position(
        ref=PositionRef(position.pair, position.side, MARGIN_CURRENCY),
        exchange_id=position.id,
        quantity=position.quantity,
        entry=position.entry,
        terms=MarginSettings(position.setup.leverage, position.setup.mode, MARGIN_CURRENCY),
        margin=position.margin,
        liquidation_price=position.liquidation_price,
    )
