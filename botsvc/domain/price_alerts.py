"""Price alerts. Stored as JSON: add, never rename."""

from dataclasses import dataclass, replace
from decimal import Decimal
from enum import StrEnum

from botsvc.domain.amounts import HUNDRED, exact
from botsvc.domain.markets import Pair

# A price that hovers at a level must not repeat its alert, so it has to go back this far first.
REARM_PERCENT = Decimal("0.5")


class PriceCondition(StrEnum):
    ABOVE = "above"
    BELOW = "below"
    MOVE = "move"


@dataclass(frozen=True)
class PriceAlert:
    exchange: str
    pair: Pair
    condition: PriceCondition
    # A price; or for a move, a percentage.
    level: Decimal
    repeats: bool
    # The price when it was set, or last fired.
    anchor: Decimal
    is_armed: bool = True

    def is_met(self, price: Decimal) -> bool:
        if self.condition is PriceCondition.MOVE:
            return abs(price - self.anchor) * HUNDRED >= self.level * self.anchor
        return self.is_armed and self._past(price) >= 0

    def after(self, price: Decimal) -> "PriceAlert | None":
        """None once it is used up."""
        if self.is_met(price):
            return replace(self, anchor=price, is_armed=self.condition is PriceCondition.MOVE) if self.repeats else None
        if not self.is_armed and -self._past(price) * HUNDRED >= REARM_PERCENT * self.level:
            return replace(self, is_armed=True)
        return self

    def _past(self, price: Decimal) -> Decimal:
        return price - self.level if self.condition is PriceCondition.ABOVE else self.level - price

    def __str__(self) -> str:
        if self.condition is PriceCondition.MOVE:
            return f"{self.pair.symbol} moves {exact(self.level)}%"
        return f"{self.pair.symbol} {self.condition} {exact(self.level)}"
