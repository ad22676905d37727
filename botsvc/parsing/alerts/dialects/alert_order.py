"""The result that every dialect returns, and the parsing of its time fields."""

import math
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from decimal import Decimal

from botsvc.domain.signals import Signal
from botsvc.parsing.numbers import read_number
from botsvc.parsing.times import read_interval, read_time

_MAX_AGE_SECONDS = 86400


@dataclass(frozen=True)
class AlertOrder:
    """One order of an alert: its signal, and the times that determine whether it is still fresh."""

    signal: Signal
    fired_at: datetime | None = None
    # Where only the bar's time is given, the alert fired no later than this.
    bar_closes_at: datetime | None = None
    signal_id: str | None = None
    # Some formats carry their own time limits.
    max_age: timedelta | None = None
    expires_at: datetime | None = None


def with_times(order: AlertOrder, fields: dict[str, str]) -> AlertOrder:
    """Return the order with its fire time or bar close, maximum age and expiry read from the fields."""
    if "max_lag" in fields:
        seconds = min(read_number(fields["max_lag"], "max_lag"), Decimal(_MAX_AGE_SECONDS))
        order = replace(order, max_age=timedelta(seconds=float(seconds)))
    if "expires_at" in fields:
        order = replace(order, expires_at=read_time(fields["expires_at"], "expires_at"))
    if "fired_at" in fields:
        return replace(order, fired_at=read_time(fields["fired_at"], "fired_at"))
    if "time" not in fields:
        return order
    moment = read_time(fields["time"], "time")
    # With an interval, a round "time" is when the bar opened. Trading sessions start on a quarter of an hour, so bars
    # are aligned to that at most.
    bar = read_interval(fields.get("interval", ""))
    if bar and moment.year < 9000 and moment.timestamp() % math.gcd(int(bar.total_seconds()) or 1, 900) == 0:
        return replace(order, bar_closes_at=moment + bar)
    return replace(order, fired_at=moment)
