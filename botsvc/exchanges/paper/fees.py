"""Paper-trading fees, in percent of a trade's value. Every fee is charged in the quote currency."""

from decimal import Decimal

from botsvc.domain.amounts import HUNDRED, round_down

SPOT_PERCENT = Decimal("0.1")
MAKER_PERCENT = Decimal("0.025")
TAKER_PERCENT = Decimal("0.075")

# An amount of money that comes from a division is rounded to this step, so that sums stay exact.
MONEY_STEP = Decimal("0.00000001")


def fee_on(value: Decimal, percent: Decimal) -> Decimal:
    return round_down(value * percent / HUNDRED, MONEY_STEP)
