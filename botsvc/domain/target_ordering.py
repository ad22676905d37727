"""Which of a strategy's targets is its latest. Alerts come in any order, and those of one bar share their time."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal

from botsvc.domain.amounts import exact
from botsvc.domain.markets import Side

# A position before and after; the first is None where the alert does not give it.
TargetStep = tuple[Decimal | None, Decimal]

_MOST_STEPS = 50


@dataclass(frozen=True)
class LatestTarget:
    """One hook's latest target in one market. Stored as JSON: add, never rename."""

    target: Decimal
    fired_at: datetime | None
    # The steps that were fired at that time, and the target from before them.
    steps: tuple[TargetStep, ...]
    base: Decimal | None = None

    @property
    def came_from(self) -> Decimal | None:
        return next((before for before, after in self.steps if after == self.target), None)


@dataclass(frozen=True)
class SignalMemory:
    """What is remembered of one hook's alerts in one market. Stored as JSON: add, never rename."""

    course: LatestTarget | None = None
    has_entered: bool = False
    # The fire time of the latest alert that left each side for good.
    left_at: dict[Side, datetime] = field(default_factory=dict)


@dataclass(frozen=True)
class TargetUpdate:
    course: LatestTarget
    is_superseded: bool = False
    # What the user should know of the alerts' order.
    remark: str | None = None


def update_target(course: LatestTarget | None, step: TargetStep, fired_at: datetime | None) -> TargetUpdate:
    before, target = step
    if course is None:
        return TargetUpdate(LatestTarget(target, fired_at, (step,)))
    if fired_at and course.fired_at and fired_at < course.fired_at:
        return TargetUpdate(course, is_superseded=True)
    if fired_at is None or fired_at != course.fired_at:
        has_gap = target == course.target if before is None else before != course.target
        remark = f"An alert seems to be missing, or late: the last target that came was {exact(course.target)}."
        return TargetUpdate(
            LatestTarget(target, fired_at or course.fired_at, (step,), course.target),
            remark=remark if has_gap else None,
        )

    steps = tuple(dict.fromkeys((*course.steps, step)))[-_MOST_STEPS:]
    end, is_certain = _end(steps, course.base)
    doubt = f"Several targets were fired in the same second, and their order cannot be told. I took {exact(end)}."
    is_superseded = end == course.target and end != target
    return TargetUpdate(LatestTarget(end, fired_at, steps, course.base), is_superseded, None if is_certain else doubt)


def _end(steps: tuple[TargetStep, ...], base: Decimal | None) -> tuple[Decimal, bool]:
    """Only one unbroken chain is certain: a loop may have been gone round again, by alerts that look like repeats."""
    targets = {after for _, after in steps}
    if len(targets) == 1:
        return targets.pop(), True
    if any(before is None for before, _ in steps):
        return min(targets, key=abs), False
    arrivals = Counter(after for _, after in steps)
    arrivals.subtract(before for before, _ in steps if before is not None)
    ends = [target for target in targets if arrivals[target] > 0]
    is_chain = len(ends) == 1 and len(targets) == len(steps) and _length_back(steps, ends[0]) == len(steps)
    if not ends and base in targets and base is not None:
        return base, False
    return min(ends or targets, key=abs), is_chain


def _length_back(steps: tuple[TargetStep, ...], end: Decimal) -> int:
    leading_to: dict[Decimal | None, Decimal | None] = {after: before for before, after in steps}
    length, at = 0, leading_to.pop(end)
    while at in leading_to:
        length, at = length + 1, leading_to.pop(at)
    return length + 1
