"""What services may ask of an exchange. Adapters translate and report; they hold no trading policy."""

from collections.abc import AsyncGenerator, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Protocol, runtime_checkable

from botsvc.domain.intents import Side
from botsvc.domain.markets import Balance, DayStats, MarketList, Pair, Quote
from botsvc.domain.orders import OrderReport
from botsvc.redaction import keep_secret


@dataclass(frozen=True)
class Credentials:
    key: str = field(repr=False)
    secret: str = field(repr=False)

    def __post_init__(self) -> None:
        keep_secret(self, self.key, self.secret)


@dataclass(frozen=True)
class Traits:
    name: str
    title: str
    where_to_get_a_key: str
    amends_quantity: bool
    sends_callbacks: bool
    # The most that a fee can add to the cost of a buy; zero where it comes out of the coins received.
    fee_reserve_percent: Decimal


@dataclass(frozen=True)
class OrderRequest:
    pair: Pair
    side: Side
    quantity: Decimal
    # None for a market order.
    price: Decimal | None
    client_id: str


@dataclass(frozen=True)
class OrderRef:
    pair: Pair
    exchange_id: str | None
    client_id: str | None = None


@dataclass(frozen=True)
class Activity:
    reports: Sequence[OrderReport]
    # Opaque. It is stored with the reports, and handed back at the next poll.
    cursor: str


@dataclass(frozen=True)
class OpenOrders:
    reports: Sequence[OrderReport]
    # False while funds are held for orders that the search has not reached.
    complete: bool = True


@dataclass(frozen=True)
class Hint:
    """Something happened to an order; read it to learn what. With no id, poll."""

    exchange_id: str | None


@dataclass(frozen=True)
class Subscribed:
    """A stream's first item: from here on it should miss nothing."""


class Session(Protocol):
    """One key's spot trading. Each call raises only ExchangeError."""

    async def balances(self) -> list[Balance]: ...

    async def place(self, request: OrderRequest, max_wait: float) -> OrderReport:
        """Sends at most one request, and only if its turn comes within `max_wait` seconds."""

    async def cancel(self, order: OrderRef) -> None:
        """Asks. Only a later report says whether the order was cancelled."""

    async def amend(self, order: OrderRef, price: Decimal, quantity: Decimal) -> None: ...

    async def read_orders(self, orders: Sequence[OrderRef]) -> list[OrderReport]:
        """Leaves out those that it cannot find, or has no dependable id for."""

    async def open_orders(self, pairs: Collection[Pair]) -> OpenOrders:
        """In every market, as far as the API allows; `pairs` are those to search for certain."""

    async def activity(self, cursor: str | None) -> Activity:
        """Every order that was created or traded since the cursor and can have filled. None starts from now."""

    async def close(self) -> None: ...


@runtime_checkable
class Streams(Protocol):
    """A session with a private stream."""

    def stream(self) -> AsyncGenerator[Subscribed | OrderReport | Hint]:
        """One connection's items. It ends, or raises ExchangeError, when the connection does."""


@runtime_checkable
class TakesCallbacks(Protocol):
    """A session whose exchange calls us."""

    def read_callback(self, headers: Mapping[str, str], body: bytes) -> Hint | None:
        """None unless it is signed with this key, and recently."""


class Venue(Protocol):
    """One exchange's public side, shared by all users."""

    @property
    def traits(self) -> Traits: ...

    async def markets(self, max_age: float = ...) -> MarketList:
        """Cached. An old list is returned when a new one cannot be had."""

    async def quote(self, pair: Pair, max_age: float = ...) -> Quote: ...

    async def day_stats(self, pair: Pair) -> DayStats: ...

    def session(self, credentials: Credentials) -> Session: ...

    async def close(self) -> None: ...
