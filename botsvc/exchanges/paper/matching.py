"""The paper matching rules that all kinds of market share: when an order fills, rests or ends."""

from abc import ABC, abstractmethod
from dataclasses import replace
from datetime import datetime
from decimal import Decimal
from typing import ClassVar

from botsvc.domain.amounts import ZERO, money
from botsvc.domain.intents import TimeInForce
from botsvc.domain.markets import Balance, Market, MarketKind, Pair, Side
from botsvc.domain.orders import OrderStatus
from botsvc.domain.plans import OrderPlan
from botsvc.exchanges.errors import NoSuchOrder, Rejected
from botsvc.exchanges.paper import TITLE, rules
from botsvc.exchanges.paper.account import Account, PaperOrder
from botsvc.exchanges.paper.fees import fee_on
from botsvc.exchanges.paper.prices import Prices, no_price

MAX_OPEN_ORDERS = 200


def insufficient_funds(asset: str, needed: Decimal, free: Decimal) -> Rejected:
    cause = f"that needs {money(needed)} {asset}, and {money(max(ZERO, free))} is free"
    return Rejected(f"The {TITLE} account lacks the funds: {cause}.")


class MatchingEngine(ABC):
    """Applies orders to one draft of an account, at fixed prices and with no I/O.

    A call that raises may leave the draft half changed, so the draft must then be discarded.
    """

    kind: ClassVar[MarketKind]
    maker_percent: ClassVar[Decimal]
    taker_percent: ClassVar[Decimal]

    def __init__(self, account: Account, prices: Prices, now: datetime) -> None:
        self.account = account
        self._prices = prices
        self._now = now

    @abstractmethod
    def balances(self) -> list[Balance]:
        """Return the free and held amounts in this kind of market's wallet."""

    @abstractmethod
    def _check_account(self, order: PaperOrder, market: Market, price: Decimal, rests: bool) -> None:
        """Raise unless the account can take on the order at this price, in place of any order with the same id."""

    @abstractmethod
    def _fill(self, order: PaperOrder, price: Decimal, fee_percent: Decimal) -> None:
        """Fill the order at this price: move the money, and end the order."""

    def place(self, plan: OrderPlan, client_id: str, market: Market) -> PaperOrder:
        """Place an order and return it. A client id that was already used returns the existing order."""
        if client_id and (existing := self.find(None, client_id)):
            return existing
        # Checked before the price, which a halted market may lack. A position in such a market can still be closed.
        if not market.active and (plan.closes is None or self.kind is MarketKind.SPOT):
            raise Rejected(f"{TITLE} has stopped trading in {plan.pair.symbol}.")
        order = rules.order_for(plan, client_id, self._require_best_price(plan.pair, plan.side), self._now)
        order = self._submit(order, market)
        if len(self.account.open_orders(self.kind)) > MAX_OPEN_ORDERS:
            raise Rejected(f"{TITLE} keeps at most {MAX_OPEN_ORDERS} open orders in {self.kind.markets}.")
        return order

    def amend(self, order: PaperOrder, price: Decimal, quantity: Decimal, market: Market) -> None:
        """Change a limit order's price and quantity. It is checked like a new order, and may fill at once."""
        if order.price is None:
            raise Rejected(f"That {TITLE} order has no limit price to change. Cancel it and place another.")
        self._submit(replace(order, price=price, quantity=quantity), market)

    def cancel(self, order: PaperOrder) -> None:
        self._record(replace(order, state=OrderStatus.CANCELLED))

    def match(self) -> None:
        """Trigger and fill the open orders that the current prices reach, oldest first."""
        for order in self.account.open_orders(self.kind):
            best_price = self._prices.best_price(order.pair, order.side)
            # An earlier fill may have ended it.
            if best_price is None or self.account.orders[order.id].state is not OrderStatus.OPEN:
                continue
            if order.awaits:
                if _is_triggered(order, best_price):
                    self._activate(replace(order, awaits=0), best_price)
            elif order.price is not None and _crosses(order, best_price):
                self._fill(order, order.price, self.maker_percent)

    def find(self, order_id: str | None, client_id: str | None) -> PaperOrder | None:
        """Return the order with this id, or with this client id if no id is given."""
        if order_id is not None:
            order = self.account.orders.get(order_id)
            return order if order and order.pair.kind is self.kind else None
        return next((o for o in self.account.orders_in(self.kind) if client_id and o.client_id == client_id), None)

    def find_open(self, order_id: str | None, client_id: str | None) -> PaperOrder:
        """Return the order as `find` does, but raise if it is missing or has ended."""
        order = self.find(order_id, client_id)
        if order is None:
            raise NoSuchOrder(f"{TITLE} has no such order.")
        if order.state is not OrderStatus.OPEN:
            raise Rejected(f"That {TITLE} order is already {order.state}.")
        return order

    def _submit(self, order: PaperOrder, market: Market) -> PaperOrder:
        """Check a new or amended order, activate it unless it must wait for its trigger, and return it as stored."""
        best_price = self._require_best_price(order.pair, order.side)
        rules.check_order(order, market, best_price)
        if order.awaits and not _is_triggered(order, best_price):
            self._check_account(order, market, order.price or order.trigger or best_price, rests=True)
            self._record(order)
        else:
            crosses = _crosses(order, best_price)
            if crosses and order.time_in_force is TimeInForce.POST_ONLY:
                raise Rejected(f"{TITLE} did not take the post-only order, because it would have filled at once.")
            self._check_account(order, market, best_price if crosses else order.price or best_price, rests=not crosses)
            self._activate(replace(order, awaits=0), best_price)
        return self.account.orders[order.id]

    def _activate(self, order: PaperOrder, best_price: Decimal) -> None:
        """Fill, cancel or rest an order that has just reached the book.

        Depth is not simulated, so all of it fills or none, and immediate-or-cancel is the same as fill-or-kill.
        """
        crosses, post_only = _crosses(order, best_price), order.time_in_force is TimeInForce.POST_ONLY
        if crosses and not post_only:
            self._fill(order, best_price, self.taker_percent)
        elif crosses or order.time_in_force in (TimeInForce.IOC, TimeInForce.FOK):
            self.cancel(order)
        else:
            self._record(order)

    def _require_best_price(self, pair: Pair, side: Side) -> Decimal:
        if (best_price := self._prices.best_price(pair, side)) is None:
            raise no_price(pair)
        return best_price

    def _record(self, order: PaperOrder) -> None:
        """Store a changed order under the account's next revision."""
        self.account.revision += 1
        self.account.orders[order.id] = replace(order, revision=self.account.revision, updated_at=self._now)


def filled(order: PaperOrder, quantity: Decimal, price: Decimal, fee_percent: Decimal) -> PaperOrder:
    """Return the order as it is after filling `quantity`. Any remainder is cancelled."""
    state = OrderStatus.FILLED if quantity == order.quantity else OrderStatus.CANCELLED
    fee = fee_on(quantity * price, fee_percent)
    return replace(order, state=state, filled=quantity, fill_price=price, fee=fee, fee_percent=fee_percent)


def _crosses(order: PaperOrder, best_price: Decimal) -> bool:
    return order.price is None or order.side.sign * (order.price - best_price) >= 0


def _is_triggered(order: PaperOrder, best_price: Decimal) -> bool:
    return order.trigger is not None and order.awaits * (best_price - order.trigger) >= 0
