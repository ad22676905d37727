"""Places, finds and cancels orders by Coinstore's rules."""

import asyncio
import hashlib
import time

from botsvc.sandbox.exchanges.background import BackgroundTasks
from botsvc.sandbox.exchanges.coinstore.replies import (
    CLOSED_TO_API,
    DUPLICATE_ORDER,
    INSUFFICIENT_FUNDS,
    INVALID,
    Rejected,
)
from botsvc.sandbox.exchanges.coinstore.rules import OrderRequest, OrderTerms
from botsvc.sandbox.exchanges.matching import InsufficientFunds, MatchingEngine
from botsvc.sandbox.exchanges.model import SimAccount, SimOrder, Style
from botsvc.sandbox.exchanges.prices import total_quantity

MAX_OPEN_ORDERS = 50
LOST_CLIENT_ID = "0"


def client_id_of(order: SimOrder) -> str:
    """Return the order's client id. Coinstore generates one for an order that was placed without it."""
    return order.client_id or hashlib.sha256(order.id.encode()).hexdigest()[:32]


def open_orders(account: SimAccount) -> list[SimOrder]:
    return [order for order in account.orders if order.status == "open"]


class OrderManager:
    """Applies Coinstore's order handling to the matching engine. Exposed to tests as `sim.orders`.

    In the "notes" style, an order loses its client id once it is no longer open.
    """

    def __init__(self, style: Style, engine: MatchingEngine, background: BackgroundTasks) -> None:
        self.closed_to_api: set[str] = set()
        self.instant_fill_hidden_seconds: float = 0.3 if style == "notes" else 0
        self.cancel_delay_seconds: float = 0
        self.ignoring_cancels = False
        self._style = style
        self._engine = engine
        self._background = background
        self._terms: dict[SimOrder, OrderTerms] = {}
        self._instant_fill_times: dict[SimOrder, float] = {}

    def terms(self, order: SimOrder) -> OrderTerms:
        """Return the order's terms, or the defaults for an order that was placed outside the API."""
        return self._terms.get(order) or OrderTerms(order_type=order.kind.upper())

    def shown_client_id(self, order: SimOrder) -> str:
        return client_id_of(order) if self._keeps_client_id(order) else LOST_CLIENT_ID

    def find(self, account: SimAccount, order_id: object) -> SimOrder | None:
        return self._engine.find(account, str(order_id))

    def find_by_client_id(self, account: SimAccount, client_id: object) -> SimOrder | None:
        order = account.orders_by_client_id.get(str(client_id))
        if order is None:
            order = next((each for each in account.orders if client_id_of(each) == client_id), None)
        return order if order and self._keeps_client_id(order) else None

    def hidden(self, order: SimOrder) -> bool:
        """Return whether lookups miss the order, as they do for a moment after it fills on placement."""
        filled_at = self._instant_fill_times.get(order)
        return filled_at is not None and time.monotonic() < filled_at + self.instant_fill_hidden_seconds

    def place(self, account: SimAccount, request: OrderRequest) -> SimOrder:
        self._check_allowed(account, request)
        try:
            order = self._engine.accept(
                account, request.listing.symbol, request.side, request.quantity, request.price, request.client_id
            )
        except InsufficientFunds:
            raise Rejected(INSUFFICIENT_FUNDS, "account-insufficient") from None
        self._terms[order] = request.terms
        self._execute(order, request.terms)
        if order.trades and order.status != "open":
            self._instant_fill_times[order] = time.monotonic()
        return order

    def cancel(self, order: SimOrder) -> None:
        if self.ignoring_cancels:
            return
        if self.cancel_delay_seconds:
            self._background.start(self._cancel_later(order, self.cancel_delay_seconds))
        else:
            self._end(order)

    def _keeps_client_id(self, order: SimOrder) -> bool:
        return self._style == "reference" or order.status == "open"

    def _check_allowed(self, account: SimAccount, request: OrderRequest) -> None:
        if request.listing.symbol in self.closed_to_api:
            raise Rejected(CLOSED_TO_API, "pair is closed to API orders")
        # A client id that Coinstore has lost can be reused, so it does not prevent a duplicate order.
        if request.client_id and self.find_by_client_id(account, request.client_id):
            raise Rejected(DUPLICATE_ORDER, "duplicate-order")
        if len(open_orders(account)) >= MAX_OPEN_ORDERS:
            raise Rejected(INVALID, "too many open orders")
        if request.terms.budget and request.terms.budget > account.free(request.listing.quote):
            raise Rejected(INSUFFICIENT_FUNDS, "account-insufficient")

    def _execute(self, order: SimOrder, terms: OrderTerms) -> None:
        would_take = terms.order_type == "POST_ONLY" and self._engine.crosses(order)
        falls_short = terms.time_in_force == "FOK" and total_quantity(self._engine.available(order)) < order.quantity
        may_trade = not (would_take or falls_short)
        if may_trade:
            self._engine.match(order)
        if not may_trade or terms.time_in_force != "GTC":
            self._end(order)

    async def _cancel_later(self, order: SimOrder, seconds: float) -> None:
        await asyncio.sleep(seconds)
        self._end(order)

    def _end(self, order: SimOrder) -> None:
        if order.status == "open":
            self._engine.end(order, "cancelled")
