"""What the user is told. Events wait in the outbox as JSON under their class name: add, never rename."""

from dataclasses import dataclass
from decimal import Decimal
from enum import IntEnum, StrEnum

from botsvc.domain.amounts import ZERO
from botsvc.domain.orders import Order, Style
from botsvc.domain.people import AccountLabel, Health
from botsvc.domain.work import Preview


class Urgency(IntEnum):
    """The lowest goes first. The gaps leave room for levels between."""

    URGENT = 10
    NORMAL = 20
    QUIET = 30


class Change(StrEnum):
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
    change: Change
    order: Order
    newly_filled: Decimal = ZERO
    reason: str | None = None


@dataclass(frozen=True)
class OrderDenied:
    account: AccountLabel
    asked: str
    reason: str
    is_entry: bool
    hook_name: str | None = None
    note: str | None = None


@dataclass(frozen=True)
class LateExitOffered:
    preview: Preview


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
class UserJoined:
    user_id: int
    name: str


@dataclass(frozen=True)
class AccessRevoked:
    open_orders: int


@dataclass(frozen=True)
class TokenShared:
    """Another program is taking this bot's updates."""


Event = (
    OrderChanged
    | OrderDenied
    | LateExitOffered
    | AlertRefused
    | AlertRepeated
    | HealthChanged
    | UserJoined
    | AccessRevoked
    | TokenShared
)

_ALARMING = frozenset({Change.UNKNOWN, Change.REVERSED, Change.MISSING, Change.CANCEL_FAILED, Change.AMEND_UNKNOWN})


def urgency_of(event: Event) -> Urgency:
    match event:
        case OrderChanged(change=change, order=order):
            gave_up = change is Change.CANCELLED and order.style is Style.CROSSING and not order.cancel_asked
            failed_exit = not order.side.is_entry and (gave_up or change in (Change.REJECTED, Change.NOT_SENT))
            return Urgency.URGENT if change in _ALARMING or failed_exit else Urgency.NORMAL
        case OrderDenied(is_entry=False) | LateExitOffered() | HealthChanged():
            return Urgency.URGENT
        case AlertRepeated():
            return Urgency.QUIET
        case _:
            return Urgency.NORMAL
