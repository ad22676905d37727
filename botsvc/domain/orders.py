"""Orders, the exchanges' reports of them, and the state machine that applies a report to an order."""

from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from decimal import Decimal
from enum import StrEnum
from typing import Any

from botsvc.domain.amounts import ZERO
from botsvc.domain.intents import ExitType
from botsvc.domain.markets import MarketKind, Pair, Side
from botsvc.domain.positions import Bracket, PositionRef


class OrderType(StrEnum):
    """How an order is priced."""

    MARKET = "market"
    LIMIT = "limit"
    # A limit priced through the book in place of a market order; what is left is cancelled.
    CROSSING = "crossing"
    # An OTC order: its price follows a reference price, up to a bound.
    PEGGED = "pegged"
    # A stop or other order that was placed elsewhere.
    OTHER = "other"


class OrderOrigin(StrEnum):
    """Who or what placed an order."""

    CHAT = "chat"
    ALERT = "alert"
    ELSEWHERE = "elsewhere"
    # The guard's automatic rescue, or an emulated stop.
    GUARD = "guard"


class OrderPurpose(StrEnum):
    """Why an order was placed. Every purpose except TRADE can only shrink a position."""

    TRADE = "trade"
    CLOSE = "close"
    STOP_LOSS = "stop_loss"
    TAKE_PROFIT = "take_profit"
    LIQUIDATION = "liquidation"


class OrderStatus(StrEnum):
    """Where an order is in its life cycle. TRANSITIONS lists the changes that are allowed."""

    SENDING = "sending"
    NOT_SENT = "not_sent"
    UNKNOWN = "unknown"
    # What the user says became of an UNKNOWN order. A report from the exchange still overrides it.
    PRESUMED_PLACED = "presumed_placed"
    PRESUMED_ABSENT = "presumed_absent"
    # An UNKNOWN order that can no longer arrive, and of which the exchange shows no trace. A report still overrides it.
    NOT_PLACED = "not_placed"
    OPEN = "open"
    PART_FILLED = "part_filled"
    # The order was open, and now the exchange keeps answering that there is no such order.
    MISSING = "missing"
    FILLED = "filled"
    CANCELLED = "cancelled"
    REJECTED = "rejected"
    # The exchange undid the order.
    REVERSED = "reversed"


RESTING = frozenset({OrderStatus.OPEN, OrderStatus.PART_FILLED})
LIVE = RESTING | {OrderStatus.SENDING, OrderStatus.UNKNOWN}
ABSENT = frozenset({OrderStatus.PRESUMED_ABSENT, OrderStatus.NOT_PLACED})
UNCERTAIN = ABSENT | {OrderStatus.UNKNOWN, OrderStatus.PRESUMED_PLACED}
_ENDED = frozenset({OrderStatus.FILLED, OrderStatus.CANCELLED, OrderStatus.REJECTED, OrderStatus.REVERSED})
_REPORTED = RESTING | _ENDED

TRANSITIONS: dict[OrderStatus, frozenset[OrderStatus]] = {
    OrderStatus.SENDING: _REPORTED | {OrderStatus.NOT_SENT, OrderStatus.UNKNOWN},
    OrderStatus.NOT_SENT: _REPORTED,
    OrderStatus.UNKNOWN: _REPORTED | ABSENT | {OrderStatus.PRESUMED_PLACED},
    OrderStatus.NOT_PLACED: _REPORTED,
    OrderStatus.PRESUMED_PLACED: _REPORTED,
    OrderStatus.PRESUMED_ABSENT: _REPORTED,
    OrderStatus.OPEN: _ENDED | {OrderStatus.PART_FILLED, OrderStatus.MISSING},
    OrderStatus.PART_FILLED: _ENDED | {OrderStatus.MISSING},
    OrderStatus.MISSING: _REPORTED,
    OrderStatus.CANCELLED: frozenset({OrderStatus.FILLED, OrderStatus.REVERSED}),
    OrderStatus.REJECTED: frozenset({OrderStatus.FILLED}),
    OrderStatus.FILLED: frozenset({OrderStatus.REVERSED}),
    OrderStatus.REVERSED: frozenset(),
}

# The range in which the exchange's creation time for an order of ours can fall, relative to when we stored it. The
# range is shorter for the close of a whole position, which is not matched by side and size.
_MIN_CREATION_LAG = timedelta(seconds=-5)
_MAX_CREATION_LAG = timedelta(minutes=5)
_MAX_FULL_CLOSE_LAG = timedelta(seconds=30)


@dataclass(frozen=True)
class OrderReport:
    """An exchange's report of one order, from a reply, a stream or a poll. Amounts are cumulative."""

    exchange_id: str
    pair: Pair
    side: Side
    # The order type.
    style: OrderType
    state: OrderStatus
    quantity: Decimal
    price: Decimal | None
    filled: Decimal
    average_price: Decimal | None = None
    # In the pair's quote currency.
    fee: Decimal | None = None
    fee_percent: Decimal | None = None
    # Empty when the exchange says that the order has none, and so is not ours; None when it does not say.
    client_id: str | None = None
    # Both times are converted to our clock.
    created_at: datetime | None = None
    updated_at: datetime | None = None
    # Why the order was placed.
    role: OrderPurpose = OrderPurpose.TRADE
    trigger: Decimal | None = None
    # A buy's fee that was deducted from the coins received. It is not included in `fee`.
    coin_fee: Decimal | None = None
    # The value to spend, for a market buy by value. `quantity` is then zero until the order ends, when it becomes the
    # quantity filled.
    spend: Decimal | None = None
    # For a pegged order: the percentage above the reference price. `price` is then the worst acceptable price.
    peg: Decimal | None = None
    # The `PositionRef.tag` of the position that the order trades, where one side of a market can have several.
    position_tag: str | None = None


@dataclass(frozen=True)
class PositionEffect:
    """What an order of ours is meant to do to a position.

    It is stored as JSON, so fields may be added but never renamed.
    """

    # The position's `PositionRef.tag`. None where the tag is the order's own exchange id.
    tag: str | None
    # For an entry: the stops, and the trailing distance in percent, to set once it fills.
    bracket: Bracket = field(default_factory=dict)
    trail: Decimal | None = None
    # The position's size before the order.
    before: Decimal | None = None
    # For a close: the position's entry price, and the number of earlier attempts.
    entry: Decimal | None = None
    attempt: int = 0
    # For an order of an exit goal: how much it is to close of each trade, by id, and whether it is a limit close.
    shares: dict[int, Decimal] = field(default_factory=dict)
    rests: bool = False
    # For an entry: the market's spread in percent, and the estimated liquidation price, when it was planned.
    spread: Decimal | None = None
    liquidation_price: Decimal | None = None
    # For an entry that could not be cancelled when its hook left the position: whatever fills is closed again.
    is_unwanted: bool = False
    # For an entry at market: the exits in `bracket` that were given as a percentage, with that percentage.
    distances: dict[ExitType, Decimal] = field(default_factory=dict)


@dataclass(frozen=True)
class Order:
    """The service's record of an order, whether it was placed here or elsewhere."""

    id: int
    account_id: int
    pair: Pair
    side: Side
    # The order type.
    style: OrderType
    state: OrderStatus
    origin: OrderOrigin
    quantity: Decimal
    price: Decimal | None
    created_at: datetime
    client_id: str | None = None
    exchange_id: str | None = None
    hook_name: str | None = None
    note: str | None = None
    filled: Decimal = ZERO
    # Some exchanges give a fill's price only later: `priced` is the part of `filled` that `priced_value` covers.
    priced: Decimal = ZERO
    priced_value: Decimal = ZERO
    fee: Decimal | None = None
    fee_percent: Decimal | None = None
    reported_at: datetime | None = None
    # From this time on, the service keeps cancelling the remainder until the exchange confirms it.
    cancel_at: datetime | None = None
    # Whether a cancel was requested, as opposed to the automatic cancel of a crossing limit's remainder.
    cancel_asked: bool = False
    # Why the order was placed.
    role: OrderPurpose = OrderPurpose.TRADE
    # A stop order's trigger: the order waits until the price reaches this.
    trigger: Decimal | None = None
    # What the order is meant to do to a position.
    aim: PositionEffect | None = None
    # For a liquidation: how much of `filled` the user has been notified of. A liquidation is reported with its
    # position, not fill by fill.
    told: Decimal = ZERO
    job_id: int | None = None
    # Its job's `Job.trace`, for the log.
    trace: str | None = None
    # These three are as in OrderReport.
    coin_fee: Decimal | None = None
    spend: Decimal | None = None
    peg: Decimal | None = None
    # The trade that an exit was sent for, or else the first that the order filled into.
    trade_id: int | None = None
    # For an order of unknown outcome: when its request can no longer arrive. None if the exchange is known to have it.
    arrives_by: datetime | None = None
    # How much had filled when the fee last grew. The fee of any fill beyond that is not reported yet.
    fee_on: Decimal | None = None

    @property
    def is_exit_attempt(self) -> bool:
        """Whether the order is one of an exit goal's attempts, which is followed by another if it fails."""
        return bool(self.aim and self.aim.shares and not self.aim.rests)

    @property
    def is_entry(self) -> bool:
        return self.side is Side.BUY if self.pair.kind is MarketKind.SPOT else self.role is OrderPurpose.TRADE

    @property
    def is_due(self) -> bool:
        """Whether an update is expected at any moment: the outcome is unknown, or the order should fill at once."""
        return self.state is OrderStatus.UNKNOWN or (
            self.style in (OrderType.MARKET, OrderType.CROSSING) and self.trigger is None
        )

    @property
    def position(self) -> PositionRef | None:
        """The position that the order opens or closes, or None if it has no recorded effect on one."""
        if self.aim is None:
            return None
        side = self.side if self.is_entry else self.side.opposite
        return PositionRef(self.pair, side, self.aim.tag or self.exchange_id or "")

    @property
    def terms(self) -> tuple[Decimal | None, Decimal, Decimal | None]:
        """The price, quantity and peg, which are what an amendment can change."""
        return self.price, self.quantity, self.peg

    @property
    def remaining(self) -> Decimal:
        return max(ZERO, self.quantity - self.filled)

    @property
    def average_price(self) -> Decimal | None:
        """The average fill price, or None until every fill has a price."""
        return self.priced_value / self.priced if self.priced and self.priced == self.filled else None

    def can_become(self, state: OrderStatus) -> bool:
        return state in TRANSITIONS[self.state]

    def resembles(self, report: OrderReport) -> bool:
        """Return whether a report that carries no client id could be about this order."""
        return self._matches_full_close(report) or (
            (report.pair, report.side, report.trigger, report.peg) == (self.pair, self.side, self.trigger, self.peg)
            and (report.spend == self.spend if self.spend else report.quantity == self.quantity)
            and report.role in (OrderPurpose.TRADE, OrderPurpose.CLOSE if not self.is_entry else None)
            and (report.style is OrderType.MARKET if self.price is None else report.price == self.price)
            and (
                report.created_at is None
                or _MIN_CREATION_LAG <= report.created_at - self.created_at <= _MAX_CREATION_LAG
            )
        )

    def _matches_full_close(self, report: OrderReport) -> bool:
        """Return whether the report could be this order's market close of a whole perpetual position.

        Such a close takes its side and size from the position that it finds, so only its time can identify it.
        """
        return (
            self.pair.kind is MarketKind.PERPETUAL
            and (self.style, self.is_entry) == (OrderType.MARKET, False)
            and (report.pair, report.style, report.role) == (self.pair, OrderType.MARKET, OrderPurpose.CLOSE)
            and report.created_at is not None
            and _MIN_CREATION_LAG <= report.created_at - self.created_at <= _MAX_FULL_CLOSE_LAG
        )


def advance_order(order: Order, report: OrderReport) -> Order:
    """Return the order with a report applied, or the same object if the report changes nothing.

    Reports may repeat and arrive in any order, so fills, fees and the status never move backward.
    """
    filled = max(order.filled, report.filled)
    changes: dict[str, Any] = {"exchange_id": report.exchange_id, "filled": filled}
    # An order to close a whole position names no side, and the position may have flipped while it was in flight.
    if report.side is not order.side and report.filled and not order.filled:
        changes.update(side=report.side, aim=order.aim and replace(order.aim, before=None, entry=None))

    if report.average_price is not None and report.filled == filled > order.priced:
        changes.update(priced=report.filled, priced_value=report.filled * report.average_price)
    if report.fee is not None and report.filled and report.fee > (order.fee or ZERO):
        changes.update(fee=report.fee)
    if report.coin_fee is not None and report.coin_fee > (order.coin_fee or ZERO):
        changes.update(coin_fee=report.coin_fee)
    if changes.keys() & {"fee", "coin_fee"}:
        changes.update(fee_on=max(report.filled, order.fee_on or ZERO))
    if order.fee_percent is None:
        changes.update(fee_percent=report.fee_percent)

    stale = report.filled < order.filled or (
        order.reported_at is not None and report.updated_at is not None and report.updated_at < order.reported_at
    )
    if not stale and order.state not in _ENDED:
        price = report.price if order.price is not None and report.price is not None else order.price
        changes.update(quantity=report.quantity or order.quantity, price=price)
        if report.peg is not None:
            changes.update(peg=report.peg)

    state = OrderStatus.PART_FILLED if report.state is OrderStatus.OPEN and filled else report.state
    if order.can_become(state):
        changes.update(state=state)
    if all(getattr(order, name) == value for name, value in changes.items()):
        return order
    if not stale and report.updated_at is not None:
        changes.update(reported_at=report.updated_at)
    return replace(order, **changes)
