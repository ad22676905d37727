"""Order intents: what a user or an alert asks for, before any exchange's rules are applied."""

from dataclasses import dataclass, field
from decimal import Decimal
from enum import StrEnum

from botsvc.domain.amounts import exact
from botsvc.domain.markets import MarketKind, MarketName, Pair, Side


class MarginMode(StrEnum):
    """Whether a position has its own margin, or shares the account's with other positions."""

    ISOLATED = "isolated"
    CROSS = "cross"


class TimeInForce(StrEnum):
    """The time in force of a limit order that is not good-till-cancelled."""

    IOC = "ioc"
    FOK = "fok"
    POST_ONLY = "post"

    @property
    def words(self) -> str:
        """The name to display."""
        return {"ioc": "immediate-or-cancel", "fok": "fill-or-kill", "post": "post-only"}[self]


class ExitType(StrEnum):
    """The kind of exit: a stop-loss or a take-profit."""

    STOP_LOSS = "stop_loss"
    TAKE_PROFIT = "take_profit"

    @property
    def words(self) -> str:
        """The name to display."""
        return self.value.replace("_", "-")

    def is_reached(self, side: Side, trigger: Decimal, price: Decimal) -> bool:
        """Return whether `price` has reached this exit's `trigger`, for a position on `side`."""
        gain = side.sign * (price - trigger)
        return gain <= 0 if self is ExitType.STOP_LOSS else gain >= 0


class SizeUnit(StrEnum):
    """What a size's amount measures."""

    COINS = "coins"
    # A value in the quote currency.
    VALUE = "value"
    # A percentage of the free balance.
    PERCENT = "percent"
    # Coins or a value, depending on the market: "100 usdt" is coins on USDTINR and a value on BTCUSDT.
    BY_UNIT = "by_unit"
    # The value that is lost if the stop-loss is hit.
    RISK = "risk"
    # A percentage of the open position.
    OF_POSITION = "of_position"
    # A percentage of the total balance, free or not.
    OF_TOTAL = "of_total"

    @property
    def is_share(self) -> bool:
        """Whether the amount is a percentage."""
        return self in (SizeUnit.PERCENT, SizeUnit.OF_POSITION, SizeUnit.OF_TOTAL)


@dataclass(frozen=True)
class Size:
    """An order size as it was requested, before it is converted to coins."""

    amount: Decimal
    # What `amount` measures.
    measure: SizeUnit
    # The asset or currency sign that was typed beside the amount, such as "USDT" or "$".
    unit: str | None = None

    def __str__(self) -> str:
        if self.measure.is_share:
            return f"{exact(self.amount)}%"
        if self.measure is SizeUnit.RISK:
            return f"a risk of {exact(self.amount)}"
        if self.unit == "$":
            return f"${exact(self.amount)}"
        return f"{exact(self.amount)} {self.unit or ('worth' if self.measure is SizeUnit.VALUE else '')}".rstrip()


@dataclass(frozen=True)
class Price:
    """A price, with the currency or currency sign that was typed beside it, if any."""

    amount: Decimal
    unit: str | None = None


@dataclass(frozen=True)
class ExitLevel:
    """Where an exit is set: at a price, or at a percentage or a price offset from the entry."""

    amount: Decimal
    is_percent: bool
    is_offset: bool = False

    def price(self, exit_: ExitType, side: Side, entry: Decimal) -> Decimal:
        """Return the exit's trigger price for a position on `side` that was entered at `entry`."""
        away = side.sign * (-1 if exit_ is ExitType.STOP_LOSS else 1)
        if self.is_percent:
            return entry * (1 + away * self.amount / 100)
        return entry + away * self.amount if self.is_offset else self.amount

    def __str__(self) -> str:
        return exact(self.amount) + "%" * self.is_percent


@dataclass(frozen=True)
class Ladder:
    """A request to split an order into evenly spaced limit orders, from the intent's limit to `end`."""

    end: Price
    # The number of orders.
    rungs: int


@dataclass(frozen=True)
class OrderIntent:
    """An order as it was requested, with its market not yet looked up and its amounts not yet rounded."""

    side: Side
    market: MarketName
    size: Size
    limit: Price | None = None
    account_name: str | None = None
    # For leveraged markets only: a stop order's trigger, the leverage, the margin mode and the margin currency.
    trigger: Price | None = None
    leverage: Decimal | None = None
    mode: MarginMode | None = None
    currency: str | None = None
    # The stop-loss and take-profit that were requested.
    levels: dict[ExitType, ExitLevel] = field(default_factory=dict)
    # The distance of a trailing stop, in percent.
    trail: Decimal | None = None
    time_in_force: TimeInForce | None = None
    # For an OTC order: the percentage above the reference price. `limit` is then the worst acceptable price.
    peg: Decimal | None = None
    ladder: Ladder | None = None

    @property
    def exits(self) -> dict[ExitType, ExitLevel]:
        """The exits to set. Without a stop-loss level, a trailing stop starts as a stop-loss at its distance."""
        return {ExitType.STOP_LOSS: ExitLevel(self.trail, is_percent=True)} | self.levels if self.trail else self.levels

    @property
    def is_entry(self) -> bool:
        """Whether the order may add risk.

        A spot sell can only shrink a holding, so the checks that block entries never block it.
        """
        return self.market.kind is not MarketKind.SPOT or self.side is Side.BUY

    def __str__(self) -> str:
        at = f" @ {exact(self.limit.amount)}" if self.limit else ""
        at += f"..{exact(self.ladder.end.amount)} x{self.ladder.rungs}" if self.ladder else ""
        return f"{self.market.kind.verb(self.side)} {self.market.letters} {self.size}{at}"


@dataclass(frozen=True)
class PositionSelector:
    """Identifies a position by the service's id for it, or by its market and optionally its side."""

    position_id: int | None = None
    market: MarketName | None = None
    side: Side | None = None

    def picks(self, pair: Pair, side: Side) -> bool:
        """Return whether a position matches the market and the side. `position_id` is not checked."""
        return (self.market is None or self.market.covers(pair)) and self.side in (None, side)
