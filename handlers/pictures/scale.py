"""Where amounts, times and their labels go."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import pairwise

from botsvc.domain.amounts import round_up

_MOST_TIMES = 4
_ROUND_SPANS = (
    *(timedelta(minutes=minutes) for minutes in (1, 2, 5, 15, 30)),
    *(timedelta(hours=hours) for hours in (1, 2, 4, 6, 12)),
    *(timedelta(days=days) for days in (1, 2, 3, 7, 14, 21, 35, 70, 140, 365, 730, 3650)),
)


@dataclass(frozen=True)
class Scale:
    """Amounts from `low` to `high` lie from `start` to `end` on the canvas."""

    low: Decimal
    high: Decimal
    start: float
    end: float

    def at(self, amount: Decimal) -> float:
        return self.start + float((amount - self.low) / (self.high - self.low)) * (self.end - self.start)


def ticks(low: Decimal, high: Decimal, most: int = 5) -> dict[Decimal, str]:
    """A few round amounts, spelt with the same number of decimals."""
    least = (high - low) / most
    steps = (Decimal(digits).scaleb(least.adjusted()).normalize() for digits in ("1", "2", "2.5", "5", "10"))
    step = next(step for step in steps if step > least)
    places = len(format(step, "f").partition(".")[2])
    amounts = (round_up(low, step) + count * step for count in range(most))
    return {each: f"{each:,.{places}f}".replace("-", "−") if each else "0" for each in amounts if each <= high}


def time_ticks(times: Sequence[datetime]) -> dict[int, tuple[str, str]]:
    """A few round times by their index, each with its clock and date, or its date and year if days lie between."""
    on_the_wall = [time.replace(tzinfo=None) - datetime.min for time in times]  # noqa: DTZ901
    chosen = list(range(len(times)))
    for span in _ROUND_SPANS:
        if len(chosen) <= _MOST_TIMES:
            break
        periods = [time // span for time in on_the_wall]
        chosen = [index for index, (before, now) in enumerate(pairwise(periods), start=1) if now != before]
    by_days = times[-1] - times[0] >= timedelta(days=_MOST_TIMES)
    labels = {}
    for index in chosen or [0]:
        time = times[index]
        date = f"{time.day} {time:%b}"
        labels[index] = (date, str(time.year)) if by_days else (f"{time:%H:%M}", date)
    return labels


def spread(wanted: Sequence[float], gap: float, first: float, last: float) -> list[float]:
    """Places from `first` to `last`, at least `gap` apart, and as near as can be to the ascending ones wanted."""

    def start(group: Sequence[float]) -> float:
        length = gap * (len(group) - 1)
        return max(first, min(sum(group) / len(group) - length / 2, last - length))

    groups: list[list[float]] = []
    for place in wanted:
        group = [place]
        while groups and start(groups[-1]) + gap * len(groups[-1]) > start(group):
            group = groups.pop() + group
        groups.append(group)
    return [start(group) + gap * index for group in groups for index in range(len(group))]
