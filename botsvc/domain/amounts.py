"""Rounding and formatting of decimal amounts."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

ZERO = Decimal(0)
CENT = Decimal("0.01")
ONE = Decimal(1)
HUNDRED = Decimal(100)

# The default precision of 28 digits could round a long amount up before it is rounded down.
_HIGH_PRECISION = Context(prec=100)


def round_down(amount: Decimal, step: Decimal) -> Decimal:
    """Round down to a multiple of `step`."""
    return _HIGH_PRECISION.multiply(_HIGH_PRECISION.divide(amount, step).to_integral_value(ROUND_FLOOR), step)


def round_up(amount: Decimal, step: Decimal) -> Decimal:
    """Round up to a multiple of `step`."""
    return _HIGH_PRECISION.multiply(_HIGH_PRECISION.divide(amount, step).to_integral_value(ROUND_CEILING), step)


def plain(amount: Decimal) -> str:
    """Format an amount exactly, for an API or a database: no exponent, grouping or trailing zeros."""
    return format(amount.normalize(_HIGH_PRECISION), "f") if amount else "0"


def exact(amount: Decimal) -> str:
    """Format an amount exactly, for display, with thousands separators."""
    return format(amount.normalize(_HIGH_PRECISION), ",f") if amount else "0"


def approximate(amount: Decimal, digits: int = 6) -> str:
    """Format a computed amount for display, to `digits` significant digits but at least two decimals."""
    places = max(2, digits - 1 - amount.adjusted()) if amount else 2
    whole, _, fraction = format(amount, f",.{places}f").partition(".")
    return f"{whole}.{fraction.rstrip('0').ljust(2, '0')}"


def money(amount: Decimal) -> str:
    """Format a value or a fee for display.

    Small amounts keep three significant digits, since the currency may be BTC.
    """
    return approximate(amount, digits=3)


def signed_money(amount: Decimal) -> str:
    """Format like `money`, with a plus or minus sign unless the amount is zero."""
    return ("+" if amount > 0 else "−" if amount < 0 else "") + money(abs(amount))


def duration(seconds: float) -> str:
    """Format a duration in the largest unit of which it holds at least two, such as "90 minutes"."""
    for unit, length in (("day", 86400), ("hour", 3600), ("minute", 60)):
        if seconds >= 2 * length:
            return f"{int(seconds // length)} {unit}s"
    return "1 second" if seconds == 1 else f"{round(seconds, 1) if seconds < 10 else int(seconds):g} seconds"
