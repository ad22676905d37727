"""Enters, trails and closes margin orders as the spot price moves."""

import itertools
import time
from collections import defaultdict
from collections.abc import Callable
from decimal import Decimal

from botsvc.sandbox.exchanges.coindcx.margin.orders import InternalOrder, MarginOrder, Stage
from botsvc.sandbox.exchanges.matching import InsufficientFunds
from botsvc.sandbox.exchanges.model import ZERO, Side, SimAccount
from botsvc.sandbox.exchanges.prices import Prices


class MarginEngine:
    """Keeps margin orders and executes them. An entry fills completely or not at all."""

    def __init__(self, prices: Prices, balances_changed: Callable[[SimAccount, list[str]], None]) -> None:
        self.prices = prices
        # The highest leverage, by market and side.
        self.offers: dict[tuple[str, Side], Decimal] = {}
        self.orders: defaultdict[SimAccount, dict[str, MarginOrder]] = defaultdict(dict)
        self._balances_changed = balances_changed
        self._live: list[MarginOrder] = []
        self._internal_ids = itertools.count(300_001)

    def accept(self, order: MarginOrder) -> None:
        """Reserve a new order's margin, set its automatic stop, and create its entry order without filling it."""
        price = self.basis(order)
        self._reserve_margin(order, order.margin_at(price, order.leverage))
        self.set_stop(order, order.automatic_stop(price, order.margin), seen_from=price)
        entry = self._add_internal(order, "stage_entry", order.order_type, order.price)
        entry.status = "open" if order.trigger is None else "untriggered"
        self.orders[order.account][order.id] = order
        self._live.append(order)

    def basis(self, order: MarginOrder) -> Decimal:
        """Return the price at which the order entered, or is expected to."""
        return order.entry or order.price or self.prices.touch(order.symbol, order.side)

    def current(self, order: MarginOrder) -> Decimal:
        """Return the price that the order's stop and target are measured against."""
        return self.prices.mids[order.symbol] if order.status == "open" else self.basis(order)

    def on_price(self, symbol: str, mid: Decimal) -> None:
        for order in [order for order in self._live if order.symbol == symbol]:
            self.advance(order, resting=True)

    def advance(self, order: MarginOrder, *, resting: bool = False) -> None:
        """Apply the current price to the order: trigger it, enter, stop out, take profit or trail the stop.

        A `resting` order fills at its own limit price. One that has just been placed or moved fills at the bid or ask.
        """
        mid = self.prices.mids[order.symbol]
        entry = order.internal[0]
        if entry.status == "untriggered" and self.trigger_reached(order):
            entry.status, order.status, order.updated_at, resting = "open", "triggered", time.time(), False
        if entry.status == "open":
            touch = self.prices.touch(order.symbol, order.side)
            if order.price is None or not order.beyond(touch, order.price):
                self._enter(order, order.price if resting and order.price else touch)
        if order.status != "open":
            return
        touch, target = self.prices.touch(order.symbol, order.closing_side), order.resting_target
        if not order.beyond(mid, order.stop_loss):
            self.exit(order)
        elif target and target.price and not order.beyond(target.price, touch):
            self._close(order, target, target.price if resting else touch)
        elif order.trailing and order.beyond(stop := order.stop_behind(mid, order.trail), order.stop_loss):
            order.stop_loss, order.updated_at = stop, time.time()

    def trigger_reached(self, order: MarginOrder) -> bool:
        if order.trigger is None:
            return False
        mid = self.prices.mids[order.symbol]
        return not (
            order.beyond(order.trigger, mid) if order.order_type == "stop_limit" else order.beyond(mid, order.trigger)
        )

    def cancel(self, order: MarginOrder) -> None:
        order.status = "cancelled"
        self._finish(order)

    def exit(self, order: MarginOrder) -> None:
        exit_order = self._add_internal(order, "stage_exit", "market_order", None)
        self._close(order, exit_order, self.prices.touch(order.symbol, order.closing_side))

    def set_target(self, order: MarginOrder, price: Decimal) -> None:
        order.target, order.updated_at = price, time.time()
        if target := order.resting_target:
            target.price = price
        elif order.status == "open":
            self._add_internal(order, "stage_target", "limit_order", price)

    def set_stop(self, order: MarginOrder, price: Decimal, seen_from: Decimal) -> None:
        """Set the stop-loss, and measure its trailing distance from the price `seen_from`."""
        order.stop_loss, order.trail, order.updated_at = price, abs(1 - price / seen_from), time.time()

    def set_margin(self, order: MarginOrder, margin: Decimal) -> None:
        """Change the order's margin, and with it the leverage and the automatic stop.

        A tighter stop stays in place unless the new automatic stop is tighter still.
        """
        price = self.basis(order)
        was_automatic = order.stop_loss == order.automatic_stop(price, order.margin)
        self._reserve_margin(order, margin)
        order.leverage = round(order.margin_at(price, Decimal(1)) / margin, 2)
        stop = order.automatic_stop(price, margin)
        if was_automatic or order.beyond(stop, order.stop_loss):
            self.set_stop(order, stop, seen_from=self.current(order))

    def _enter(self, order: MarginOrder, price: Decimal) -> None:
        expected, entry = self.basis(order), order.internal[0]
        entry.status, entry.fill_price = "filled", price
        order.status, order.entry, order.updated_at = "open", price, time.time()
        if price != expected and order.stop_loss == order.automatic_stop(expected, order.margin):
            self.set_stop(order, order.automatic_stop(price, order.margin), seen_from=price)
        if order.target:
            self.set_target(order, order.target)

    def _close(self, order: MarginOrder, exit_order: InternalOrder, price: Decimal) -> None:
        exit_order.status, exit_order.fill_price = "filled", price
        order.status, order.exit = "close", price
        net = order.profit - order.fee_at(order.entry) - order.fee_at(price)
        order.account.totals[order.market.quote] += max(net, -order.margin)
        self._finish(order)

    def _finish(self, order: MarginOrder) -> None:
        for internal in order.internal:
            if internal.status != "filled":
                internal.status = "cancelled"
        self._live.remove(order)
        self._reserve_margin(order, ZERO)

    def _reserve_margin(self, order: MarginOrder, margin: Decimal) -> None:
        account, asset = order.account, order.market.quote
        if margin - order.margin > max(ZERO, account.free(asset)):
            raise InsufficientFunds(asset)
        account.held[asset] += margin - order.margin
        order.margin, order.updated_at = margin, time.time()
        self._balances_changed(account, [asset])

    def _add_internal(self, order: MarginOrder, stage: Stage, order_type: str, price: Decimal | None) -> InternalOrder:
        order.internal.append(
            InternalOrder(id=next(self._internal_ids), stage=stage, order_type=order_type, price=price)
        )
        return order.internal[-1]
