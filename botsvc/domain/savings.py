"""Savings, which are the spot coins that belong to no trade, and the check of trades and savings against a balance."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal

from botsvc.domain.amounts import ZERO
from botsvc.domain.trades import Trade, total_quantity

# The highest plausible fee rate, where the fee is deducted from the coins and not reported.
MAX_FEE_RATE = Decimal("0.01")
# The rate that is assumed when the balance cannot show the fee, because it has also changed for other reasons.
_ASSUMED_FEE_RATE = Decimal("0.002")


@dataclass(frozen=True)
class Savings:
    """How much of each coin an account holds outside its trades. The service never sells these by itself.

    It is stored as JSON, so fields may be added but never renamed.
    """

    # None for a coin whose balance could not be split into trades and savings yet.
    coins: dict[str, Decimal | None] = field(default_factory=dict)
    # Whether all balances have been read once. A coin that is not listed then has no savings.
    is_complete: bool = False

    def of(self, coin: str) -> Decimal | None:
        return self.coins.get(coin, ZERO if self.is_complete else None)

    def plus(self, coin: str, quantity: Decimal) -> "Savings":
        """Return the savings with a quantity added, or taken if it is negative. Unknown savings stay unknown."""
        before = self.of(coin)
        return self if before is None else replace(self, coins=self.coins | {coin: max(ZERO, before + quantity)})


def missing_coins(trades: Sequence[Trade], savings: Decimal | None, balance: Decimal) -> Decimal:
    """Return how far a coin's balance is below its trades and savings together. A surplus is negative."""
    return total_quantity(trades) + (savings or ZERO) - balance


def unreported_fee_rate(trades: Sequence[Trade], savings: Decimal | None, balance: Decimal) -> Decimal:
    """Return the share of the latest buys that went on fees, as far as the balance shows it."""
    bought, missing = sum((trade.unknown_fee_on for trade in trades), ZERO), missing_coins(trades, savings, balance)
    if not bought:
        return ZERO
    return missing / bought if savings is not None and ZERO <= missing <= bought * MAX_FEE_RATE else _ASSUMED_FEE_RATE
