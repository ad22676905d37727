"""Realised profit and loss, by the average-cost method.

Amounts are in the market's quote currency. `Pnl` is stored as JSON, so fields may be added but never renamed.
"""

from dataclasses import dataclass, replace
from decimal import Decimal

from botsvc.domain.amounts import ZERO


@dataclass(frozen=True)
class Pnl:
    """A realised result: the trading gain, fees and funding, and what is missing from them."""

    gain: Decimal = ZERO
    fees: Decimal = ZERO
    funding: Decimal = ZERO
    # The coins that were sold or closed with no known cost, and so are left out of `gain`.
    uncosted: Decimal = ZERO
    # The number of orders whose fee the exchange has not reported. Negative when a fee arrives late.
    unknown_fees: int = 0

    @property
    def net(self) -> Decimal:
        return self.gain - self.fees + self.funding

    def __add__(self, other: "Pnl") -> "Pnl":
        return Pnl(
            self.gain + other.gain,
            self.fees + other.fees,
            self.funding + other.funding,
            self.uncosted + other.uncosted,
            self.unknown_fees + other.unknown_fees,
        )

    def at_rate(self, rate: Decimal) -> "Pnl":
        """Return the result converted to another currency."""
        return replace(self, gain=self.gain * rate, fees=self.fees * rate, funding=self.funding * rate)
