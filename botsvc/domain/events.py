"""What the user is told. Events wait in the outbox as JSON under their class name: add, never rename."""

from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from enum import IntEnum, StrEnum

from botsvc.domain.accounts import AccountLabel, Health
from botsvc.domain.amounts import ZERO
from botsvc.domain.funds import Movement
from botsvc.domain.jobs import SignalPreview
from botsvc.domain.liquidation import LiquidationRisk
from botsvc.domain.markets import Pair, Side
from botsvc.domain.orders import Order, OrderOrigin, OrderType
from botsvc.domain.positions import Bracket, Position, PositionRef
from botsvc.domain.preferences import NotificationCategory, RescueMode
from botsvc.domain.price_alerts import PriceAlert
from botsvc.domain.reports import PnlReport


class Urgency(IntEnum):
    """The lowest goes first. The gaps leave room for levels between."""

    LIQUIDATION = 0
    URGENT = 10
    NORMAL = 20
    QUIET = 30


class OrderChange(StrEnum):
    PLACED = "placed"
    FILLED = "filled"
    AMENDED = "amended"
    CANCELLED = "cancelled"
    REJECTED = "rejected"
    REVERSED = "reversed"
    NOT_SENT = "not_sent"
    UNKNOWN = "unknown"
    FOUND = "found"
    MISSING = "missing"
    CANCEL_FAILED = "cancel_failed"
    AMEND_FAILED = "amend_failed"
    AMEND_UNKNOWN = "amend_unknown"


@dataclass(frozen=True)
class OrderChanged:
    account: AccountLabel
    change: OrderChange
    order: Order
    newly_filled: Decimal = ZERO
    reason: str | None = None
    # Whether what a close left is being tried again.
    chasing: bool = False


@dataclass(frozen=True)
class OrderDenied:
    account: AccountLabel
    asked: str
    reason: str
    is_entry: bool
    hook_name: str | None = None
    note: str | None = None
    is_order: bool = True
    automatic: bool = False


@dataclass(frozen=True)
class SignalOffered:
    ticket_id: str
    # Why it is not simply done.
    reason: str
    outline: SignalPreview


@dataclass(frozen=True)
class SignalRemark:
    """Something to know of an alert, short of a refusal."""

    hook_name: str
    asked: str
    remark: str
    # None when it concerns the alert as a whole.
    account: AccountLabel | None = None


@dataclass(frozen=True)
class AlertForwarded:
    hook_name: str
    text: str


@dataclass(frozen=True)
class StopsRemoved:
    """The coins that held stops covered were sold some other way."""

    account: AccountLabel
    position: PositionRef


@dataclass(frozen=True)
class AlertRefused:
    hook_name: str
    reason: str
    excerpt: str


@dataclass(frozen=True)
class AlertRepeated:
    hook_name: str


@dataclass(frozen=True)
class HealthChanged:
    account: AccountLabel
    health: Health
    reason: str | None
    # As /connect takes it.
    exchange: str


@dataclass(frozen=True)
class AccountLinked:
    """By the key form, where the chat sees nothing of it."""

    account: AccountLabel
    replaced_key: bool


@dataclass(frozen=True)
class UserJoined:
    user_id: int
    name: str


@dataclass(frozen=True)
class AccessRevoked:
    open_orders: int
    positions: int = 0


@dataclass(frozen=True)
class BotTokenConflict:
    """Another program is taking this bot's updates."""


@dataclass(frozen=True)
class CommandsInterrupted:
    """The service went down before it had answered these. None is a tap, or a message that names no command."""

    commands: tuple[str | None, ...]
    since: datetime


@dataclass(frozen=True)
class MarkedPosition:
    position: Position
    mark: Decimal


@dataclass(frozen=True)
class RiskWarning:
    account: AccountLabel
    alarm_id: int
    # One isolated position, or all the cross positions with the worst first.
    positions: tuple[MarkedPosition, ...]
    risk: LiquidationRisk
    step: int
    is_last_step: bool
    # In the quote currency.
    top_up: Decimal
    can_add_margin: bool
    can_close_part: bool
    # What the automatic rescue is doing about it. None when it is on and cannot help here.
    rescue: RescueMode | None = RescueMode.OFF


class LossCause(StrEnum):
    LIQUIDATED = "liquidated"
    PROBABLY_LIQUIDATED = "probably_liquidated"
    UNEXPLAINED = "unexplained"


@dataclass(frozen=True)
class PositionLost:
    account: AccountLabel
    ending: LossCause
    pair: Pair
    side: Side
    quantity: Decimal
    entry: Decimal | None
    # What it was liquidated at; if that is not certain, what it would have been.
    price: Decimal | None
    loss: Decimal | None
    # What is still open, after a liquidation in part.
    left: Decimal = ZERO


@dataclass(frozen=True)
class MarginChanged:
    account: AccountLabel
    position: PositionRef
    # None when it is not known how much was being added.
    amount: Decimal | None
    currency: str
    automatic: bool
    # The position afterwards, where it could be read.
    after: Position | None = None
    # Set when it is not known whether the change was made.
    doubt: str | None = None
    # Why a rescue added less than was needed.
    shortfall: str | None = None


@dataclass(frozen=True)
class StopsAttached:
    account: AccountLabel
    position: PositionRef
    on_exchange: Bracket
    held: Bracket
    # Why the exchange does not hold those, although it should.
    failure: str | None = None
    # A trailing stop that the service holds, in percent.
    trail: Decimal | None = None


@dataclass(frozen=True)
class GuardDataStale:
    account: AccountLabel
    # What has not been seen; empty when the blindness is over.
    unseen: tuple[str, ...]
    held_stops: int = 0


@dataclass(frozen=True)
class PanicOutcome:
    account: AccountLabel
    closed: int
    cancelled: int
    positions_left: tuple[Position, ...]
    entries_left: tuple[Order, ...]
    # Why some of the account could not be read.
    unread: str | None


@dataclass(frozen=True)
class PanicReport:
    outcomes: tuple[PanicOutcome, ...]


@dataclass(frozen=True)
class FundsMoved:
    account: AccountLabel
    asked: str
    # Set when it is not known whether it was done.
    doubt: str | None
    # Otherwise the exchange has only taken the request.
    is_certain: bool = True


@dataclass(frozen=True)
class MovementDetected:
    account: AccountLabel
    movement: Movement


@dataclass(frozen=True)
class PriceAlertFired:
    watch: PriceAlert
    exchange_title: str
    price: Decimal


@dataclass(frozen=True)
class DailySummary:
    report: PnlReport


@dataclass(frozen=True)
class BackupRestored:
    backed_up_at: datetime
    # Work that was waiting; and spot coins whose owner is no longer known.
    dropped: tuple[str, ...]
    forgotten: tuple[str, ...]


Event = (
    OrderChanged
    | OrderDenied
    | SignalOffered
    | SignalRemark
    | AlertForwarded
    | StopsRemoved
    | AlertRefused
    | AlertRepeated
    | HealthChanged
    | AccountLinked
    | UserJoined
    | AccessRevoked
    | BotTokenConflict
    | CommandsInterrupted
    | RiskWarning
    | PositionLost
    | MarginChanged
    | StopsAttached
    | GuardDataStale
    | PanicReport
    | FundsMoved
    | MovementDetected
    | PriceAlertFired
    | DailySummary
    | BackupRestored
)

_ALARMING = frozenset(
    {
        OrderChange.UNKNOWN,
        OrderChange.REVERSED,
        OrderChange.MISSING,
        OrderChange.CANCEL_FAILED,
        OrderChange.AMEND_UNKNOWN,
    }
)
_ORDER_SUBJECTS = {
    OrderChange.FILLED: NotificationCategory.FILLS,
    **dict.fromkeys((OrderChange.PLACED, OrderChange.AMENDED, OrderChange.CANCELLED), NotificationCategory.ORDERS),
    **dict.fromkeys(
        (OrderChange.REJECTED, OrderChange.NOT_SENT, OrderChange.AMEND_FAILED), NotificationCategory.REFUSALS
    ),
}


def urgency_of(event: Event) -> Urgency:
    match event:
        case RiskWarning():
            return Urgency.LIQUIDATION
        case OrderChanged(change=change, order=order):
            gave_up = change is OrderChange.CANCELLED and order.style is not OrderType.LIMIT and not order.cancel_asked
            failed = (gave_up and not event.chasing) or change in (OrderChange.REJECTED, OrderChange.NOT_SENT)
            return Urgency.URGENT if change in _ALARMING or (failed and not order.is_entry) else Urgency.NORMAL
        case OrderDenied(is_entry=False) | SignalOffered() | HealthChanged() | GuardDataStale() | PositionLost():
            return Urgency.URGENT
        case BackupRestored() | CommandsInterrupted():
            return Urgency.URGENT
        case StopsAttached(failure=str()) | MarginChanged(doubt=str()) | FundsMoved(doubt=str()):
            return Urgency.URGENT
        case MovementDetected(movement=Movement(is_deposit=False)):
            return Urgency.URGENT
        case AlertRepeated():
            return Urgency.QUIET
        case _:
            return Urgency.NORMAL


def category_of(event: Event | None) -> NotificationCategory | None:
    """What /notify files it under. None is always told: it needs a decision, or the service acted by itself."""
    match event:
        case RiskWarning(is_last_step=False, rescue=RescueMode.OFF):
            return NotificationCategory.WARNINGS
        case HealthChanged(health=Health.OK | Health.BLIND):
            return NotificationCategory.CONNECTION
        case OrderChanged(change=change, order=order) if order.origin is not OrderOrigin.GUARD:
            return _ORDER_SUBJECTS.get(change) if urgency_of(event) is Urgency.NORMAL else None
        case OrderDenied(is_entry=True) | AlertRefused() | SignalRemark():
            return NotificationCategory.REFUSALS
        case AlertRepeated():
            return NotificationCategory.DUPLICATES
        case MovementDetected(movement=Movement(is_deposit=True)):
            return NotificationCategory.DEPOSITS
        case _:
            return None
