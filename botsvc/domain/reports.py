"""Profit reports, and the calendar periods that they are grouped by.

These classes are stored as JSON, so fields may be added but never renamed.
"""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, tzinfo
from decimal import Decimal
from enum import StrEnum

from botsvc.domain.pnl import Pnl

_WEEKS_OR_MONTHS_COVERED = 12
_DAYS_COVERED = 30


class Grouping(StrEnum):
    """What each row of a profit report stands for."""

    DAY = "day"
    WEEK = "week"
    MONTH = "month"
    MARKET = "market"
    HOOK = "hook"

    @property
    def is_by_time(self) -> bool:
        return self in (Grouping.DAY, Grouping.WEEK, Grouping.MONTH)

    def first_day(self, day: date) -> date:
        """Return the first day of the period that contains `day`. Weeks start on Monday."""
        if self is Grouping.WEEK:
            return day - timedelta(days=day.weekday())
        return day.replace(day=1) if self is Grouping.MONTH else day

    def periods(self, today: date) -> list[date]:
        """Return the first day of each period that a report covers, oldest first."""
        days = [self.first_day(today)]
        while len(days) < (_WEEKS_OR_MONTHS_COVERED if self in (Grouping.WEEK, Grouping.MONTH) else _DAYS_COVERED):
            days.append(self.first_day(days[-1] - timedelta(days=1)))
        return days[::-1]

    def label(self, day: date) -> str:
        return f"{day:%b %Y}" if self is Grouping.MONTH else f"{day.day} {day:%b}"


@dataclass(frozen=True)
class PnlReport:
    """Realised profit since a given time, in labelled rows, valued in one currency."""

    grouping: Grouping
    currency: str
    is_paper: bool
    # None for all of the user's real accounts, or all of their paper ones.
    account_name: str | None
    since: datetime
    rows: tuple[tuple[str, Pnl], ...]
    # What the rows leave out: coins with no known cost (by asset), results in currencies with no exchange rate (by
    # currency), and the number of fills with no price.
    uncosted: dict[str, Decimal]
    unconverted: dict[str, Decimal]
    unpriced_fills: int
    was_converted: bool

    @property
    def total(self) -> Pnl:
        return sum((result for _, result in self.rows), Pnl())


def next_local_hour(hour: int, zone: tzinfo, after: datetime) -> datetime:
    """Return the first time after `after` at which it is `hour` o'clock in `zone`."""
    today = after.astimezone(zone).date()
    candidates = (datetime.combine(today + timedelta(days=days), time(hour), zone) for days in range(3))
    return next(each for each in candidates if each.timestamp() > after.timestamp())
