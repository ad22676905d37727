"""The futures matching engine: fills orders, fires triggers and liquidates positions."""

import itertools
import uuid
from collections.abc import Callable
from dataclasses import replace
from decimal import ROUND_FLOOR, Decimal

from botsvc.sandbox.exchanges.matching import InsufficientFunds
from botsvc.sandbox.exchanges.model import ZERO
from botsvc.sandbox.exchanges.perps import ledger
from botsvc.sandbox.exchanges.perps.book import PerpBook
from botsvc.sandbox.exchanges.perps.markets import LIQUIDATION_FEE_RATE, MAKER_FEE_RATE, PERP_MARKETS, TAKER_FEE_RATE
from botsvc.sandbox.exchanges.perps.orders import FundingPayment, Guard, PerpOrder, PerpStatus, PerpTrade, Stage, money
from botsvc.sandbox.exchanges.perps.positions import SimPosition, Wallet
from botsvc.sandbox.exchanges.prices import Level, to_step, total_quantity


class PerpEngine:
    """Fills futures orders against the quoted prices, never against each other.

    With `shows_liquidations`, a liquidation leaves orders and trades. Without it, the position just disappears.
    """

    def __init__(self, book: PerpBook, *, shows_liquidations: bool) -> None:
        self.book = book
        self.liquidity: dict[str, Decimal | None] = dict.fromkeys(PERP_MARKETS)
        self.funding_rates = dict.fromkeys(PERP_MARKETS, Decimal("0.0001"))
        self.liquidation_parts = 1
        self.exit_parts = 1
        self.refusing_stop_loss = False
        self.replies_without_positions = 0
        self.price_listeners: list[Callable[[str], None]] = []
        self.liquidation_listeners: list[Callable[[SimPosition], None]] = []
        self._shows_liquidations = shows_liquidations
        self._entry_ids = itertools.count(800_001)

    def hides_positions(self) -> bool:
        """Return whether this position reply is to list no positions, and count it if so."""
        hides = self.replies_without_positions > 0
        self.replies_without_positions -= hides
        return hides

    def accept(self, order: PerpOrder) -> PerpOrder:
        """Check an order against the funds and size limits, and open it.

        The order is not matched yet, because an exchange may reply between accepting and matching.
        """
        ledger.check_funds_and_size(order)
        return self.book.add(order)

    def match(self, order: PerpOrder) -> None:
        if order.status == "open":
            self._match_as_taker(order)
        self._process_wallet(order.position.wallet)

    def amend(self, order: PerpOrder, quantity: Decimal, price: Decimal) -> None:
        """Change an order's quantity and price. The quantity is the new total, including what has filled."""
        ledger.check_funds_and_size(replace(order, quantity=quantity, price=price), replacing=order)
        order.quantity, order.price = quantity, price
        self.book.order_changed(order)

    def fill(self, order: PerpOrder, quantity: Decimal) -> None:
        if order.status != "open" or order.price is None or not 0 < quantity <= order.unfilled:
            raise ValueError(f"cannot fill {quantity} of {order}")
        self._fill(order, quantity, order.price, maker=True)
        self._process_wallet(order.position.wallet)

    def cancel(self, order: PerpOrder) -> None:
        if not order.live:
            raise ValueError(f"already finished: {order}")
        self._end(order, "cancelled")
        self._process_wallet(order.position.wallet)

    def exit(self, position: SimPosition) -> str:
        """Close the whole position at market, as far as the book allows, and return the closing orders' group id."""
        group_id = self._close(position, "exit", self.exit_parts, price=None)
        self._process_wallet(position.wallet)
        return group_id

    def guard(self, position: SimPosition, kind: Guard, trigger: Decimal) -> PerpOrder:
        """Set or replace the stop-loss or take-profit of the whole position.

        The order has no quantity until it triggers.
        """
        if earlier := position.guard(kind):
            self._end(earlier, "cancelled")
        side = position.closing_side
        order = PerpOrder(position=position, side=side, kind=kind, quantity=ZERO, trigger=trigger, stage="tpsl_exit")
        order.reduce_only = True
        return self.book.add(order)

    def updated(self, position: SimPosition) -> None:
        """Run liquidations, triggers and listeners. Call this after changing a position from outside the engine."""
        self.book.position_changed(position)
        self._process_wallet(position.wallet)

    def fund(self, wallet: Wallet, cash: Decimal) -> None:
        wallet.cash = cash
        self.book.wallet_changed(wallet)
        self._process_wallet(wallet)

    def set_price(self, symbol: str, mid: Decimal) -> None:
        if symbol not in PERP_MARKETS:
            return
        self.book.prices.mids[symbol] = mid
        for listener in self.price_listeners:
            listener(symbol)
        positions = self._positions_in(symbol)
        for order in [order for position in positions for order in position.live_orders]:
            if order.status != "open":
                continue
            if order.price is None:
                self._match_as_taker(order)
            elif quantity := total_quantity(self._available(order)):
                self._fill(order, quantity, order.price, maker=True)
        for position in positions:
            self._process_wallet(position.wallet)

    def charge_funding(self, symbol: str, rate: Decimal) -> None:
        self.funding_rates[symbol] = rate
        positions = [position for position in self._positions_in(symbol) if position.quantity]
        for position in positions:
            owed = money(position.quantity * position.mark * rate)
            ledger.pay(position, owed)
            position.wallet.history.append(FundingPayment(id=next(self._entry_ids), position=position, amount=-owed))
        for position in positions:
            self.updated(position)

    def _positions_in(self, symbol: str) -> list[SimPosition]:
        positions = (position for wallet in self.book.wallets.values() for position in wallet.positions.values())
        return [each for each in positions if each.symbol == symbol and (each.quantity or each.live_orders)]

    def _process_wallet(self, wallet: Wallet) -> None:
        """Liquidate the positions that are due, fire the triggers that are reached, and notify the listeners."""
        # Liquidation comes first, so a stop does not save a position from a price that jumps past both.
        self._liquidate(wallet)
        for order in [order for position in wallet.positions.values() for order in position.live_orders]:
            if order.status != "untriggered" or not order.trigger_reached:
                continue
            # A trigger waits while the market is halted, or the side that it would trade against is empty.
            if self.book.prices.crosses(order.symbol, order.side, None):
                self._trigger(order)
        self._liquidate(wallet)
        self.book.announce(wallet)

    def _trigger(self, order: PerpOrder) -> None:
        if order.stage == "tpsl_exit":
            order.quantity = abs(order.position.quantity)
        try:
            ledger.check_funds_and_size(order)
        except (InsufficientFunds, ledger.PositionTooLarge):
            self._end(order, "rejected")
            return
        order.status = "open"
        self.book.order_changed(order)
        self._match_as_taker(order)

    def _liquidate(self, wallet: Wallet) -> None:
        due = [position for position in wallet.positions.values() if position.exhausted]
        for position in due:
            for listener in self.liquidation_listeners:
                listener(position)
            for order in list(position.live_orders):
                self._end(order, "cancelled")
            price = position.mark if position.cross else position.liquidation_price
            if self._shows_liquidations:
                self._close(position, "liquidate", self.liquidation_parts, price)
            else:
                ledger.reduce(position, abs(position.quantity), price, LIQUIDATION_FEE_RATE)
                self.book.position_changed(position)
        if due:
            # The exchange bears any loss beyond the wallet.
            wallet.cash = max(ZERO, wallet.cash)

    def _close(self, position: SimPosition, stage: Stage, parts: int, price: Decimal | None) -> str:
        """Close the position in `parts` orders, at `price` or else against the book, and return their group id."""
        group_id, side, total = uuid.uuid4().hex, position.closing_side, abs(position.quantity)
        part = to_step(total / parts, position.market.step, ROUND_FLOOR)
        for quantity in filter(None, [*[part] * (parts - 1), total - part * (parts - 1)]):
            order = PerpOrder(position=position, side=side, kind="market", quantity=quantity, reduce_only=True)
            order.stage, order.group_id = stage, group_id
            self.book.add(order)
            if price is None:
                self._match_as_taker(order)
            else:
                self._fill(order, quantity, price, maker=False)
        return group_id

    def _available(self, order: PerpOrder) -> list[Level]:
        liquidity = self.liquidity[order.symbol]
        quantity = order.unfilled if liquidity is None or order.price is None else min(liquidity, order.unfilled)
        return self.book.prices.sweep(order.symbol, order.side, quantity, order.price)

    def _match_as_taker(self, order: PerpOrder) -> None:
        """Fill what the book allows. The rest of a market order is cancelled, unless it is a position's own stop."""
        fills, time_in_force = self._available(order), order.time_in_force
        killed = (time_in_force == "fok" and total_quantity(fills) < order.unfilled) or (
            time_in_force == "post_only" and order.crosses
        )
        for price, quantity in fills:
            if order.live and not killed:
                self._fill(order, quantity, price, maker=False)
        may_rest = order.price is not None or order.stage == "tpsl_exit"
        if order.live and (killed or time_in_force == "ioc" or not may_rest):
            self._end(order, "cancelled")

    def _fill(self, order: PerpOrder, quantity: Decimal, price: Decimal, *, maker: bool) -> None:
        position = order.position
        closing = min(quantity, position.reducible_by(order.side))
        opening = ZERO if order.reduce_only else quantity - closing
        if closing or opening:
            self._trade(order, closing, opening, price, maker=maker)
        if not order.unfilled:
            order.status = "filled"
        elif order.reduce_only and not position.reducible_by(order.side):
            order.status = "cancelled"
        self.book.order_changed(order)
        for other in list(position.live_orders):
            if other.stage == "tpsl_exit" and not position.reducible_by(other.side):
                self._end(other, "cancelled")
        if opening:
            guards, order.guards = order.guards, {}
            for kind, trigger in guards.items():
                if not (kind == "stop_market" and self.refusing_stop_loss):
                    self.guard(position, kind, trigger)

    def _trade(self, order: PerpOrder, closing: Decimal, opening: Decimal, price: Decimal, *, maker: bool) -> None:
        position = order.position
        rate = LIQUIDATION_FEE_RATE if order.stage == "liquidate" else MAKER_FEE_RATE if maker else TAKER_FEE_RATE
        profit, fee = ledger.reduce(position, closing, price, rate) if closing else (ZERO, ZERO)
        was_flat = not position.quantity
        if opening:
            fee += ledger.increase(position, order.side, opening, price, rate)
        number, quantity = next(self._entry_ids), closing + opening
        trade = PerpTrade(id=number, order=order, quantity=quantity, price=price, maker=maker, fee=fee, profit=profit)
        self.book.prices.conditions[order.symbol].supersede_stray()
        order.trades.append(trade)
        position.wallet.history.append(trade)
        if opening and was_flat:
            position.opened_by = trade

    def _end(self, order: PerpOrder, status: PerpStatus) -> None:
        order.status = status
        self.book.order_changed(order)
