"""The protocols that an exchange adapter implements, and the values that they pass.

An adapter translates requests and reports results; it holds no trading policy. It must provide an `Exchange`, and a
`Venue` and a `Session` for each kind of market. The `runtime_checkable` protocols are optional. Services detect them
with `isinstance`, so a class opts in by having all of a protocol's methods. More are in `data_ports` and `funds_ports`.

A `max_age` or `max_wait` is in seconds. An order report holds totals so far, and its times are by our clock (see
`ServerClock.to_ours`).
"""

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
class KeyGuide:
    """The steps for making an API key on an exchange, as whole sentences. The defaults fit any exchange."""

    # Which rights to give the key.
    rights: str = "If you can choose its rights, allow reading and trading, and give it no withdrawal right."
    # How to bind the key to an IP address. The server's address is shown after it.
    binding: str = "If you can limit it to an IP address, bind it to this server's."
    # Any further steps, up to having the key and the secret.
    last_steps: tuple[str, ...] = ()
    # False where all keys have the same rights, so that the user is not reminded to withhold one.
    can_choose_rights: bool = True


@dataclass(frozen=True)
class Profile:
    """An exchange's name, and the facts about it that do not depend on the kind of market."""

    # What follows /connect. It is stored with each account, so it must never change.
    name: str
    # The name shown in messages.
    title: str
    # Completes the sentence "Make an API key in ...".
    where_to_get_a_key: str
    sends_callbacks: bool = False
    # A paper exchange needs no key, and its money is not real.
    is_paper: bool = False
    key_guide: KeyGuide = KeyGuide()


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
    # Whether a market buy must give the amount to spend instead of the number of coins.
    buys_by_value: bool = False
    times_in_force: frozenset[TimeInForce] = frozenset()

    # The remaining fields are for leveraged markets.
    # Whether an order can have a trigger and a limit price, or a trigger alone.
    stop_limit_orders: bool = False
    stop_market_orders: bool = False
    # Whether the exchange keeps a position's stop-loss and take-profit. Otherwise the service emulates them.
    holds_stops: bool = False
    changes_margin: bool = False
    # Each currency that margin can be paid in, with its margin modes. Empty where margin is always isolated and in the
    # market's quote currency.
    margins: Mapping[str, Collection[MarginMode]] = field(default_factory=dict)
    # Whether an order against a position reduces it. Otherwise it opens another.
    nets_positions: bool = False
    # Whether part of a position can be closed.
    closes_part: bool = True
    # Whether a whole position is closed by a market order. Otherwise a limit order that crosses the book is used, as it
    # always is for a partial close.
    closes_whole_at_market: bool = True

    # These two are for every kind of market, and say how an order of unknown outcome can be resolved.
    # Whether the exchange refuses a second order with the same client id, so that repeating one is safe.
    refuses_repeated_client_id: bool = False
    # The exchange refuses a request that is older than this. None if it has no such limit.
    request_window_seconds: float | None = None


@dataclass(frozen=True)
class OrderRef:
    """The ids and market by which an adapter finds an existing order."""

    pair: Pair
    side: Side
    # None until the exchange has reported the order, as after a request with an unknown outcome.
    exchange_id: str | None
    client_id: str | None = None

    @classmethod
    def of(cls, order: Order) -> "OrderRef":
        return cls(order.pair, order.side, order.exchange_id, order.client_id)


@dataclass(frozen=True)
class Activity:
    """The result of one poll for order activity: the reports, and where the next poll starts."""

    reports: Sequence[OrderReport]
    # Opaque to the service, which stores it together with the reports and passes it to the next poll.
    cursor: str


@dataclass(frozen=True)
class OpenOrders:
    """The open orders that an adapter found, and whether there may be more."""

    reports: Sequence[OrderReport]
    # False while funds are held for orders that the search has not reached.
    complete: bool = True


@dataclass(frozen=True)
class Hint:
    """An indication that an order has changed, without the details.

    The service reads the order to learn what happened. With no `exchange_id`, it polls the account instead.
    """

    exchange_id: str | None


@dataclass(frozen=True)
class Subscribed:
    """The first item of a stream, which says that it is live and should miss nothing from now on."""


class Session(Protocol):
    """Trading with one API key in one kind of market.

    Every method raises only `ExchangeError`, and `KeyRefused` when the exchange does not accept the key. For an
    operation that the exchange lacks, raise `errors.unsupported(...)`.
    """

    async def balances(self) -> list[Balance]:
        """Return the free and held amount of each asset in this kind of market's wallet.

        Services also call this to check that a key works.
        """

    async def place(self, plan: OrderPlan, client_id: str, max_wait: float) -> OrderReport:
        """Place an order, and return the exchange's first report of it.

        Send at most one request to place it, and only if the rate limit allows that within `max_wait` seconds: pass it
        to `Transport.request` as `place_within`. Give the exchange `client_id` if it accepts one. An order that closes
        a position (`plan.closes`) must never flip it.

        The error decides what becomes of the order:

        - `NotSent`: the exchange certainly did not take the request, so the service may send it again.
        - `Rejected`: the exchange clearly refused the order.
        - `AlreadyPlaced`: the exchange refused the order because it has one with this client id.
        - `NoAnswer`: anything else. The outcome is unknown, and the service finds out what became of it.
        """

    async def cancel(self, order: OrderRef) -> None:
        """Ask the exchange to cancel an order.

        Neither returning nor raising proves anything: only a later report says whether the order was cancelled. The
        service asks again while the order stays open.
        """

    async def amend(self, order: OrderRef, price: Decimal, quantity: Decimal) -> None:
        """Change an open order's limit price and total quantity.

        Both are the new values, not differences, so the call is safe to repeat. `Capabilities.amends_price` and
        `amends_quantity` say which of them the exchange can change.
        """

    async def read_orders(self, orders: Sequence[OrderRef]) -> list[OrderReport]:
        """Return the current reports of these orders, in any order.

        Leave out an order that cannot be found, or that has no dependable id, and do not raise for it. For an order
        with no `exchange_id`, the result may hold the orders that it could be; the service does the matching.
        """

    async def open_orders(self, pairs: Collection[Pair]) -> OpenOrders:
        """Return the account's open orders, including those placed outside the service.

        Cover every market, as far as the API allows. The markets in `pairs` must always be searched; they are not a
        filter. `search.OpenOrderSearch` helps with an API that lists one market at a time.
        """

    async def activity(self, cursor: str | None) -> Activity:
        """Return the orders that were created or traded since `cursor`, and the cursor for the next poll.

        Every such order that can have filled must be reported, and reporting one again is harmless. With no cursor,
        start from now and leave out the account's history.
        """

    async def close(self) -> None:
        """Release the key's connections, which also closes the key's other sessions."""


@runtime_checkable
class LeveragedSession(Protocol):
    """A session in leveraged markets, whose venue must be a `LeveragedVenue`.

    It has all of these methods. The venue's `Capabilities` say which of them the exchange supports, and the others
    raise `errors.unsupported(...)`.
    """

    async def exposure(self) -> AccountPositions:
        """Return every open position.

        Raise if they cannot be read. An empty result means that the account is flat, so it must never stand for a
        failure.
        """

    async def prepare(self, pair: Pair, terms: MarginSettings) -> None:
        """Set a market's leverage and margin mode before an entry.

        A leverage of None keeps what is set on the exchange. Safe to repeat.
        """

    async def change_margin(self, position: Position, amount: Decimal, max_wait: float) -> None:
        """Add margin to a position, or remove it if `amount` is negative.

        `amount` is in the margin's currency. Like `Session.place`, send at most one request, within `max_wait` seconds.
        Supported where `Capabilities.changes_margin` is set.
        """

    async def set_exit(self, position: Position, exit_: ExitType, price: Decimal) -> None:
        """Set the position's stop-loss or take-profit on the exchange, replacing any earlier one of that type.

        Safe to repeat. Supported where `Capabilities.holds_stops` is set.
        """


@runtime_checkable
class PlacesBatches(Protocol):
    """A session that can place several limit orders in one request."""

    def batch_size(self, pair: Pair) -> int:
        """Return how many limit orders in this market fit in one request, or 1 if it takes no batches."""

    async def place_many(
        self, plans: Mapping[str, OrderPlan], max_wait: float
    ) -> dict[str, OrderReport | ExchangeError]:
        """Place orders in one request, and return each one's report or error by its client id.

        `plans` is keyed by client id, and holds at most `batch_size` plans, all in one market. The result needs an
        entry for each; an order that the reply leaves out gets `NoAnswer`. A raised error applies to all of
        them. `max_wait` and the errors mean what they do for `Session.place`.
        """


@runtime_checkable
class CancelsBatches(Protocol):
    """A session that can cancel several orders in one request."""

    async def cancel_many(self, orders: Sequence[OrderRef]) -> None:
        """Ask the exchange to cancel exactly these orders, in as few requests as possible.

        They may be in different markets. As with `Session.cancel`, only later reports say which were cancelled.
        """


@runtime_checkable
class SupportsPeggedOrders(Protocol):
    """A session that places pegged orders, whose price follows an outside reference price."""

    async def amend_peg(self, order: OrderRef, peg: Decimal, limit: Decimal, quantity: Decimal) -> None:
        """Change a pegged order's offset, price bound and total quantity.

        `peg` is in percent above the reference price, and `limit` is the bound. All three are the new values, so the
        call is safe to repeat.
        """


@runtime_checkable
class SupportsUserStream(Protocol):
    """A session with a private stream of the account's order updates."""

    def stream(self) -> AsyncGenerator[Subscribed | OrderReport | Hint]:
        """Open one connection, and yield `Subscribed` followed by a report or a hint for each update.

        When the connection ends, return or raise `ExchangeError`. Do not reconnect: the service does that, and polls
        for what it missed.
        """


@runtime_checkable
class TakesCallbacks(Protocol):
    """A session whose exchange sends HTTP callbacks to the service.

    Only the session of the exchange's first venue is asked. Set `Profile.sends_callbacks` too.
    """

    def read_callback(self, headers: Mapping[str, str], body: bytes) -> Hint | None:
        """Authenticate a callback, and return a hint for the order that it names.

        Return None unless it was signed with this key, and recently. If it is authentic but names no readable order,
        return `Hint(None)`.
        """


class Venue(Protocol):
    """The public side of one kind of market on one exchange, shared by all users."""

    @property
    def traits(self) -> Capabilities:
        """The capabilities of this kind of market on this exchange."""

    async def markets(self, max_age: float = ...) -> MarketList:
        """Return the markets and their rules, from a cache that is at most `max_age` seconds old.

        If a new list cannot be fetched, return the old one; raise only if there is none. The usual default is
        `cache.RULES_MAX_AGE`.
        """

    async def quote(self, pair: Pair, max_age: float = ...) -> Quote:
        """Return the best bid and ask, from a cache that is at most `max_age` seconds old.

        A side with no orders is None. The usual default is `cache.QUOTE_MAX_AGE`.
        """

    async def day_stats(self, pair: Pair) -> DayStats:
        """Return the last price and the day's high and low, with None for any that the exchange does not give."""


@runtime_checkable
class PaperVenue(Protocol):
    """A paper-trading venue, which takes its markets and prices from a real one."""

    @property
    def followed(self) -> Venue:
        """The real venue that supplies the markets and prices."""


@runtime_checkable
class LeveragedVenue(Protocol):
    """A venue of leveraged markets, whose sessions must be `LeveragedSession`s."""

    async def rules(self, pair: Pair) -> Market:
        """Return one market's full rules, from a cache.

        Services use this because a leveraged venue's `markets` may give no more than the names.
        """

    async def rate(self, currency: str) -> Decimal:
        """Return what one unit of the quote currency costs in the margin currency `currency`."""


@runtime_checkable
class HasMarks(Protocol):
    """A venue whose mark prices can be polled.

    Without it, services poll each market's quote.
    """

    async def marks(self, pairs: Collection[Pair]) -> dict[Pair, Decimal]:
        """Return the current mark price of each of these pairs, leaving out any that has no fresh one."""


@runtime_checkable
class StreamsMarks(Protocol):
    """A venue with a public stream of mark prices."""

    def mark_stream(self, wanted: Collection[Pair]) -> AsyncGenerator[Subscribed | dict[Pair, Decimal]]:
        """Open one connection, and yield `Subscribed` followed by new mark prices as they arrive.

        `wanted` is a live view that changes while the stream runs, so do not copy it once at the start. An item need
        not cover every wanted pair. On spot, a mark is the middle of the book, or else the last price.

        When the connection ends, return or raise `ExchangeError`. The service reconnects.
        """


class Exchange(Protocol):
    """An adapter's entry point: one exchange's venues, and a way to open sessions with an API key."""

    @property
    def profile(self) -> Profile:
        """The exchange's name, title and other fixed facts."""

    @property
    def server_clock(self) -> ServerClock:
        """The exchange's clock, shared by all of its venues and sessions."""

    @property
    def venues(self) -> Mapping[MarketKind, Venue]:
        """The venue for each kind of market that the exchange offers.

        The first is the kind on which a new key is tested, and by which the key's health is judged.
        """

    def sessions(self, credentials: Credentials) -> Mapping[MarketKind, Session]:
        """Return a session for each kind of market, in the same order as `venues`.

        This does not check the key. The sessions share the key's connection and rate limits, so closing one closes all.
        """

    async def close(self) -> None:
        """Release the connections that the venues use. Sessions are closed separately, by whoever opened them."""
