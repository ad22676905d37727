"""JSON and its values as exchanges write them. No amount passes through a float."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

from botsvc.common.clock import from_millis
from botsvc.domain.amounts import plain
from botsvc.exchanges.errors import NoAnswer

MALFORMED = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError)


def loads(text: str | bytes) -> Any:
    return json.loads(text, parse_float=Decimal, parse_constant=lambda _: None)


def dumps(value: Any) -> str:
    """With decimals unquoted and without exponents."""
    if isinstance(value, dict):
        return "{" + ",".join(f'"{name}":{dumps(each)}' for name, each in value.items()) + "}"
    return plain(value) if isinstance(value, Decimal) else json.dumps(value, separators=(",", ":"))


def amount(value: Any) -> Decimal:
    number = Decimal(str(value))
    if not number.is_finite() or (number and abs(number.adjusted()) > 40):
        raise ValueError("not an amount")
    return number


def positive(value: Any) -> Decimal | None:
    """For fields where zero, null, an empty value and absence all mean "none"."""
    return number if value and (number := amount(value)) > 0 else None


def identifier(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or value == "":
        raise ValueError("not an id")
    return str(value)


def moment(value: Any) -> datetime | None:
    """ISO text, or Unix time in seconds or milliseconds."""
    if not value:
        return None
    if isinstance(value, str) and "-" in value:
        parsed = datetime.fromisoformat(value)
        return parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)
    number = amount(value)
    return from_millis(int(number * 1000 if number < 10**11 else number))


def rows(value: Any) -> list[Any]:
    """An object where a list belongs must not be read as an empty list."""
    if not isinstance(value, list):
        raise TypeError("not a list")
    return value


@contextmanager
def parsing_reply(title: str) -> Iterator[None]:
    """A reply of the wrong shape is no answer."""
    try:
        yield
    except MALFORMED as error:
        raise NoAnswer(f"{title} sent a reply that could not be understood.") from error
