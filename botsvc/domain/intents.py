"""What a person or an alert asks for, before any exchange's rules are applied."""

from dataclasses import dataclass
from decimal import Decimal
from enum import StrEnum

from botsvc.domain.amounts import exact
from botsvc.domain.markets import MarketName


class Side(StrEnum):
    BUY = "buy"
    SELL = "sell"

    @property
    def is_entry(self) -> bool:
        """On spot a sell can only shrink a holding, so what blocks entries never blocks it."""
        return self is Side.BUY


class Measure(StrEnum):
    COINS = "coins"
    VALUE = "value"
    PERCENT = "percent"
    # "100 usdt" is coins on USDTINR and a value on BTCUSDT: the market decides.
    BY_UNIT = "by_unit"


@dataclass(frozen=True)
class Size:
    amount: Decimal
    measure: Measure
    unit: str | None = None

    def __str__(self) -> str:
        if self.measure is Measure.PERCENT:
            return f"{exact(self.amount)}%"
        if self.unit == "$":
            return f"${exact(self.amount)}"
        return f"{exact(self.amount)} {self.unit or ('worth' if self.measure is Measure.VALUE else '')}".rstrip()


@dataclass(frozen=True)
class Price:
    amount: Decimal
    unit: str | None = None


@dataclass(frozen=True)
class Intent:
    side: Side
    market: MarketName
    size: Size
    limit: Price | None = None
    account_name: str | None = None
    note: str | None = None

    def __str__(self) -> str:
        at = f" @ {exact(self.limit.amount)}" if self.limit else ""
        return f"{self.side} {self.market.letters} {self.size}{at}"
