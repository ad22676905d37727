"""The work that waits in an account's lane, and the previews that lead to it. Stored as JSON: add, never rename."""

from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from botsvc.domain.amounts import HUNDRED, exact
from botsvc.domain.intents import Intent
from botsvc.domain.markets import MarketName
from botsvc.domain.orders import Order, Origin, Role
from botsvc.domain.people import AccountLabel
from botsvc.domain.plans import Plan
from botsvc.domain.positions import Bracket, Position, PositionRef


@dataclass(frozen=True)
class AlertedOrder:
    """Planned when its turn comes."""

    intent: Intent
    hook_name: str


@dataclass(frozen=True)
class ConfirmedOrder:
    """Sent exactly as it was previewed."""

    intent: Intent
    plan: Plan
    hook_name: str | None = None


@dataclass(frozen=True)
class Amendment:
    order: Order
    price: Decimal
    # The new total, including what has filled.
    quantity: Decimal


@dataclass(frozen=True)
class Closing:
    """Sized against the position as it is when its turn comes."""

    position: PositionRef
    percent: Decimal
    # Never more than this: what was previewed, or what an earlier try left. None for no bound.
    at_most: Decimal | None = None
    role: Role = Role.CLOSE
    origin: Origin = Origin.CHAT
    attempt: int = 0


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


@dataclass(frozen=True)
class Panic:
    pass


PositionWork = Closing | MarginChange | Protecting
Work = AlertedOrder | ConfirmedOrder | Amendment | PositionWork
Confirmable = ConfirmedOrder | Amendment | PositionWork | Panic


def describe(work: Work) -> str:
    """As the user might have typed it."""
    match work:
        case AlertedOrder() | ConfirmedOrder():
            return str(work.intent)
        case Amendment():
            return f"amend #{work.order.id} to {exact(work.quantity)} @ {exact(work.price)}"
        case Closing():
            return f"close {'all' if work.percent >= HUNDRED else f'{exact(work.percent)}%'} of the {work.position}"
        case MarginChange():
            return f"{'remove margin from' if (work.amount or 0) < 0 else 'add margin to'} the {work.position}"
        case Protecting():
            return f"set the {' and '.join(exit_.words for exit_ in work.bracket)} of the {work.position}"


def is_entry(work: Work) -> bool:
    """Whether it adds risk."""
    match work:
        case AlertedOrder() | ConfirmedOrder():
            return work.intent.is_entry
        case Amendment():
            return work.order.is_entry
        case _:
            return isinstance(work, MarginChange) and (work.amount or 0) < 0


def is_automatic(work: Work) -> bool:
    return (isinstance(work, Closing) and work.origin is Origin.GUARD) or (
        isinstance(work, MarginChange) and work.amount is None
    )


def market_of(work: Work) -> MarketName:
    if isinstance(work, AlertedOrder | ConfirmedOrder):
        return work.intent.market
    pair = work.order.pair if isinstance(work, Amendment) else work.position.pair
    return MarketName(pair.symbol, pair.base + pair.quote, pair.base, pair.kind)


@dataclass(frozen=True)
class Job:
    id: int
    account_id: int
    work: Work
    expires_at: datetime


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
