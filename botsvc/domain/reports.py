"""Profit over a span of time, and the calendar that it is cut by. Stored as JSON: add, never rename."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, tzinfo
from decimal import Decimal
from enum import StrEnum

from botsvc.domain.pnl import Pnl

_PERIODS = 12
_DAYS = 30


class Grouping(StrEnum):
    DAY = "day"
    WEEK = "week"
    MONTH = "month"
    MARKET = "market"
    HOOK = "hook"

    @property
    def is_by_time(self) -> bool:
        return self in (Grouping.DAY, Grouping.WEEK, Grouping.MONTH)

    def first_day(self, day: date) -> date:
        """Of the period that the day is in. Weeks start on Monday."""
        if self is Grouping.WEEK:
            return day - timedelta(days=day.weekday())
        return day.replace(day=1) if self is Grouping.MONTH else day

    def periods(self, today: date) -> list[date]:
        """The first days of those that a report covers, oldest first."""
        days = [self.first_day(today)]
        while len(days) < (_PERIODS if self in (Grouping.WEEK, Grouping.MONTH) else _DAYS):
            days.append(self.first_day(days[-1] - timedelta(days=1)))
        return days[::-1]

    def label(self, day: date) -> str:
        return f"{day:%b %Y}" if self is Grouping.MONTH else f"{day.day} {day:%b}"


@dataclass(frozen=True)
class PnlReport:
    grouping: Grouping
    currency: str
    is_paper: bool
    # None for all of the user's real accounts, or all of their paper ones.
    account_name: str | None
    since: datetime
    rows: tuple[tuple[str, Pnl], ...]
    # What is not in the figures: coins with no known cost, results in currencies with no rate, fills with no price.
    uncosted: dict[str, Decimal]
    unconverted: dict[str, Decimal]
    unpriced_fills: int
    was_converted: bool

    @property
    def total(self) -> Pnl:
        return sum((result for _, result in self.rows), Pnl())


def next_local_hour(hour: int, zone: tzinfo, after: datetime) -> datetime:
    today = after.astimezone(zone).date()
    candidates = (datetime.combine(today + timedelta(days=days), time(hour), zone) for days in range(3))
    return next(each for each in candidates if each.timestamp() > after.timestamp())
