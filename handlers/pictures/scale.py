"""Positions amounts, times and their labels along a chart's axes."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import pairwise

from botsvc.domain.amounts import round_up

_MAX_TIME_TICKS = 4
_ROUND_SPANS = (
    *(timedelta(minutes=minutes) for minutes in (1, 2, 5, 15, 30)),
    *(timedelta(hours=hours) for hours in (1, 2, 4, 6, 12)),
    *(timedelta(days=days) for days in (1, 2, 3, 7, 14, 21, 35, 70, 140, 365, 730, 3650)),
)


@dataclass(frozen=True)
class Scale:
    """Maps amounts from `low` to `high` linearly onto coordinates from `start` to `end`."""

    low: Decimal
    high: Decimal
    start: float
    end: float

    def at(self, amount: Decimal) -> float:
        return self.start + float((amount - self.low) / (self.high - self.low)) * (self.end - self.start)


def ticks(low: Decimal, high: Decimal, max_ticks: int = 5) -> dict[Decimal, str]:
    """Return a few round amounts in the range, each with a label that has the same number of decimals."""
    min_step = (high - low) / max_ticks
    steps = (Decimal(digits).scaleb(min_step.adjusted()).normalize() for digits in ("1", "2", "2.5", "5", "10"))
    step = next(step for step in steps if step > min_step)
    places = len(format(step, "f").partition(".")[2])
    amounts = (round_up(low, step) + count * step for count in range(max_ticks))
    return {each: f"{each:,.{places}f}".replace("-", "−") if each else "0" for each in amounts if each <= high}


def time_ticks(times: Sequence[datetime]) -> dict[int, tuple[str, str]]:
    """Choose a few round times, and return a two-line label for each, by its index.

    A label is the time and the date or, if the range spans several days, the date and the year.
    """
    wall_times = [time.replace(tzinfo=None) - datetime.min for time in times]  # noqa: DTZ901
    chosen = list(range(len(times)))
    for span in _ROUND_SPANS:
        if len(chosen) <= _MAX_TIME_TICKS:
            break
        periods = [time // span for time in wall_times]
        chosen = [index for index, (before, now) in enumerate(pairwise(periods), start=1) if now != before]
    by_days = times[-1] - times[0] >= timedelta(days=_MAX_TIME_TICKS)
    labels = {}
    for index in chosen or [0]:
        time = times[index]
        date = f"{time.day} {time:%b}"
        labels[index] = (date, str(time.year)) if by_days else (f"{time:%H:%M}", date)
    return labels


def spread(targets: Sequence[float], gap: float, first: float, last: float) -> list[float]:
    """Return positions as near as possible to the ascending targets, but at least `gap` apart.

    The positions lie between `first` and `last`.
    """

    def start(group: Sequence[float]) -> float:
        length = gap * (len(group) - 1)
        return max(first, min(sum(group) / len(group) - length / 2, last - length))

    groups: list[list[float]] = []
    for target in targets:
        group = [target]
        while groups and start(groups[-1]) + gap * len(groups[-1]) > start(group):
            group = groups.pop() + group
        groups.append(group)
    return [start(group) + gap * index for group in groups for index in range(len(group))]
