"""The work that waits in an account's lane, and the previews that lead to it. Stored as JSON: add, never rename."""

from dataclasses import dataclass, replace
from datetime import datetime
from decimal import Decimal

from botsvc.domain.amounts import HUNDRED, exact
from botsvc.domain.funds import FundsWork, Transfer
from botsvc.domain.hook_rules import HookRules
from botsvc.domain.intents import Intent, Price
from botsvc.domain.ladders import combined
from botsvc.domain.markets import MarketKind, MarketName, Pair
from botsvc.domain.orders import Order, Origin, Role
from botsvc.domain.people import AccountLabel
from botsvc.domain.plans import Plan
from botsvc.domain.positions import Bracket, Position, PositionRef
from botsvc.domain.signals import Action, Signal


@dataclass(frozen=True)
class Source:
    origin: Origin = Origin.CHAT
    hook_name: str | None = None
    note: str | None = None


@dataclass(frozen=True)
class Signalled:
    """One order of an alert, for one account. What it comes to is decided when its turn comes."""

    signal: Signal
    signal_id: int
    hook_id: int
    hook_name: str
    rules: HookRules
    # Why it may only exit, if that is so.
    no_entry: str | None = None
    # Whether the user has confirmed it.
    approved: bool = False
    # The second half of a reversal: it may open, once nothing is left to close.
    after_close: bool = False


@dataclass(frozen=True)
class ConfirmedOrder:
    """Sent exactly as it was previewed."""

    intent: Intent
    plan: Plan
    # A ladder's orders, which the plan sums up, and how many of them go in one request.
    rungs: tuple[Plan, ...] = ()
    batch_size: int = 1

    def parts(self) -> list["ConfirmedOrder"]:
        """One for each request."""
        batches = [self.rungs[at : at + self.batch_size] for at in range(0, len(self.rungs), self.batch_size)]
        return [replace(self, plan=combined(batch), rungs=batch) for batch in batches] or [self]


@dataclass(frozen=True)
class Amendment:
    order: Order
    price: Decimal
    # The new total, including what has filled.
    quantity: Decimal
    peg: Decimal | None = None

    @property
    def terms(self) -> tuple[Decimal, Decimal, Decimal | None]:
        return self.price, self.quantity, self.peg


@dataclass(frozen=True)
class Closing:
    """Sized against the position as it is when its turn comes."""

    position: PositionRef
    percent: Decimal
    # Never more than this: what was previewed, or what an earlier try left. None for no bound.
    at_most: Decimal | None = None
    role: Role = Role.CLOSE
    source: Source = Source()
    attempt: int = 0
    # It then rests, and is not chased.
    limit: Price | None = None


@dataclass(frozen=True)
class MarginChange:
    position: PositionRef
    # In the margin's currency, and below zero to remove. None is the guard's: what brings it back to safety.
    amount: Decimal | None


@dataclass(frozen=True)
class Protecting:
    """The service holds these exits from the moment that this is queued. The job hands them to the exchange."""

    position: PositionRef
    bracket: Bracket
    # The distance, in percent, at which the stop-loss follows the price.
    trail: Decimal | None = None


@dataclass(frozen=True)
class Recounting:
    pair: Pair

    def __str__(self) -> str:
        return f"count the {self.pair.base} that hooks and stops own"


@dataclass(frozen=True)
class Panic:
    pass


@dataclass(frozen=True)
class Farewell:
    pass


PositionWork = Closing | MarginChange | Protecting
Work = Signalled | ConfirmedOrder | Amendment | PositionWork | Recounting | FundsWork
Confirmable = Work | Panic
Ticketed = Confirmable | Farewell


def describe(work: Work) -> str:
    """As the user might have typed it."""
    match work:
        case Signalled():
            return str(work.signal)
        case ConfirmedOrder():
            prices = ", ".join(exact(rung.price) for rung in work.rungs if rung.price)
            return f"{work.intent}, at {prices}" if prices else str(work.intent)
        case Amendment():
            return f"amend #{work.order.id} to {exact(work.quantity)} @ {exact(work.price)}"
        case Closing():
            part = (
                exact(work.at_most) if work.at_most else "all" if work.percent >= HUNDRED else f"{exact(work.percent)}%"
            )
            return f"close {part} of the {work.position}"
        case MarginChange():
            return f"{'remove margin from' if (work.amount or 0) < 0 else 'add margin to'} the {work.position}"
        case Protecting():
            return f"set the {' and '.join(exit_.words for exit_ in work.bracket)} of the {work.position}"
        case _:
            return str(work)


def is_entry(work: Work) -> bool:
    """Whether it adds risk."""
    match work:
        case Signalled():
            return work.after_close or work.signal.action in (Action.BUY, Action.LONG) or not work.signal.may_exit
        case ConfirmedOrder():
            return work.intent.is_entry
        case Amendment():
            return work.order.is_entry
        case _:
            return isinstance(work, MarginChange) and (work.amount or 0) < 0


def source_of(work: Work) -> Source:
    if isinstance(work, Signalled):
        return Source(Origin.ALERT, work.hook_name, work.signal.note)
    return work.source if isinstance(work, Closing) else Source()


def is_automatic(work: Work) -> bool:
    return (isinstance(work, Closing) and work.source.origin is Origin.GUARD) or (
        isinstance(work, MarginChange) and work.amount is None
    )


def market_of(work: Work) -> MarketName:
    if isinstance(work, Signalled):
        return work.signal.market
    if isinstance(work, ConfirmedOrder):
        return work.intent.market
    if isinstance(work, FundsWork):
        return MarketName(
            work.asset, work.asset, kind=MarketKind.PERPETUAL if isinstance(work, Transfer) else MarketKind.SPOT
        )
    if isinstance(work, Recounting):
        return MarketName.of(work.pair)
    pair = work.order.pair if isinstance(work, Amendment) else work.position.pair
    return MarketName.of(pair)


@dataclass(frozen=True)
class Job:
    id: int
    account_id: int
    work: Work
    expires_at: datetime
    created_at: datetime
    signal_id: int | None

    @property
    def trace(self) -> str:
        """One id for the log, from an alert to its last fill. For an alert it is the one that /signals shows."""
        return f"s{self.signal_id}" if self.signal_id else f"j{self.id}"


@dataclass(frozen=True)
class Preview:
    ticket_id: str
    account: AccountLabel
    work: ConfirmedOrder | Amendment
    # The best opposite price, where it is known.
    market_price: Decimal | None = None
    fee_percent: Decimal | None = None
    # The ids of orders in this market whose fate is unknown.
    unknown_order_ids: tuple[int, ...] = ()
    exchange_holds_stops: bool = False


@dataclass(frozen=True)
class PositionPreview:
    ticket_id: str
    account: AccountLabel
    work: PositionWork
    position: Position
    mark: Decimal | None
    # Whether the exchange itself can hold a stop; and whether a close goes at market, or as a crossing limit.
    exchange_holds_stops: bool = False
    at_market: bool = True


@dataclass(frozen=True)
class FundsPreview:
    ticket_id: str
    account: AccountLabel
    work: FundsWork
    # What is free where the funds come from, if that is known.
    free: Decimal | None


@dataclass(frozen=True)
class Outline:
    """What a signal would do on one account, for a test or a question."""

    account: AccountLabel
    hook_name: str
    asked: str
    cancels: int = 0
    # Each position, with how much of it would be closed.
    closes: tuple[tuple[Position, Decimal], ...] = ()
    # The entry: planned, or only named when a close must come first.
    opens: Plan | str | None = None
    remarks: tuple[str, ...] = ()
