"""Reading and writing the JSON that exchanges use, without passing any amount through a float.

The readers raise one of `MALFORMED` for a bad value. Call them inside `parsing_reply`, which turns that into
`NoAnswer`.
"""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

from botsvc.common.clock import from_millis
from botsvc.common.text import storable
from botsvc.domain.amounts import plain
from botsvc.exchanges.errors import NoAnswer

MALFORMED = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError)

_HIGH_SURROGATE, _LOW_SURROGATE = r"\\u[dD][89abAB][0-9a-fA-F]{2}", r"\\u[dD][c-fC-F][0-9a-fA-F]{2}"
_SUSPECT_ESCAPE = re.compile(r"\\u(?:0000|[dD][89a-fA-F])")
_UNSTORABLE_ESCAPE = re.compile(
    rf"\\u0000|{_HIGH_SURROGATE}(?!{_LOW_SURROGATE})|(?<!{_HIGH_SURROGATE}){_LOW_SURROGATE}"
)


def loads(text: str | bytes) -> Any:
    """Parse JSON, reading fractional numbers as `Decimal`, and NaN and Infinity as None.

    NULs and lone surrogates become U+FFFD, because a database would refuse them along with the order that they are in.
    """
    if not isinstance(text, str):
        text = text.decode(json.detect_encoding(text), "surrogatepass")
    if not text.isascii() or "\0" in text:
        text = storable(text)
    if _SUSPECT_ESCAPE.search(text):
        # Escaped backslashes are respelled first, so that every remaining backslash starts an escape.
        text = _UNSTORABLE_ESCAPE.sub("\ufffd", text.replace("\\\\", "\\u005c"))
    return json.loads(text, parse_float=Decimal, parse_constant=lambda _: None)


def dumps(value: Any) -> str:
    """Serialise to compact JSON, writing decimals unquoted and without exponents. A list cannot hold decimals."""
    if isinstance(value, dict):
        return "{" + ",".join(f'"{name}":{dumps(each)}' for name, each in value.items()) + "}"
    return plain(value) if isinstance(value, Decimal) else json.dumps(value, separators=(",", ":"))


def amount(value: Any) -> Decimal:
    """Read a number or a numeric string as a `Decimal`, rejecting one that is not finite or is of absurd magnitude."""
    number = Decimal(str(value))
    if not number.is_finite() or (number and abs(number.adjusted()) > 40):
        raise ValueError("not an amount")
    return number


def positive(value: Any) -> Decimal | None:
    """Read an amount, and return None unless it is above zero.

    This is for fields where zero, null, an empty value and absence all mean that there is none.
    """
    return number if value and (number := amount(value)) > 0 else None


def identifier(value: Any) -> str:
    """Read an id, which is an integer or a non-empty string, as a string."""
    if isinstance(value, bool) or not isinstance(value, str | int) or value == "":
        raise ValueError("not an id")
    return str(value)


def moment(value: Any) -> datetime | None:
    """Read a time from ISO 8601 text, or from Unix time in seconds or milliseconds.

    Text with no time zone is taken as UTC. An empty value gives None.
    """
    if not value:
        return None
    if isinstance(value, str) and "-" in value:
        parsed = datetime.fromisoformat(value)
        return parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)
    number = amount(value)
    return from_millis(int(number * 1000 if number < 10**11 else number))


def rows(value: Any) -> list[Any]:
    """Return the value if it is a list, and raise otherwise.

    An object where a list belongs must not be read as an empty list.
    """
    if not isinstance(value, list):
        raise TypeError("not a list")
    return value


@contextmanager
def parsing_reply(title: str) -> Iterator[None]:
    """Turn a parsing error inside the block into `NoAnswer`, since a malformed reply leaves the outcome unknown."""
    try:
        yield
    except MALFORMED as error:
        raise NoAnswer(f"{title} sent a reply that could not be understood.") from error
