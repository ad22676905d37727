"""Works out a strategy's latest target position from alerts that may arrive out of order.

Alerts from the same bar share one fire time, so they are ordered by chaining their previous and new positions.
"""

from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal

from botsvc.domain.amounts import exact
from botsvc.domain.markets import Side

# A strategy's position before and after an order. The first is None if the alert does not give it.
TargetStep = tuple[Decimal | None, Decimal]

_MAX_STEPS = 50


@dataclass(frozen=True)
class LatestTarget:
    """One hook's latest target in one market.

    It is stored as JSON, so fields may be added but never renamed.
    """

    target: Decimal
    fired_at: datetime | None
    # The steps that fired at `fired_at`.
    steps: tuple[TargetStep, ...]
    # The target before those steps.
    base: Decimal | None = None

    @property
    def came_from(self) -> Decimal | None:
        """The strategy's position just before the target, if the alert gave it."""
        return next((before for before, after in self.steps if after == self.target), None)


@dataclass(frozen=True)
class SignalMemory:
    """What the service remembers of one hook's alerts in one market.

    It is stored as JSON, so fields may be added but never renamed.
    """

    # The latest target, if the hook has sent any.
    course: LatestTarget | None = None
    # Whether the hook has sent a signal that could open a position.
    has_entered: bool = False
    # For each side, the fire time of the latest alert that fully exited it. An entry that fired earlier is superseded.
    left_at: dict[Side, datetime] = field(default_factory=dict)


@dataclass(frozen=True)
class TargetUpdate:
    """The result of `update_target`."""

    # The latest target after the update.
    latest: LatestTarget
    is_superseded: bool = False
    # A note for the user if an alert seems to be missing, or the alerts' order is uncertain.
    remark: str | None = None


def update_target(latest: LatestTarget | None, step: TargetStep, fired_at: datetime | None) -> TargetUpdate:
    """Apply a newly arrived target to the latest known one, and report whether the new one is superseded."""
    before, target = step
    if latest is None:
        return TargetUpdate(LatestTarget(target, fired_at, (step,)))
    if fired_at and latest.fired_at and fired_at < latest.fired_at:
        return TargetUpdate(latest, is_superseded=True)
    if fired_at is None or fired_at != latest.fired_at:
        has_gap = target == latest.target if before is None else before != latest.target
        remark = f"An alert seems to be missing, or late: the last target that came was {exact(latest.target)}."
        return TargetUpdate(
            LatestTarget(target, fired_at or latest.fired_at, (step,), latest.target),
            remark=remark if has_gap else None,
        )

    steps = tuple(dict.fromkeys((*latest.steps, step)))[-_MAX_STEPS:]
    end, is_certain = _final_target(steps, latest.base)
    unordered_remark = (
        f"Several targets were fired in the same second, and their order cannot be told. I took {exact(end)}."
    )
    is_superseded = end == latest.target and end != target
    return TargetUpdate(
        LatestTarget(end, fired_at, steps, latest.base), is_superseded, None if is_certain else unordered_remark
    )


def _final_target(steps: tuple[TargetStep, ...], base: Decimal | None) -> tuple[Decimal, bool]:
    """Return the target that simultaneous steps end at, and whether that is certain.

    Only a single unbroken chain is certain: a loop may have been repeated by alerts that look like duplicates. If the
    order is unclear, a loop ends at `base`, and otherwise the candidate nearest to flat is chosen.
    """
    targets = {after for _, after in steps}
    if len(targets) == 1:
        return targets.pop(), True
    if any(before is None for before, _ in steps):
        return min(targets, key=abs), False
    arrivals = Counter(after for _, after in steps)
    arrivals.subtract(before for before, _ in steps if before is not None)
    ends = [target for target in targets if arrivals[target] > 0]
    is_chain = len(ends) == 1 and len(targets) == len(steps) and _chain_length(steps, ends[0]) == len(steps)
    if not ends and base in targets and base is not None:
        return base, False
    return min(ends or targets, key=abs), is_chain


def _chain_length(steps: tuple[TargetStep, ...], end: Decimal) -> int:
    """Count the steps that link up, going backward from `end`."""
    leading_to: dict[Decimal | None, Decimal | None] = {after: before for before, after in steps}
    length, position = 0, leading_to.pop(end)
    while position in leading_to:
        length, position = length + 1, leading_to.pop(position)
    return length + 1
