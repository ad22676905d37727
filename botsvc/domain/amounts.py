"""Decimal arithmetic and spelling."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

ZERO = Decimal(0)
CENT = Decimal("0.01")
ONE = Decimal(1)
HUNDRED = Decimal(100)

# The default 28 digits could round a long amount up before it is rounded down.
_WIDE = Context(prec=100)


def round_down(amount: Decimal, step: Decimal) -> Decimal:
    return _WIDE.multiply(_WIDE.divide(amount, step).to_integral_value(ROUND_FLOOR), step)


def round_up(amount: Decimal, step: Decimal) -> Decimal:
    return _WIDE.multiply(_WIDE.divide(amount, step).to_integral_value(ROUND_CEILING), step)


def plain(amount: Decimal) -> str:
    """Exact, with no exponent, grouping or trailing zeros: the form for wires and databases."""
    return format(amount.normalize(_WIDE), "f") if amount else "0"


def exact(amount: Decimal) -> str:
    """Exact, grouped for reading."""
    return format(amount.normalize(_WIDE), ",f") if amount else "0"


def approximate(amount: Decimal, digits: int = 6) -> str:
    """A computed figure for reading: `digits` significant digits, but never fewer than two decimals."""
    places = max(2, digits - 1 - amount.adjusted()) if amount else 2
    whole, _, fraction = format(amount, f",.{places}f").partition(".")
    return f"{whole}.{fraction.rstrip('0').ljust(2, '0')}"


def money(amount: Decimal) -> str:
    """A value or a fee for reading. Small ones keep their digits, since the currency may be BTC."""
    return approximate(amount, digits=3)


def signed_money(amount: Decimal) -> str:
    return ("+" if amount > 0 else "−" if amount < 0 else "") + money(abs(amount))


def duration(seconds: float) -> str:
    for unit, length in (("day", 86400), ("hour", 3600), ("minute", 60)):
        if seconds >= 2 * length:
            return f"{int(seconds // length)} {unit}s"
    return "1 second" if seconds == 1 else f"{round(seconds, 1) if seconds < 10 else int(seconds):g} seconds"
