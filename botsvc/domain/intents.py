"""What a person or an alert asks for, before any exchange's rules are applied."""

from dataclasses import dataclass, field
from decimal import Decimal
from enum import StrEnum

from botsvc.domain.amounts import exact
from botsvc.domain.markets import MarketKind, MarketName, Pair, Side


class MarginMode(StrEnum):
    ISOLATED = "isolated"
    CROSS = "cross"


class TimeInForce(StrEnum):
    """For a limit order that is not simply good until it is cancelled."""

    IOC = "ioc"
    FOK = "fok"
    POST_ONLY = "post"

    @property
    def words(self) -> str:
        return {"ioc": "immediate-or-cancel", "fok": "fill-or-kill", "post": "post-only"}[self]


class ExitType(StrEnum):
    STOP_LOSS = "stop_loss"
    TAKE_PROFIT = "take_profit"

    @property
    def words(self) -> str:
        return self.value.replace("_", "-")

    def is_reached(self, side: Side, trigger: Decimal, price: Decimal) -> bool:
        gain = side.sign * (price - trigger)
        return gain <= 0 if self is ExitType.STOP_LOSS else gain >= 0


class SizeUnit(StrEnum):
    COINS = "coins"
    VALUE = "value"
    PERCENT = "percent"
    # "100 usdt" is coins on USDTINR and a value on BTCUSDT: the market decides.
    BY_UNIT = "by_unit"
    # The value to lose at the stop.
    RISK = "risk"
    # Shares of the open position, and of the whole holding, free or not.
    OF_POSITION = "of_position"
    OF_TOTAL = "of_total"

    @property
    def is_share(self) -> bool:
        return self in (SizeUnit.PERCENT, SizeUnit.OF_POSITION, SizeUnit.OF_TOTAL)


@dataclass(frozen=True)
class Size:
    amount: Decimal
    measure: SizeUnit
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
    amount: Decimal
    unit: str | None = None


@dataclass(frozen=True)
class ExitLevel:
    """A price, or a distance from the entry."""

    amount: Decimal
    is_percent: bool
    is_offset: bool = False

    def price(self, exit_: ExitType, side: Side, entry: Decimal) -> Decimal:
        away = side.sign * (-1 if exit_ is ExitType.STOP_LOSS else 1)
        if self.is_percent:
            return entry * (1 + away * self.amount / 100)
        return entry + away * self.amount if self.is_offset else self.amount

    def __str__(self) -> str:
        return exact(self.amount) + "%" * self.is_percent


@dataclass(frozen=True)
class Ladder:
    """It starts at the intent's limit."""

    end: Price
    rungs: int


@dataclass(frozen=True)
class OrderIntent:
    side: Side
    market: MarketName
    size: Size
    limit: Price | None = None
    account_name: str | None = None
    # These four are for leveraged markets only.
    trigger: Price | None = None
    leverage: Decimal | None = None
    mode: MarginMode | None = None
    currency: str | None = None
    levels: dict[ExitType, ExitLevel] = field(default_factory=dict)
    # The distance, in percent, at which the stop-loss follows the price.
    trail: Decimal | None = None
    time_in_force: TimeInForce | None = None
    # For an OTC order: percent above the reference price. The limit is then its bound.
    peg: Decimal | None = None
    ladder: Ladder | None = None

    @property
    def exits(self) -> dict[ExitType, ExitLevel]:
        """A trailing stop begins as a stop-loss at its distance."""
        return {ExitType.STOP_LOSS: ExitLevel(self.trail, is_percent=True)} | self.levels if self.trail else self.levels

    @property
    def is_entry(self) -> bool:
        """On spot a sell can only shrink a holding, so what blocks entries never blocks it."""
        return self.market.kind is not MarketKind.SPOT or self.side is Side.BUY

    def __str__(self) -> str:
        at = f" @ {exact(self.limit.amount)}" if self.limit else ""
        at += f"..{exact(self.ladder.end.amount)} x{self.ladder.rungs}" if self.ladder else ""
        return f"{self.market.kind.verb(self.side)} {self.market.letters} {self.size}{at}"


@dataclass(frozen=True)
class PositionSelector:
    """Which position is meant: by our number, or by its market and perhaps its side."""

    position_id: int | None = None
    market: MarketName | None = None
    side: Side | None = None

    def picks(self, pair: Pair, side: Side) -> bool:
        return (self.market is None or self.market.covers(pair)) and self.side in (None, side)
