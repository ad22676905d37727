"""Takes, finds and cancels orders in Coinstore's way."""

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

MAX_OPEN_ORDERS = 50
LOST_CLIENT_ID = "0"


def client_id_of(order: SimOrder) -> str:
    """Coinstore makes one up for an order that came without."""
    return order.client_id or hashlib.sha256(order.id.encode()).hexdigest()[:32]


def open_orders(account: SimAccount) -> list[SimOrder]:
    return [order for order in account.orders if order.status == "open"]


class OrderManager:
    def __init__(self, style: Style, engine: MatchingEngine, background: BackgroundTasks) -> None:
        self.closed_to_api: set[str] = set()
        self.instant_fill_hidden_seconds: float = 0.3 if style == "notes" else 0
        self.cancel_delay_seconds: float = 0
        self.ignoring_cancels = False
        self._style = style
        self._engine = engine
        self._background = background
        self._terms: dict[SimOrder, OrderTerms] = {}
        self._filled_at_once: dict[SimOrder, float] = {}

    def terms(self, order: SimOrder) -> OrderTerms:
        """An order that was placed elsewhere has plain ones."""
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
        """An order that filled as it was placed cannot be looked up for a moment."""
        filled_at = self._filled_at_once.get(order)
        return filled_at is not None and time.monotonic() < filled_at + self.instant_fill_hidden_seconds

    def place(self, account: SimAccount, ticket: OrderRequest) -> SimOrder:
        self._admit(account, ticket)
        try:
            order = self._engine.accept(
                account, ticket.listing.symbol, ticket.side, ticket.quantity, ticket.price, ticket.client_id
            )
        except InsufficientFunds:
            raise Rejected(INSUFFICIENT_FUNDS, "account-insufficient") from None
        self._terms[order] = ticket.terms
        self._execute(order, ticket.terms)
        if order.trades and order.status != "open":
            self._filled_at_once[order] = time.monotonic()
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

    def _admit(self, account: SimAccount, ticket: OrderRequest) -> None:
        if ticket.listing.symbol in self.closed_to_api:
            raise Rejected(CLOSED_TO_API, "pair is closed to API orders")
        # An id that was lost can be used again, so it does not guard against placing twice.
        if ticket.client_id and self.find_by_client_id(account, ticket.client_id):
            raise Rejected(DUPLICATE_ORDER, "duplicate-order")
        if len(open_orders(account)) >= MAX_OPEN_ORDERS:
            raise Rejected(INVALID, "too many open orders")
        if ticket.terms.budget and ticket.terms.budget > account.free(ticket.listing.quote):
            raise Rejected(INSUFFICIENT_FUNDS, "account-insufficient")

    def _execute(self, order: SimOrder, terms: OrderTerms) -> None:
        liquidity = self._engine.liquidity[order.symbol]
        would_take = terms.order_type == "POST_ONLY" and self._engine.crosses(order)
        falls_short = terms.time_in_force == "FOK" and liquidity is not None and liquidity < order.quantity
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
