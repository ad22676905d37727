"""The events that users are notified of, and the urgency and category of each.

Events wait in the outbox as JSON, so fields may be added but never renamed. Each class needs an entry in
`botsvc.storage.db.columns.STORED_NAMES`.
"""

from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from enum import IntEnum, StrEnum

from botsvc.domain.accounts import AccountLabel, Admission, Health
from botsvc.domain.amounts import ZERO
from botsvc.domain.downtime import WatchedStop
from botsvc.domain.exit_goals import ExitReason
from botsvc.domain.funds import Movement
from botsvc.domain.jobs import SignalPreview
from botsvc.domain.liquidation import LiquidationRisk
from botsvc.domain.markets import Pair, Side
from botsvc.domain.orders import Order, OrderOrigin, OrderType
from botsvc.domain.positions import Bracket, Position, PositionRef
from botsvc.domain.preferences import NotificationCategory, RescueMode
from botsvc.domain.price_alerts import PriceAlert
from botsvc.domain.reports import PnlReport
from botsvc.domain.trades import TradeResult


class Urgency(IntEnum):
    """A notification's delivery priority.

    The lowest value is sent first. The gaps leave room for new levels.
    """

    LIQUIDATION = 0
    URGENT = 10
    NORMAL = 20
    QUIET = 30


class OrderChange(StrEnum):
    """What has happened to an order, as reported to the user."""

    PLACED = "placed"
    FILLED = "filled"
    AMENDED = "amended"
    CANCELLED = "cancelled"
    REJECTED = "rejected"
    # The exchange undid the order.
    REVERSED = "reversed"
    NOT_SENT = "not_sent"
    # The order may or may not have been placed. FOUND or NOT_PLACED follows.
    UNKNOWN = "unknown"
    FOUND = "found"
    NOT_PLACED = "not_placed"
    # The order was found after it had been called not placed.
    TURNED_UP = "turned_up"
    # The exchange no longer finds an order that was open.
    MISSING = "missing"
    CANCEL_FAILED = "cancel_failed"
    AMEND_FAILED = "amend_failed"
    AMEND_UNKNOWN = "amend_unknown"


@dataclass(frozen=True)
class OrderChanged:
    """An order's status or terms changed, or an attempt to change them failed."""

    account: AccountLabel
    change: OrderChange
    order: Order
    newly_filled: Decimal = ZERO
    reason: str | None = None
    # Whether the unfilled remainder of a close is being retried.
    chasing: bool = False
    # For a fill that reduced trades: their result.
    result: TradeResult | None = None
    # For a fill in a position that has several owners: the stops that the exchange holds on all of it.
    shared_exits: Bracket = field(default_factory=dict)


@dataclass(frozen=True)
class TradeResultChanged:
    """The price or the fee of an exit arrived after its fill was reported."""

    account: AccountLabel
    order: Order
    result: TradeResult


@dataclass(frozen=True)
class ExitDelayed:
    """An exit has not happened yet, and is still being tried."""

    account: AccountLabel
    position: PositionRef
    trade_id: int
    reason: ExitReason
    quantity: Decimal
    # When the goal was set, which also tells it from a later goal of the same trade.
    since: datetime
    cause: str
    is_reminder: bool
    # Whether it is the bound on the price that holds the exit back.
    is_bounded: bool = False
    # The level of the stop that began it, if one did.
    level: Decimal | None = None


class ExitOutcome(StrEnum):
    """How an exit goal ended."""

    DONE = "done"
    # What is left is below the exchange's minimum.
    DUST = "dust"
    # A take-profit's price fell back before it could be taken.
    PRICE_FELL_BACK = "price_fell_back"
    # A later alert, or the passing of the danger, made it needless.
    WITHDRAWN = "withdrawn"
    CANCELLED = "cancelled"


@dataclass(frozen=True)
class ExitEnded:
    """An exit that was delayed is over, or what is left of one is too small to trade."""

    account: AccountLabel
    position: PositionRef
    reason: ExitReason
    outcome: ExitOutcome
    # The quantity that was not closed.
    left: Decimal
    since: datetime
    detail: str | None = None
    # The note of the alert that began the exit.
    note: str | None = None


@dataclass(frozen=True)
class OrderDenied:
    """A queued job was refused instead of being carried out."""

    account: AccountLabel
    # A description of the job.
    asked: str
    reason: str
    is_entry: bool
    hook_name: str | None = None
    note: str | None = None
    # False for a job that is not reported as an order, such as a transfer.
    is_order: bool = True
    # Whether the guard queued the job.
    automatic: bool = False


@dataclass(frozen=True)
class SignalOffered:
    """A signal that needs the user's confirmation before it is executed."""

    # The id of the pending confirmation.
    ticket_id: str
    # Why the signal was not executed without asking.
    reason: str
    # What the signal would do.
    outline: SignalPreview


@dataclass(frozen=True)
class SignalRemark:
    """A note about an alert that was not refused, such as that there was nothing to close."""

    hook_name: str
    # A description of the signal.
    asked: str
    remark: str
    # None when the remark is about the alert as a whole.
    account: AccountLabel | None = None
    note: str | None = None


@dataclass(frozen=True)
class AlertForwarded:
    """The text of an alert to a hook that only notifies."""

    hook_name: str
    text: str


@dataclass(frozen=True)
class StopsRemoved:
    """Emulated stops were removed, because the coins that they covered were sold some other way, or are gone."""

    account: AccountLabel
    position: PositionRef
    # False if the coins left the account with no sale, as by a withdrawal.
    was_sold: bool = True


@dataclass(frozen=True)
class AlertRefused:
    """An alert was refused on arrival."""

    hook_name: str
    reason: str
    excerpt: str


@dataclass(frozen=True)
class AlertRepeated:
    """An alert was ignored as a duplicate."""

    hook_name: str


@dataclass(frozen=True)
class HealthChanged:
    """An account became unreachable, had its key refused, or recovered."""

    account: AccountLabel
    health: Health
    reason: str | None
    # The exchange's name, as typed after /connect.
    exchange: str


@dataclass(frozen=True)
class AccountLinked:
    """An account was connected through the web key form, which leaves no trace in the chat."""

    account: AccountLabel
    replaced_key: bool


@dataclass(frozen=True)
class UserJoined:
    """Someone accepted an invitation. The admin who issued it is notified."""

    user_id: int
    name: str


@dataclass(frozen=True)
class AccessRevoked:
    """The user's access was revoked, with this many orders and positions still open."""

    open_orders: int
    positions: int = 0


@dataclass(frozen=True)
class BotTokenConflict:
    """Another program is consuming this bot's Telegram updates."""


@dataclass(frozen=True)
class CommandsInterrupted:
    """The service stopped before it had answered some of the user's commands."""

    # Each command's name. None stands for a button press, or a message that names no command.
    commands: tuple[str | None, ...]
    since: datetime


@dataclass(frozen=True)
class MarkedPosition:
    """A position with its mark price."""

    position: Position
    mark: Decimal


@dataclass(frozen=True)
class RiskWarning:
    """A liquidation warning: a position, or the cross-margin pool, has reached a warning step."""

    account: AccountLabel
    # The id of the stored warning state, by which the user acknowledges the warning.
    alarm_id: int
    # One isolated position, or all the cross positions with the worst first.
    positions: tuple[MarkedPosition, ...]
    risk: LiquidationRisk
    # The warning step that was reached, in percent of the way to liquidation.
    step: int
    is_last_step: bool
    # The margin to add to be safe again, in the quote currency.
    top_up: Decimal
    can_add_margin: bool
    can_close_part: bool
    # The action that the automatic rescue is taking. None when it is enabled but cannot help here.
    rescue: RescueMode | None = RescueMode.OFF


class LossCause(StrEnum):
    """Why a position was lost, as far as the service can determine."""

    LIQUIDATED = "liquidated"
    PROBABLY_LIQUIDATED = "probably_liquidated"
    UNEXPLAINED = "unexplained"


@dataclass(frozen=True)
class PositionLost:
    """A position was liquidated, in whole or in part, or vanished without explanation."""

    account: AccountLabel
    # The cause of the loss.
    ending: LossCause
    pair: Pair
    side: Side
    quantity: Decimal
    entry: Decimal | None
    # The price of the liquidation. If the liquidation is not certain, the price at which it would have happened.
    price: Decimal | None
    loss: Decimal | None
    # The quantity that is still open after a partial liquidation.
    left: Decimal = ZERO
    # The result of the trades in it, as recorded. Without a liquidation order, it rests on the liquidation price.
    result: TradeResult | None = None


@dataclass(frozen=True)
class MarginChanged:
    """Margin was added to or removed from a position, or may have been."""

    account: AccountLabel
    position: PositionRef
    # None when it is not known how much was being added.
    amount: Decimal | None
    currency: str
    automatic: bool
    # The position after the change, if it could be read.
    after: Position | None = None
    # Why the outcome is unknown. None when the change is known to have been made.
    doubt: str | None = None
    # Why a rescue added less than was needed.
    shortfall: str | None = None


@dataclass(frozen=True)
class StopsAttached:
    """A stop-loss, take-profit or trailing stop was set on a position."""

    account: AccountLabel
    position: PositionRef
    on_exchange: Bracket
    # The stops that the service emulates.
    held: Bracket
    # Why those stops are emulated, if the exchange should have accepted them.
    failure: str | None = None
    # The distance of an emulated trailing stop, in percent.
    trail: Decimal | None = None
    # The quantity that the stops cover, and what it would lose at the stop-loss, before fees.
    quantity: Decimal | None = None
    loss_at_stop: Decimal | None = None
    # The rest of the position, which has other owners and is not covered.
    uncovered: Decimal = ZERO


@dataclass(frozen=True)
class GuardDataStale:
    """The guard lacks fresh prices or positions for an account, or has them again."""

    account: AccountLabel
    # The names of what is stale. Empty when the data is fresh again.
    unseen: tuple[str, ...]
    # The number of emulated stops on the account.
    held_stops: int = 0


@dataclass(frozen=True)
class PanicOutcome:
    """What /panic closed and cancelled on one account, and what is still open."""

    account: AccountLabel
    closed: int
    cancelled: int
    positions_left: tuple[Position, ...]
    entries_left: tuple[Order, ...]
    # Why some of the account could not be read.
    unread: str | None


@dataclass(frozen=True)
class PanicReport:
    """The result of /panic on each of the user's accounts."""

    outcomes: tuple[PanicOutcome, ...]


@dataclass(frozen=True)
class FundsMoved:
    """The result of a funds job, such as a transfer or a loan."""

    account: AccountLabel
    # A description of the job.
    asked: str
    # Why the outcome is unknown. None when the exchange accepted the request.
    doubt: str | None
    # False when the exchange has only accepted the request, and may not carry it out.
    is_certain: bool = True


@dataclass(frozen=True)
class MovementDetected:
    """A deposit or a withdrawal was seen on the exchange."""

    account: AccountLabel
    movement: Movement


@dataclass(frozen=True)
class PriceAlertFired:
    """A price alert's condition was met."""

    # The alert that fired.
    watch: PriceAlert
    exchange_title: str
    price: Decimal


@dataclass(frozen=True)
class DailySummary:
    """The user's scheduled daily profit report."""

    report: PnlReport


@dataclass(frozen=True)
class BackupRestored:
    """The database was restored from a backup, and state that may be out of date was discarded."""

    backed_up_at: datetime
    # Descriptions of the queued jobs that were discarded.
    dropped: tuple[str, ...]
    # Descriptions of the spot holdings whose owner is no longer known.
    forgotten: tuple[str, ...]
    # The names of the user's linked accounts, and of their hooks, which wait to be confirmed.
    accounts: tuple[str, ...] = ()
    hooks: tuple[str, ...] = ()
    # For an admin: the number of users who wait to be confirmed.
    waiting_users: int = 0
    # For a user who waits to be confirmed: how they were admitted.
    waits_as: Admission | None = None


@dataclass(frozen=True)
class UnconfirmedHookCalled:
    """An alert was refused, because its hook has not been confirmed since a restore."""

    hook_name: str
    excerpt: str


@dataclass(frozen=True)
class AccessConfirmed:
    """The user's access was confirmed after a restore."""

    # For an admin: the number of users who still wait.
    waiting_users: int = 0


@dataclass(frozen=True)
class BackupFailed:
    """The daily backup could not be written."""

    reason: str
    # When the newest backup was taken, if there is one.
    newest_at: datetime | None


@dataclass(frozen=True)
class AddressChanged:
    """The service started with a different public address. None stands for no address."""

    old: str | None
    new: str | None
    # The names of the user's hooks, and of their accounts that have a callback URL.
    hooks: tuple[str, ...]
    accounts: tuple[str, ...]


@dataclass(frozen=True)
class StopBelowMinimum:
    """An alert's entry would be below the exchange's minimum at its stop."""

    account: AccountLabel
    hook_name: str
    # A description of the signal.
    asked: str
    warning: str


@dataclass(frozen=True)
class ServiceStopping:
    """The service is shutting down, and no replica will watch the user's emulated stops."""

    stops: tuple[WatchedStop, ...]


@dataclass(frozen=True)
class ServiceWasDown:
    """The service has started after a time in which the user's emulated stops were not watched."""

    since: datetime
    until: datetime
    # The user's time zone.
    zone: str
    stops: tuple[WatchedStop, ...]


Event = (
    OrderChanged
    | TradeResultChanged
    | ExitDelayed
    | ExitEnded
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
    | UnconfirmedHookCalled
    | AccessConfirmed
    | BackupFailed
    | AddressChanged
    | StopBelowMinimum
    | ServiceStopping
    | ServiceWasDown
)

_URGENT_CHANGES = frozenset(
    {
        OrderChange.UNKNOWN,
        OrderChange.NOT_PLACED,
        OrderChange.TURNED_UP,
        OrderChange.REVERSED,
        OrderChange.MISSING,
        OrderChange.CANCEL_FAILED,
        OrderChange.AMEND_UNKNOWN,
    }
)
_ORDER_CATEGORIES = {
    OrderChange.FILLED: NotificationCategory.FILLS,
    **dict.fromkeys((OrderChange.PLACED, OrderChange.AMENDED, OrderChange.CANCELLED), NotificationCategory.ORDERS),
    **dict.fromkeys(
        (OrderChange.REJECTED, OrderChange.NOT_SENT, OrderChange.AMEND_FAILED), NotificationCategory.REFUSALS
    ),
}


def urgency_of(event: Event) -> Urgency:
    """Return the priority with which an event is delivered."""
    match event:
        case RiskWarning():
            return Urgency.LIQUIDATION
        case OrderChanged(change=change, order=order):
            gave_up = change is OrderChange.CANCELLED and order.style is not OrderType.LIMIT and not order.cancel_asked
            failed = (gave_up and not event.chasing) or change in (OrderChange.REJECTED, OrderChange.NOT_SENT)
            return Urgency.URGENT if change in _URGENT_CHANGES or (failed and not order.is_entry) else Urgency.NORMAL
        case OrderDenied(is_entry=False) | SignalOffered() | HealthChanged() | GuardDataStale() | PositionLost():
            return Urgency.URGENT
        case ExitDelayed() | ExitEnded() | UnconfirmedHookCalled() | AddressChanged():
            return Urgency.URGENT
        case BackupRestored() | CommandsInterrupted() | ServiceStopping() | ServiceWasDown():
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
    """Return the /notify category of an event, or None if it cannot be muted.

    An event cannot be muted if it needs a decision from the user, or if the service acted by itself.
    """
    match event:
        case RiskWarning(is_last_step=False, rescue=RescueMode.OFF):
            return NotificationCategory.WARNINGS
        case HealthChanged(health=Health.OK | Health.BLIND):
            return NotificationCategory.CONNECTION
        case OrderChanged(change=change, order=order) if order.origin is not OrderOrigin.GUARD:
            return _ORDER_CATEGORIES.get(change) if urgency_of(event) is Urgency.NORMAL else None
        case OrderDenied(is_entry=True) | AlertRefused() | SignalRemark():
            return NotificationCategory.REFUSALS
        case TradeResultChanged(order=order) if order.origin is not OrderOrigin.GUARD:
            return NotificationCategory.FILLS
        case AlertRepeated():
            return NotificationCategory.DUPLICATES
        case MovementDetected(movement=Movement(is_deposit=True)):
            return NotificationCategory.DEPOSITS
        case _:
            return None
