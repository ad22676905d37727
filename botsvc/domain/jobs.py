"""The payloads of the jobs in an account's queue, and the previews that the user confirms to queue them.

These classes are stored as JSON, so fields may be added but never renamed.
"""

from dataclasses import dataclass, field, replace
from datetime import datetime
from decimal import Decimal

from botsvc.domain.accounts import AccountLabel
from botsvc.domain.amounts import HUNDRED, exact
from botsvc.domain.funds import FundsPayload
from botsvc.domain.hook_rules import HookRules
from botsvc.domain.intents import OrderIntent, Price
from botsvc.domain.job_base import BaseJob, OrderSource
from botsvc.domain.ladders import combine_plans
from botsvc.domain.markets import MarketName
from botsvc.domain.orders import Order, OrderOrigin, OrderPurpose
from botsvc.domain.plans import OrderPlan
from botsvc.domain.positions import Bracket, Position, PositionRef
from botsvc.domain.signals import Action, Signal


@dataclass(frozen=True)
class ExecuteSignal(BaseJob):
    """A job that executes one signal of an alert on one account.

    The orders to send are decided when the job runs.
    """

    signal: Signal
    signal_id: int
    hook_id: int
    hook_name: str
    rules: HookRules
    # If set, the signal may only exit, and this is the reason.
    no_entry: str | None = None
    # Whether the user has confirmed it.
    approved: bool = False
    # Whether this is the second half of a reversal, which may open once nothing is left to close.
    after_close: bool = False
    # The other owners' positions, as they were when the user was asked whether the hook may take them over.
    takes_over: tuple[Position, ...] = ()

    is_order = True

    def describe(self) -> str:
        return str(self.signal)

    @property
    def market_name(self) -> MarketName:
        return self.signal.market

    @property
    def is_entry(self) -> bool:
        return self.after_close or self.signal.action in (Action.BUY, Action.LONG) or not self.signal.may_exit

    @property
    def has_priority(self) -> bool:
        # What it would open still waits for its turn: see `SignalExecutor.run`.
        return not self.after_close and (self.signal.may_exit or self.signal.position is not None)

    @property
    def requested_by(self) -> OrderSource:
        return OrderSource(OrderOrigin.ALERT, self.hook_name, self.signal.note)


@dataclass(frozen=True)
class SubmitOrder(BaseJob):
    """A job that sends an order, or a ladder of orders, exactly as it was previewed."""

    intent: OrderIntent
    plan: OrderPlan
    # A ladder's individual orders, which `plan` then sums up. Empty for a single order.
    rungs: tuple[OrderPlan, ...] = ()
    # How many of the ladder's orders are sent in one request.
    batch_size: int = 1

    is_order = True

    @property
    def has_priority(self) -> bool:
        return not self.is_entry

    def describe(self) -> str:
        prices = ", ".join(exact(plan.price) for plan in self.rungs if plan.price)
        return f"{self.intent}, at {prices}" if prices else str(self.intent)

    @property
    def market_name(self) -> MarketName:
        return self.intent.market

    @property
    def is_entry(self) -> bool:
        return self.intent.is_entry

    def parts(self) -> list["SubmitOrder"]:
        """Split a ladder into one job for each request to the exchange. A single order stays one job."""
        batches = [self.rungs[start : start + self.batch_size] for start in range(0, len(self.rungs), self.batch_size)]
        return [replace(self, plan=combine_plans(batch), rungs=batch) for batch in batches] or [self]


@dataclass(frozen=True)
class ModifyOrder(BaseJob):
    """A job that amends a resting order."""

    order: Order
    price: Decimal
    # The new total, including what has filled.
    quantity: Decimal
    peg: Decimal | None = None

    has_priority = False

    def describe(self) -> str:
        return f"amend #{self.order.id} to {exact(self.quantity)} @ {exact(self.price)}"

    @property
    def market_name(self) -> MarketName:
        return MarketName.of(self.order.pair)

    @property
    def is_entry(self) -> bool:
        return self.order.is_entry

    @property
    def terms(self) -> tuple[Decimal, Decimal, Decimal | None]:
        """The new price, quantity and peg, for comparison with `Order.terms`."""
        return self.price, self.quantity, self.peg


@dataclass(frozen=True)
class ClosePosition(BaseJob):
    """A request to close a position, or a part of it. It becomes exit goals as soon as it is confirmed."""

    position: PositionRef
    percent: Decimal
    # The largest quantity to close: what was previewed. None for no limit.
    at_most: Decimal | None = None
    # Why the position is being closed.
    role: OrderPurpose = OrderPurpose.CLOSE
    source: OrderSource = field(default_factory=OrderSource)
    # The number of earlier attempts.
    attempt: int = 0
    # If set, the close is a resting limit order, and its remainder is not retried.
    limit: Price | None = None

    is_entry = False
    has_priority = True

    def describe(self) -> str:
        share = "all" if self.percent >= HUNDRED else f"{exact(self.percent)}%"
        return f"close {exact(self.at_most) if self.at_most else share} of the {self.position}"

    @property
    def market_name(self) -> MarketName:
        return MarketName.of(self.position.pair)

    @property
    def is_automatic(self) -> bool:
        return self.source.origin is OrderOrigin.GUARD

    @property
    def requested_by(self) -> OrderSource:
        return self.source


@dataclass(frozen=True)
class AdjustMargin(BaseJob):
    """A job that adds margin to a position, or removes margin from it."""

    position: PositionRef
    # In the margin currency, and negative to remove margin. None is the guard's top-up: as much as makes the position
    # safe again.
    amount: Decimal | None

    def describe(self) -> str:
        return f"{'remove margin from' if self.is_entry else 'add margin to'} the {self.position}"

    @property
    def market_name(self) -> MarketName:
        return MarketName.of(self.position.pair)

    @property
    def is_entry(self) -> bool:
        # Removing margin brings liquidation nearer.
        return (self.amount or 0) < 0

    @property
    def has_priority(self) -> bool:
        return not self.is_entry

    @property
    def is_automatic(self) -> bool:
        return self.amount is None


@dataclass(frozen=True)
class AttachStops(BaseJob):
    """A job that sets a position's stops on the exchange.

    The service emulates them from the moment that the job is queued, until the exchange takes them over.
    """

    position: PositionRef
    bracket: Bracket
    # The distance of a trailing stop, in percent.
    trail: Decimal | None = None
    # The trades that the stops cover, once the job is queued.
    trade_ids: tuple[int, ...] = ()

    is_entry = False
    has_priority = True

    def describe(self) -> str:
        return f"set the {' and '.join(exit_.words for exit_ in self.bracket)} of the {self.position}"

    @property
    def market_name(self) -> MarketName:
        return MarketName.of(self.position.pair)


@dataclass(frozen=True)
class Panic:
    """The confirmation payload of /panic."""


@dataclass(frozen=True)
class DeleteUser:
    """The confirmation payload of a user's request to have their data deleted."""


PositionPayload = ClosePosition | AdjustMargin | AttachStops
JobPayload = ExecuteSignal | SubmitOrder | ModifyOrder | PositionPayload | FundsPayload
Confirmable = JobPayload | Panic
ConfirmationPayload = Confirmable | DeleteUser


@dataclass(frozen=True)
class Job:
    """A stored job in an account's queue."""

    id: int
    account_id: int
    payload: JobPayload
    expires_at: datetime
    created_at: datetime
    signal_id: int | None

    @property
    def trace(self) -> str:
        """The id that links log lines, from an alert to its last fill. For an alert, /signals shows the same id."""
        return f"s{self.signal_id}" if self.signal_id else f"j{self.id}"


@dataclass(frozen=True)
class OrderPreview:
    """An order or an amendment that awaits the user's confirmation."""

    # The id of the pending confirmation.
    ticket_id: str
    account: AccountLabel
    payload: SubmitOrder | ModifyOrder
    # The best opposite price, where it is known.
    market_price: Decimal | None = None
    fee_percent: Decimal | None = None
    # The ids of the orders in this market whose outcome is unknown.
    unknown_order_ids: tuple[int, ...] = ()
    exchange_holds_stops: bool = False


@dataclass(frozen=True)
class PositionPreview:
    """A close, a margin change or new stops that await the user's confirmation."""

    # The id of the pending confirmation.
    ticket_id: str
    account: AccountLabel
    payload: PositionPayload
    position: Position
    mark: Decimal | None
    # Whether the exchange supports stops itself. If not, the service emulates them.
    exchange_holds_stops: bool = False
    # Whether a close is sent as a market order, rather than as a crossing limit.
    at_market: bool = True


@dataclass(frozen=True)
class FundsPreview:
    """A funds job that awaits the user's confirmation."""

    # The id of the pending confirmation.
    ticket_id: str
    account: AccountLabel
    payload: FundsPayload
    # The free balance of the source wallet, if it is known.
    free: Decimal | None


@dataclass(frozen=True)
class SignalPreview:
    """What a signal would do on one account, shown in a dry run or a request for confirmation."""

    account: AccountLabel
    hook_name: str
    # A description of the signal.
    asked: str
    # The number of orders that would be cancelled.
    cancels: int = 0
    # Each position, with how much of it would be closed.
    closes: tuple[tuple[Position, Decimal], ...] = ()
    # The entry's plan, or only a description of it when a close must come first.
    opens: OrderPlan | str | None = None
    remarks: tuple[str, ...] = ()
