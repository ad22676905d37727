"""Parses the timestamps and bar intervals in alerts."""

import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from email.utils import parsedate_to_datetime

from botsvc.common.clock import from_millis
from botsvc.common.text import normalize_input
from botsvc.domain.errors import Refusal, quoted

_INTERVAL = re.compile(r"(\d{0,4})([a-zA-Z]?)")
_UNIT_SECONDS = {"": 60, "m": 60, "s": 1, "h": 3600, "d": 86400, "w": 7 * 86400, "M": 31 * 86400}


def read_time(text: str, field: str) -> datetime:
    """Parse an ISO 8601 time, an email-style date, or Unix time in seconds or milliseconds.

    A time with no zone is UTC, as TradingView writes it.
    """
    typed = normalize_input(text)
    try:
        if re.fullmatch(r"\d{9,10}(\.\d{1,9})?", typed):
            return from_millis(int(Decimal(typed) * 1000))
        if re.fullmatch(r"\d{12,13}(\.\d{1,9})?", typed):
            return from_millis(int(Decimal(typed)))
        if re.match(r"\d{4}", typed):
            iso = re.sub(r"^(\d{4})[/.](\d\d)[/.]", r"\1-\2-", typed.upper())
            moment = datetime.fromisoformat(re.sub(r" ?(UTC|GMT)$", "Z", iso))
        else:
            moment = parsedate_to_datetime(typed)
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise Refusal(
            f"The {field} {quoted(typed)} is not a time that can be read one way. "
            "Use {{timenow}}, or write it like 2026-01-31T09:15:00Z."
        ) from None


def read_interval(text: str) -> timedelta | None:
    """Parse a chart's bar length, such as 15, 4h or 1D.

    Return None for anything else, including tick and range bars, which have no fixed length.
    """
    match = _INTERVAL.fullmatch(normalize_input(text))
    if not match or not match[0]:
        return None
    unit = _UNIT_SECONDS.get(match[2]) or _UNIT_SECONDS.get(match[2].lower())
    return timedelta(seconds=int(match[1] or 1) * unit) if unit else None
