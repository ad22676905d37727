"""When an order fills, rests or ends, in any kind of market. A desk edits one draft of an account, with no I/O."""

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
    """A call that raises may leave the draft half changed, so the draft is then thrown away."""

    kind: ClassVar[MarketKind]
    maker_percent: ClassVar[Decimal]
    taker_percent: ClassVar[Decimal]

    def __init__(self, account: Account, prices: Prices, now: datetime) -> None:
        self.account = account
        self._prices = prices
        self._now = now

    @abstractmethod
    def balances(self) -> list[Balance]: ...

    @abstractmethod
    def _admit(self, order: PaperOrder, market: Market, price: Decimal, rests: bool) -> None:
        """Raises unless the account can take the order on at that price, in place of any with its id."""

    @abstractmethod
    def _settle(self, order: PaperOrder, price: Decimal, fee_percent: Decimal) -> None:
        """Moves the money for a fill, and ends the order."""

    def place(self, plan: OrderPlan, client_id: str, market: Market) -> PaperOrder:
        """A client id that it already has gives that order again."""
        if client_id and (known := self.find(None, client_id)):
            return known
        # Before the price, which a halted market may lack. A position in one can still be closed.
        if not market.active and (plan.closes is None or self.kind is MarketKind.SPOT):
            raise Rejected(f"{TITLE} has stopped trading in {plan.pair.symbol}.")
        order = rules.order_for(plan, client_id, self._touch(plan.pair, plan.side), self._now)
        order = self._submit(order, market)
        if len(self.account.open_orders(self.kind)) > MAX_OPEN_ORDERS:
            raise Rejected(f"{TITLE} keeps at most {MAX_OPEN_ORDERS} open orders in {self.kind.markets}.")
        return order

    def amend(self, order: PaperOrder, price: Decimal, quantity: Decimal, market: Market) -> None:
        if order.price is None:
            raise Rejected(f"That {TITLE} order has no limit price to change. Cancel it and place another.")
        self._submit(replace(order, price=price, quantity=quantity), market)

    def cancel(self, order: PaperOrder) -> None:
        self._record(replace(order, state=OrderStatus.CANCELLED))

    def match(self) -> None:
        """Oldest first."""
        for order in self.account.open_orders(self.kind):
            touch = self._prices.touch(order.pair, order.side)
            # An earlier fill may have ended it.
            if touch is None or self.account.orders[order.id].state is not OrderStatus.OPEN:
                continue
            if order.awaits:
                if _is_triggered(order, touch):
                    self._arrive(replace(order, awaits=0), touch)
            elif order.price is not None and _crosses(order, touch):
                self._settle(order, order.price, self.maker_percent)

    def find(self, order_id: str | None, client_id: str | None) -> PaperOrder | None:
        if order_id is not None:
            order = self.account.orders.get(order_id)
            return order if order and order.pair.kind is self.kind else None
        return next((o for o in self.account.orders_in(self.kind) if client_id and o.client_id == client_id), None)

    def find_open(self, order_id: str | None, client_id: str | None) -> PaperOrder:
        order = self.find(order_id, client_id)
        if order is None:
            raise NoSuchOrder(f"{TITLE} has no such order.")
        if order.state is not OrderStatus.OPEN:
            raise Rejected(f"That {TITLE} order is already {order.state}.")
        return order

    def _submit(self, order: PaperOrder, market: Market) -> PaperOrder:
        touch = self._touch(order.pair, order.side)
        rules.check_order(order, market, touch)
        if order.awaits and not _is_triggered(order, touch):
            self._admit(order, market, order.price or order.trigger or touch, rests=True)
            self._record(order)
        else:
            takes = _crosses(order, touch)
            if takes and order.time_in_force is TimeInForce.POST_ONLY:
                raise Rejected(f"{TITLE} did not take the post-only order, because it would have filled at once.")
            self._admit(order, market, touch if takes else order.price or touch, rests=not takes)
            self._arrive(replace(order, awaits=0), touch)
        return self.account.orders[order.id]

    def _arrive(self, order: PaperOrder, touch: Decimal) -> None:
        """With no depth, all of it fills or none, so immediate-or-cancel and fill-or-kill are the same."""
        takes, posts = _crosses(order, touch), order.time_in_force is TimeInForce.POST_ONLY
        if takes and not posts:
            self._settle(order, touch, self.taker_percent)
        elif takes or order.time_in_force in (TimeInForce.IOC, TimeInForce.FOK):
            self.cancel(order)
        else:
            self._record(order)

    def _touch(self, pair: Pair, side: Side) -> Decimal:
        if (touch := self._prices.touch(pair, side)) is None:
            raise no_price(pair)
        return touch

    def _record(self, order: PaperOrder) -> None:
        self.account.revision += 1
        self.account.orders[order.id] = replace(order, revision=self.account.revision, updated_at=self._now)


def filled(order: PaperOrder, quantity: Decimal, price: Decimal, fee_percent: Decimal) -> PaperOrder:
    """What does not fill is cancelled."""
    state = OrderStatus.FILLED if quantity == order.quantity else OrderStatus.CANCELLED
    fee = fee_on(quantity * price, fee_percent)
    return replace(order, state=state, filled=quantity, fill_price=price, fee=fee, fee_percent=fee_percent)


def _crosses(order: PaperOrder, touch: Decimal) -> bool:
    return order.price is None or order.side.sign * (order.price - touch) >= 0


def _is_triggered(order: PaperOrder, touch: Decimal) -> bool:
    return order.trigger is not None and order.awaits * (touch - order.trigger) >= 0
