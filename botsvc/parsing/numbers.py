"""Parses numbers, sizes and prices as people type them.

Wherever a function takes `what`, it is the name by which a refusal refers to the value.
"""

import re
from decimal import Context, Decimal

from botsvc.common.text import normalize_input
from botsvc.domain.amounts import HUNDRED, plain
from botsvc.domain.errors import AmbiguousInput, Refusal, quoted
from botsvc.domain.intents import ExitLevel, Price, Size, SizeUnit

_MAX_LENGTH = 60
_TWELVE_DIGITS = Context(prec=12)
_MIN_NUMBER, _MAX_NUMBER = Decimal("1e-18"), Decimal("1e15")

_NUMBER = re.compile(r"(?P<sign>[+-]?)(?P<digits>[\d.,][\d.,'’_ ]*?)(?:e(?P<exponent>[+-]?\d+)|(?P<thousands>k))?")
_WITH_UNIT = re.compile(
    r"(?P<before>[$₹]|rs\.?|inr)? ?(?P<number>[+-]?[\d.,][\d.,'’_ ]*?(?:e[+-]?\d+|k)?)"
    r"(?: ?(?P<mark>[$₹%])| (?P<spaced>\d*[a-z][a-z\d]*)|(?P<joined>[a-z]{2,}))?"
)
_UNITS = {"₹": "INR", "rs": "INR", "rs.": "INR"}


def _grouping_pattern(separators: str) -> re.Pattern[str]:
    """Return a pattern for whole numbers that are grouped in threes, or in the Indian way: 1,00,000."""
    mark = f"[{separators}]"
    return re.compile(rf"(?!0)(?:\d{{1,3}}(?:{mark}\d{{3}})+|\d{{1,2}}(?:{mark}\d{{2}})+{mark}\d{{3}})")


# Each decimal mark, with the group separators that can stand beside it.
_CONVENTIONS = ((".", _grouping_pattern(",'’_ ")), (",", _grouping_pattern(".'’_ ")))


def read_number(text: str, what: str) -> Decimal:
    """Parse a positive number, with optional digit grouping, a decimal point or comma, and an exponent or `k`.

    Raise AmbiguousInput if it can be read in two ways, as `1,500` can.
    """
    typed = normalize_input(text)
    match = _NUMBER.fullmatch(typed.lower()) if len(typed) <= _MAX_LENGTH else None
    spellings = _interpretations(match["digits"].strip()) if match else []
    if not match or not spellings:
        raise Refusal(f"The {what} {quoted(typed)} is not a number. Write it like 0.01 or 64250.5.")
    if len(match["exponent"] or "") > 4:
        raise Refusal(f"The {what} {quoted(typed)} is out of range.")
    exponent = 3 if match["thousands"] else int(match["exponent"] or 0)
    values = [Decimal(f"{spelling}e{exponent}") for spelling in spellings]
    if match["sign"] == "-" or not values[0]:
        raise Refusal(f"The {what} must be above zero, not {quoted(typed)}.")
    if not _MIN_NUMBER <= values[0] <= _MAX_NUMBER:
        raise Refusal(f"The {what} {quoted(typed)} is out of range.")
    if len(values) > 1:
        first, second = map(plain, values)
        raise AmbiguousInput(
            f"The {what} {quoted(typed)} could be {first} or {second}. Write which.", typed, (first, second)
        )
    return values[0]


def read_signed(text: str, what: str) -> Decimal:
    """Parse a number that may be zero or negative, such as a strategy's position.

    Floating-point noise is removed by rounding to twelve significant digits, and by reading values such as 1e-13 as
    zero.
    """
    typed = normalize_input(text)
    digits = typed[1:] if typed[:1] in "+-" else typed
    if re.fullmatch(r"0*+[.,]?0*+|\d\.?\d{0,20}e-(1[3-9]|[2-9]\d)", digits, re.IGNORECASE) and digits.strip(".,"):
        return Decimal(0)
    amount = _TWELVE_DIGITS.plus(read_number(digits, what))
    return -amount if typed.startswith("-") else amount


def read_trail(text: str) -> Decimal:
    """Parse a trailing stop's distance, which must be a percentage below 100."""
    percent = read_level(text, "trailing stop")
    if not percent.is_percent or percent.amount >= HUNDRED:
        raise Refusal(f"The trailing stop {quoted(normalize_input(text))} must be a percentage below 100, such as 2%.")
    return percent.amount


def _interpretations(digits: str) -> list[str]:
    """Return each way to read the digits, written with a decimal point and no grouping."""
    # One point is always a decimal point: it is what TradingView and the exchanges write.
    if re.fullmatch(r"\d+\.?\d*|\.\d+", digits):
        return [digits]
    spellings = []
    for decimal_mark, grouped in _CONVENTIONS:
        whole, _, fraction = digits.partition(decimal_mark)
        whole_fits = whole.isdecimal() or grouped.fullmatch(whole) or (not whole and fraction)
        if whole_fits and (fraction.isdecimal() or whole == digits):
            spellings.append(re.sub(r"\D", "", whole) + "." + fraction)
    return list(dict.fromkeys(spellings))


def read_size(text: str, what: str = "size") -> Size:
    """Parse a size such as `0.01`, `0.01 btc`, `100 usdt`, `$100`, `₹5000`, `25%` or `all`."""
    if normalize_input(text).lower() == "all":
        return Size(HUNDRED, SizeUnit.PERCENT)
    amount, unit, is_currency_sign = _split_unit(text, what)
    if unit == "%":
        return percentage(amount, what)
    if unit is None:
        return Size(amount, SizeUnit.COINS)
    return Size(amount, SizeUnit.VALUE if is_currency_sign else SizeUnit.BY_UNIT, unit)


def percentage(amount: Decimal, what: str) -> Size:
    """Return a size that is a percentage of the free balance, and refuse one above 100."""
    if amount > HUNDRED:
        raise Refusal(f"The {what} is a share of what is free, so it cannot be {plain(amount)}%.")
    return Size(amount, SizeUnit.PERCENT)


def read_price(text: str, what: str = "price") -> Price:
    """Parse a price with an optional currency."""
    amount, unit, _ = _split_unit(text, what)
    if unit == "%":
        raise Refusal(f"The {what} must be a price, not a percentage.")
    return Price(amount, unit)


def read_level(text: str, what: str) -> ExitLevel:
    """Parse an exit level: a price, or a distance such as `2%`.

    A stop's distance is always on the losing side, and a take-profit's on the winning side. A sign that suggests
    otherwise is refused. The level is a take-profit's if `what` contains "profit".
    """
    typed = normalize_input(text)
    if typed.endswith("%") and typed.startswith("-" if "profit" in what else "+"):
        raise Refusal(f"The {what} {quoted(typed)} could be on either side of the entry. Give it as a price.")
    amount, unit, _ = _split_unit(typed.lstrip("+-") if typed.endswith("%") else typed, what)
    if unit not in (None, "%", "$", "USDT", "INR"):
        raise Refusal(f"Give the {what} as a plain price or a percentage, not in {unit}.")
    return ExitLevel(amount, is_percent=unit == "%")


def _split_unit(text: str, what: str) -> tuple[Decimal, str | None, bool]:
    """Return the amount, its unit if any, and whether the unit was a prefix or a sign such as `$`."""
    typed = normalize_input(text)
    match = _WITH_UNIT.fullmatch(typed.lower()) if len(typed) <= _MAX_LENGTH else None
    if match is None:
        return read_number(typed, what), None, False
    number, joined = match["number"].strip(), match["joined"]
    if joined and joined.startswith("k"):
        raise Refusal(f"The {what} {quoted(typed)} could be in thousands or not. Put a space before the unit.")
    after = match["mark"] or match["spaced"] or joined
    units = {_UNITS.get(unit, unit.upper()) for unit in (match["before"], after) if unit}
    if len(units) > 1:
        raise Refusal(f"The {what} {quoted(typed)} has two units. Keep one.")
    return read_number(number, what), next(iter(units), None), bool(match["before"] or match["mark"])
