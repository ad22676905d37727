"""The work that waits in an account's lane, and the previews that lead to it. Stored as JSON: add, never rename."""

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
from botsvc.domain.markets import MarketName, Pair
from botsvc.domain.orders import Order, OrderOrigin, OrderPurpose
from botsvc.domain.plans import OrderPlan
from botsvc.domain.positions import Bracket, Position, PositionRef
from botsvc.domain.signals import OPENING, Action, Signal


@dataclass(frozen=True)
class ExecuteSignal(BaseJob):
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
        # An alert's own orders run in the order written, so only one that says no more than "close" goes ahead.
        return not self.signal.may_enter and self.signal.action not in OPENING

    @property
    def requested_by(self) -> OrderSource:
        return OrderSource(OrderOrigin.ALERT, self.hook_name, self.signal.note)


@dataclass(frozen=True)
class SubmitOrder(BaseJob):
    """Sent exactly as it was previewed."""

    intent: OrderIntent
    plan: OrderPlan
    # A ladder's orders, which the plan sums up, and how many of them go in one request.
    rungs: tuple[OrderPlan, ...] = ()
    batch_size: int = 1

    is_order = True
    has_priority = False

    def describe(self) -> str:
        prices = ", ".join(exact(rung.price) for rung in self.rungs if rung.price)
        return f"{self.intent}, at {prices}" if prices else str(self.intent)

    @property
    def market_name(self) -> MarketName:
        return self.intent.market

    @property
    def is_entry(self) -> bool:
        return self.intent.is_entry

    def parts(self) -> list["SubmitOrder"]:
        """One for each request."""
        batches = [self.rungs[at : at + self.batch_size] for at in range(0, len(self.rungs), self.batch_size)]
        return [replace(self, plan=combine_plans(batch), rungs=batch) for batch in batches] or [self]


@dataclass(frozen=True)
class ModifyOrder(BaseJob):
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
        return self.price, self.quantity, self.peg


@dataclass(frozen=True)
class ClosePosition(BaseJob):
    """Sized against the position as it is when its turn comes."""

    position: PositionRef
    percent: Decimal
    # Never more than this: what was previewed, or what an earlier try left. None for no bound.
    at_most: Decimal | None = None
    role: OrderPurpose = OrderPurpose.CLOSE
    source: OrderSource = field(default_factory=OrderSource)
    attempt: int = 0
    # It then rests, and is not chased.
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
    position: PositionRef
    # In the margin's currency, and below zero to remove. None is the guard's: what brings it back to safety.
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
    """The service holds these exits from the moment that this is queued. The job hands them to the exchange."""

    position: PositionRef
    bracket: Bracket
    # The distance, in percent, at which the stop-loss follows the price.
    trail: Decimal | None = None

    is_entry = False
    has_priority = True

    def describe(self) -> str:
        return f"set the {' and '.join(exit_.words for exit_ in self.bracket)} of the {self.position}"

    @property
    def market_name(self) -> MarketName:
        return MarketName.of(self.position.pair)


@dataclass(frozen=True)
class RecountHoldings(BaseJob):
    pair: Pair

    is_entry = False
    has_priority = False

    def describe(self) -> str:
        return f"count the {self.pair.base} that hooks and stops own"

    @property
    def market_name(self) -> MarketName:
        return MarketName.of(self.pair)


@dataclass(frozen=True)
class Panic:
    pass


@dataclass(frozen=True)
class DeleteUser:
    pass


PositionPayload = ClosePosition | AdjustMargin | AttachStops
JobPayload = ExecuteSignal | SubmitOrder | ModifyOrder | PositionPayload | RecountHoldings | FundsPayload
Confirmable = JobPayload | Panic
ConfirmationPayload = Confirmable | DeleteUser


@dataclass(frozen=True)
class Job:
    id: int
    account_id: int
    payload: JobPayload
    expires_at: datetime
    created_at: datetime
    signal_id: int | None

    @property
    def trace(self) -> str:
        """One id for the log, from an alert to its last fill. For an alert it is the one that /signals shows."""
        return f"s{self.signal_id}" if self.signal_id else f"j{self.id}"


@dataclass(frozen=True)
class OrderPreview:
    ticket_id: str
    account: AccountLabel
    payload: SubmitOrder | ModifyOrder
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
    payload: PositionPayload
    position: Position
    mark: Decimal | None
    # Whether the exchange itself can hold a stop; and whether a close goes at market, or as a crossing limit.
    exchange_holds_stops: bool = False
    at_market: bool = True


@dataclass(frozen=True)
class FundsPreview:
    ticket_id: str
    account: AccountLabel
    payload: FundsPayload
    # What is free where the funds come from, if that is known.
    free: Decimal | None


@dataclass(frozen=True)
class SignalPreview:
    """What a signal would do on one account, for a test or a question."""

    account: AccountLabel
    hook_name: str
    asked: str
    cancels: int = 0
    # Each position, with how much of it would be closed.
    closes: tuple[tuple[Position, Decimal], ...] = ()
    # The entry: planned, or only named when a close must come first.
    opens: OrderPlan | str | None = None
    remarks: tuple[str, ...] = ()
