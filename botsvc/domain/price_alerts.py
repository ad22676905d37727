"""Price alerts, and the rules by which they fire and re-arm.

These classes are stored as JSON, so fields may be added but never renamed.
"""

from dataclasses import dataclass, replace
from decimal import Decimal
from enum import StrEnum

from botsvc.domain.amounts import HUNDRED, exact
from botsvc.domain.markets import Pair

# The price must move back this far before an alert re-arms, so that hovering at the level does not repeat it.
REARM_PERCENT = Decimal("0.5")


class PriceCondition(StrEnum):
    """What fires a price alert: a price above or below a level, or a percentage move either way."""

    ABOVE = "above"
    BELOW = "below"
    MOVE = "move"


@dataclass(frozen=True)
class PriceAlert:
    """A request to be notified when a market's price meets a condition."""

    exchange: str
    pair: Pair
    condition: PriceCondition
    # A price, or a percentage for MOVE.
    level: Decimal
    repeats: bool
    # The price when the alert was set or last fired, from which a move is measured.
    anchor: Decimal
    is_armed: bool = True

    def is_met(self, price: Decimal) -> bool:
        if self.condition is PriceCondition.MOVE:
            return abs(price - self.anchor) * HUNDRED >= self.level * self.anchor
        return self.is_armed and self._distance_past_level(price) >= 0

    def after(self, price: Decimal) -> "PriceAlert | None":
        """Return the alert's state after a new price, or None if it has fired and does not repeat."""
        if self.is_met(price):
            return replace(self, anchor=price, is_armed=self.condition is PriceCondition.MOVE) if self.repeats else None
        if not self.is_armed and -self._distance_past_level(price) * HUNDRED >= REARM_PERCENT * self.level:
            return replace(self, is_armed=True)
        return self

    def _distance_past_level(self, price: Decimal) -> Decimal:
        return price - self.level if self.condition is PriceCondition.ABOVE else self.level - price

    def __str__(self) -> str:
        if self.condition is PriceCondition.MOVE:
            return f"{self.pair.symbol} moves {exact(self.level)}%"
        return f"{self.pair.symbol} {self.condition} {exact(self.level)}"
