"""Orders, what exchanges report of them, and how a report moves an order on."""

from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from decimal import Decimal
from enum import StrEnum
from typing import Any

from botsvc.domain.amounts import ZERO
from botsvc.domain.markets import MarketKind, Pair, Side
from botsvc.domain.positions import Bracket, PositionRef


class OrderType(StrEnum):
    MARKET = "market"
    LIMIT = "limit"
    # A limit priced through the book in place of a market order; what is left is cancelled.
    CROSSING = "crossing"
    # An OTC order: its price follows a reference price, up to a bound.
    PEGGED = "pegged"
    # A stop or other order that was placed elsewhere.
    OTHER = "other"


class OrderOrigin(StrEnum):
    CHAT = "chat"
    ALERT = "alert"
    ELSEWHERE = "elsewhere"
    # The guard's rescue, or a stop that the service holds.
    GUARD = "guard"


class OrderPurpose(StrEnum):
    """Every role but the first can only shrink a position."""

    TRADE = "trade"
    CLOSE = "close"
    STOP_LOSS = "stop_loss"
    TAKE_PROFIT = "take_profit"
    LIQUIDATION = "liquidation"


class OrderStatus(StrEnum):
    SENDING = "sending"
    NOT_SENT = "not_sent"
    UNKNOWN = "unknown"
    # The user's word on an unknown order. The exchange's own answer still overrides it.
    PRESUMED_PLACED = "presumed_placed"
    PRESUMED_ABSENT = "presumed_absent"
    OPEN = "open"
    PART_FILLED = "part_filled"
    # Once open, and now the exchange keeps saying that there is no such order.
    MISSING = "missing"
    FILLED = "filled"
    CANCELLED = "cancelled"
    REJECTED = "rejected"
    REVERSED = "reversed"


RESTING = frozenset({OrderStatus.OPEN, OrderStatus.PART_FILLED})
LIVE = RESTING | {OrderStatus.SENDING, OrderStatus.UNKNOWN}
UNCERTAIN = frozenset({OrderStatus.UNKNOWN, OrderStatus.PRESUMED_PLACED, OrderStatus.PRESUMED_ABSENT})
_ENDED = frozenset({OrderStatus.FILLED, OrderStatus.CANCELLED, OrderStatus.REJECTED, OrderStatus.REVERSED})
_REPORTED = RESTING | _ENDED

TRANSITIONS: dict[OrderStatus, frozenset[OrderStatus]] = {
    OrderStatus.SENDING: _REPORTED | {OrderStatus.NOT_SENT, OrderStatus.UNKNOWN},
    OrderStatus.NOT_SENT: _REPORTED,
    OrderStatus.UNKNOWN: _REPORTED | {OrderStatus.PRESUMED_PLACED, OrderStatus.PRESUMED_ABSENT},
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

# When an order of ours can have been created on the exchange, counted from when it was stored.
_EARLIEST = timedelta(seconds=-5)
_LATEST = timedelta(minutes=5)
_LATEST_IF_UNLIKE = timedelta(seconds=30)


@dataclass(frozen=True)
class OrderReport:
    """An exchange's word on one order, from a reply, a stream or a poll. Amounts are totals so far."""

    exchange_id: str
    pair: Pair
    side: Side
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
    # Both by our clock.
    created_at: datetime | None = None
    updated_at: datetime | None = None
    role: OrderPurpose = OrderPurpose.TRADE
    trigger: Decimal | None = None
    # A buy's fee that came out of the coins received. It is not also in `fee`.
    coin_fee: Decimal | None = None
    # Of a market buy by value. Its quantity is zero until it has ended, and then what has filled.
    spend: Decimal | None = None
    # Of a pegged order, whose price is its bound.
    peg: Decimal | None = None


@dataclass(frozen=True)
class PositionEffect:
    """What an order of ours is to do to a position. Stored as JSON: add, never rename."""

    # The position's tag; None where it is the order's own id.
    tag: str | None
    # For an entry: what to set once it fills.
    bracket: Bracket = field(default_factory=dict)
    trail: Decimal | None = None
    # The position's size before it; on spot, the account's coins, where fees come out of them.
    before: Decimal | None = None
    # For a close: the position's entry price, and the tries that came before this one.
    entry: Decimal | None = None
    attempt: int = 0


@dataclass(frozen=True)
class Order:
    id: int
    account_id: int
    pair: Pair
    side: Side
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
    # From this time on, the service cancels what is left, until the exchange confirms it.
    cancel_at: datetime | None = None
    cancel_asked: bool = False
    role: OrderPurpose = OrderPurpose.TRADE
    # It waits until the price reaches this.
    trigger: Decimal | None = None
    aim: PositionEffect | None = None
    # Of a liquidation, which is told with its position and not fill by fill: how much has been told.
    told: Decimal = ZERO
    job_id: int | None = None
    # Its job's name in the log.
    trace: str | None = None
    coin_fee: Decimal | None = None
    spend: Decimal | None = None
    peg: Decimal | None = None

    @property
    def is_entry(self) -> bool:
        return self.side is Side.BUY if self.pair.kind is MarketKind.SPOT else self.role is OrderPurpose.TRADE

    @property
    def is_due(self) -> bool:
        """Whether news of it is expected at any moment."""
        return self.state is OrderStatus.UNKNOWN or (
            self.style in (OrderType.MARKET, OrderType.CROSSING) and self.trigger is None
        )

    @property
    def position(self) -> PositionRef | None:
        if self.aim is None:
            return None
        side = self.side if self.is_entry else self.side.opposite
        return PositionRef(self.pair, side, self.aim.tag or self.exchange_id or "")

    @property
    def terms(self) -> tuple[Decimal | None, Decimal, Decimal | None]:
        """What an amendment can change."""
        return self.price, self.quantity, self.peg

    @property
    def remaining(self) -> Decimal:
        return max(ZERO, self.quantity - self.filled)

    @property
    def average_price(self) -> Decimal | None:
        return self.priced_value / self.priced if self.priced and self.priced == self.filled else None

    def can_become(self, state: OrderStatus) -> bool:
        return state in TRANSITIONS[self.state]

    def resembles(self, report: OrderReport) -> bool:
        """Whether a report that carries no client id could be about this order."""
        return self._is_its_whole_close(report) or (
            (report.pair, report.side, report.trigger, report.peg) == (self.pair, self.side, self.trigger, self.peg)
            and (report.spend == self.spend if self.spend else report.quantity == self.quantity)
            and report.role in (OrderPurpose.TRADE, OrderPurpose.CLOSE if not self.is_entry else None)
            and (report.style is OrderType.MARKET if self.price is None else report.price == self.price)
            and (report.created_at is None or _EARLIEST <= report.created_at - self.created_at <= _LATEST)
        )

    def _is_its_whole_close(self, report: OrderReport) -> bool:
        """A close at market takes the side and size of what it finds, so only its time can tell."""
        return (
            self.pair.kind is MarketKind.PERPETUAL
            and (self.style, self.is_entry) == (OrderType.MARKET, False)
            and (report.pair, report.style, report.role) == (self.pair, OrderType.MARKET, OrderPurpose.CLOSE)
            and report.created_at is not None
            and _EARLIEST <= report.created_at - self.created_at <= _LATEST_IF_UNLIKE
        )


def advance_order(order: Order, report: OrderReport) -> Order:
    """The order after a report. Reports may repeat and come in any order: nothing here moves backward."""
    filled = max(order.filled, report.filled)
    news: dict[str, Any] = {"exchange_id": report.exchange_id, "filled": filled}
    # An order to close a whole position names no side, and the position may have flipped while it was on its way.
    if report.side is not order.side and report.filled and not order.filled:
        news.update(side=report.side, aim=order.aim and PositionEffect(order.aim.tag, attempt=order.aim.attempt))

    if report.average_price is not None and report.filled == filled > order.priced:
        news.update(priced=report.filled, priced_value=report.filled * report.average_price)
    if report.fee is not None and report.filled and report.fee > (order.fee or ZERO):
        news.update(fee=report.fee)
    if report.coin_fee is not None and report.coin_fee > (order.coin_fee or ZERO):
        news.update(coin_fee=report.coin_fee)
    if order.fee_percent is None:
        news.update(fee_percent=report.fee_percent)

    stale = report.filled < order.filled or (
        order.reported_at is not None and report.updated_at is not None and report.updated_at < order.reported_at
    )
    if not stale and order.state not in _ENDED:
        price = report.price if order.price is not None and report.price is not None else order.price
        news.update(quantity=report.quantity or order.quantity, price=price)
        if report.peg is not None:
            news.update(peg=report.peg)

    state = OrderStatus.PART_FILLED if report.state is OrderStatus.OPEN and filled else report.state
    if order.can_become(state):
        news.update(state=state)
    if all(getattr(order, name) == value for name, value in news.items()):
        return order
    if not stale and report.updated_at is not None:
        news.update(reported_at=report.updated_at)
    return replace(order, **news)
