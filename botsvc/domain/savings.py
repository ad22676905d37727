"""Savings, which are the spot coins that belong to no trade, and the check of trades and savings against a balance."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from decimal import Decimal

from botsvc.domain.amounts import ZERO, round_down, round_up
from botsvc.domain.trades import Trade, bought_with_unknown_fee, total_quantity

# The highest plausible fee rate, where the fee is deducted from the coins and not reported.
MAX_FEE_RATE = Decimal("0.01")
# The precision of a fee in coins that we work out ourselves.
FEE_STEP = Decimal("1e-12")
# The rate that is assumed when the balance cannot show the fee, because it has also changed for other reasons.
_ASSUMED_FEE_RATE = Decimal("0.002")
# Fee rates are taken to be multiples of the step. A difference below the noise is the exchange's rounding.
_RATE_STEP, _RATE_NOISE = Decimal("0.00025"), Decimal("0.00001")
# A fill can be reported this long after the balance has shown it.
_REPORT_LAG = timedelta(minutes=10)
# Allows for a clock that was set between a count and a report.
_CLOCK_TOLERANCE = timedelta(minutes=2)


@dataclass(frozen=True)
class Correction:
    """How much recent counts have changed a coin's savings with no fill to explain it, and when last."""

    quantity: Decimal
    at: datetime


@dataclass(frozen=True)
class Savings:
    """How much of each coin an account holds outside its trades. The service never sells these by itself.

    It is stored as JSON, so fields may be added but never renamed.
    """

    # None for a coin whose balance could not be split into trades and savings yet.
    coins: dict[str, Decimal | None] = field(default_factory=dict)
    # Whether all balances have been read once. A coin that is not listed then has no savings.
    is_complete: bool = False
    corrections: dict[str, Correction] = field(default_factory=dict)
    # The coins for which a fee was estimated since their last count. Their balance cannot show the next fee.
    estimated: tuple[str, ...] = ()

    def of(self, coin: str) -> Decimal | None:
        return self.coins.get(coin, ZERO if self.is_complete else None)

    def plus(self, coin: str, quantity: Decimal) -> "Savings":
        """Return the savings with a quantity added, or taken if it is negative. Unknown savings stay unknown."""
        before = self.of(coin)
        return self if before is None else replace(self, coins=self.coins | {coin: max(ZERO, before + quantity)})

    def counted(self, coin: str, quantity: Decimal | None, now: datetime, fee_on: Decimal = ZERO) -> "Savings":
        """Return the savings with a coin's quantity as a balance has shown it, and remember the difference.

        `fee_on` is the quantity bought whose fee was worked out from the same balance. What a fee that was taken too
        high adds to the savings is not remembered, since undoing it would make the next fee look too low.
        """
        before, corrections = self.of(coin), self.corrections
        if before is not None and quantity is not None and not 0 <= quantity - before <= fee_on * _ASSUMED_FEE_RATE:
            earlier = corrections.get(coin)
            so_far = earlier.quantity if earlier and now - earlier.at < _REPORT_LAG else ZERO
            corrections = corrections | {coin: Correction(so_far + quantity - before, now)}
        return replace(self, coins=self.coins | {coin: quantity}, corrections=corrections)

    def before_late_fill(self, coin: str, filled_at: datetime) -> "Savings":
        """Undo the corrections that may already include a fill, so that it is not counted twice.

        The next count makes again any that had another cause, such as a deposit.
        """
        correction = self.corrections.get(coin)
        if correction is None or filled_at > correction.at + _CLOCK_TOLERANCE:
            return self
        others = {name: each for name, each in self.corrections.items() if name != coin}
        return replace(self.plus(coin, -correction.quantity), corrections=others)


def missing_coins(trades: Sequence[Trade], savings: Decimal | None, balance: Decimal) -> Decimal:
    """Return how far a coin's balance is below its trades and savings together. A surplus is negative."""
    return total_quantity(trades) + (savings or ZERO) - balance


def unreported_fee_rate(trades: Sequence[Trade], savings: Decimal | None, balance: Decimal) -> Decimal:
    """Return the share of the latest buys that went on fees, as far as the balance shows it."""
    bought, missing = bought_with_unknown_fee(trades), missing_coins(trades, savings, balance)
    if not bought:
        return ZERO
    if savings is None or not ZERO <= missing <= bought * MAX_FEE_RATE:
        return _ASSUMED_FEE_RATE
    # Rounded up, because other orders' fees blur the figure, and too low a rate would let an exit sell savings.
    return round_up(round_down(missing / bought, _RATE_NOISE), _RATE_STEP)
