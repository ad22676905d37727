"""What services may ask of an exchange. Adapters translate and report; they hold no trading policy."""

from collections.abc import AsyncGenerator, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Protocol, runtime_checkable

from botsvc.common.credentials import Credentials as Credentials
from botsvc.domain.amounts import ZERO
from botsvc.domain.intents import ExitType, MarginMode, TimeInForce
from botsvc.domain.markets import Balance, DayStats, Market, MarketKind, MarketList, Pair, Quote, Side
from botsvc.domain.orders import Order, OrderReport
from botsvc.domain.plans import OrderPlan
from botsvc.domain.positions import AccountPositions, MarginSettings, Position
from botsvc.exchanges.errors import ExchangeError
from botsvc.exchanges.server_clock import ServerClock


@dataclass(frozen=True)
class Profile:
    name: str
    title: str
    where_to_get_a_key: str
    sends_callbacks: bool = False
    # It needs no key, and its money is not real.
    is_paper: bool = False


@dataclass(frozen=True)
class Capabilities:
    """What one kind of market on one exchange can do."""

    title: str
    amends_price: bool = True
    amends_quantity: bool = False
    # The most that a fee can add to the cost of a buy; zero where it comes out of the coins received.
    fee_reserve_percent: Decimal = ZERO
    # Whether a buy's fee comes out of the coins received.
    fee_in_coins: bool = False
    # Whether a market buy names the amount to spend, and cannot name the coins.
    buys_by_value: bool = False
    times_in_force: frozenset[TimeInForce] = frozenset()
    # The rest is for leveraged markets.
    # With a trigger and a limit; with a trigger alone.
    stop_limit_orders: bool = False
    stop_market_orders: bool = False
    holds_stops: bool = False
    changes_margin: bool = False
    # Each currency that margin can be paid in, with its modes. Empty where it is the market's own, and isolated.
    margins: Mapping[str, Collection[MarginMode]] = field(default_factory=dict)
    # Whether an order against a position reduces it. Otherwise it opens another.
    nets_positions: bool = False
    closes_part: bool = True
    # Otherwise as a crossing limit, as a part always is.
    closes_whole_at_market: bool = True


@dataclass(frozen=True)
class OrderRef:
    pair: Pair
    side: Side
    exchange_id: str | None
    client_id: str | None = None

    @classmethod
    def of(cls, order: Order) -> "OrderRef":
        return cls(order.pair, order.side, order.exchange_id, order.client_id)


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
    """One key's trading in one kind of market. Each call raises only ExchangeError."""

    async def balances(self) -> list[Balance]: ...

    async def place(self, plan: OrderPlan, client_id: str, max_wait: float) -> OrderReport:
        """Sends at most one request, if its turn comes within `max_wait` seconds. A close can never flip a position."""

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
class LeveragedSession(Protocol):
    """A session in leveraged markets. Its traits say which of these it can do."""

    async def exposure(self) -> AccountPositions:
        """Every open position. A failure raises: it is never read as flat."""

    async def prepare(self, pair: Pair, terms: MarginSettings) -> None:
        """Sets the leverage and the margin mode for an entry. Safe to repeat."""

    async def change_margin(self, position: Position, amount: Decimal, max_wait: float) -> None:
        """In the margin's currency, and below zero to remove. Like `place`, it sends at most one request."""

    async def set_exit(self, position: Position, exit_: ExitType, price: Decimal) -> None:
        """Replaces the one before it. Safe to repeat."""


@runtime_checkable
class PlacesBatches(Protocol):
    def batch_size(self, pair: Pair) -> int:
        """The most limit orders in that market that one request takes; 1 where it takes no batch."""

    async def place_many(
        self, plans: Mapping[str, OrderPlan], max_wait: float
    ) -> dict[str, OrderReport | ExchangeError]:
        """One request, for plans of one market by their client ids. One that the reply leaves out gets NoAnswer."""


@runtime_checkable
class CancelsBatches(Protocol):
    async def cancel_many(self, orders: Sequence[OrderRef]) -> None:
        """Asks, in as few requests as it can, for exactly these."""


@runtime_checkable
class SupportsPeggedOrders(Protocol):
    """A session that places pegged orders."""

    async def amend_peg(self, order: OrderRef, peg: Decimal, limit: Decimal, quantity: Decimal) -> None: ...


@runtime_checkable
class SupportsUserStream(Protocol):
    """A session with a private stream."""

    def stream(self) -> AsyncGenerator[Subscribed | OrderReport | Hint]:
        """One connection's items. It ends, or raises ExchangeError, when the connection does."""


@runtime_checkable
class TakesCallbacks(Protocol):
    """A session whose exchange calls us."""

    def read_callback(self, headers: Mapping[str, str], body: bytes) -> Hint | None:
        """None unless it is signed with this key, and recently."""


class Venue(Protocol):
    """The public side of one kind of market on one exchange, shared by all users."""

    @property
    def traits(self) -> Capabilities: ...

    async def markets(self, max_age: float = ...) -> MarketList:
        """Cached. An old list is returned when a new one cannot be had."""

    async def quote(self, pair: Pair, max_age: float = ...) -> Quote: ...

    async def day_stats(self, pair: Pair) -> DayStats: ...


@runtime_checkable
class PaperVenue(Protocol):
    """A paper venue."""

    @property
    def followed(self) -> Venue: ...


@runtime_checkable
class LeveragedVenue(Protocol):
    """A venue of leveraged markets."""

    async def rules(self, pair: Pair) -> Market:
        """Cached, and in full: its list of markets may hold no more than their names."""

    async def rate(self, currency: str) -> Decimal:
        """What one unit of the quote currency costs in a margin currency."""


@runtime_checkable
class HasMarks(Protocol):
    async def marks(self, pairs: Collection[Pair]) -> dict[Pair, Decimal]:
        """Leaves out a pair that has no fresh one."""


@runtime_checkable
class StreamsMarks(Protocol):
    def mark_stream(self, wanted: Collection[Pair]) -> AsyncGenerator[Subscribed | dict[Pair, Decimal]]:
        """`wanted` changes while it runs. On spot, a mark is the middle of the book, or else the last price."""


class Exchange(Protocol):
    @property
    def profile(self) -> Profile: ...

    @property
    def server_clock(self) -> ServerClock: ...

    @property
    def venues(self) -> Mapping[MarketKind, Venue]:
        """The first is the one that a key is tried on, and that its health is judged by."""

    def sessions(self, credentials: Credentials) -> Mapping[MarketKind, Session]:
        """They share the key's connection and rate limits, so closing one closes all."""

    async def close(self) -> None: ...
