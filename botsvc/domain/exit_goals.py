"""Exit goals: the stored order to bring a trade down to a quantity, which stands until it is met.

These classes are stored as JSON, so fields may be added but never renamed.
"""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from decimal import Decimal
from enum import StrEnum

from botsvc.domain.job_base import OrderSource
from botsvc.domain.orders import OrderOrigin, OrderPurpose

# Each reminder of a delayed exit waits this many times as long as the one before, up to the maximum.
_REMINDER_GROWTH = 3
_MAX_REMINDER_GAP = timedelta(hours=6)


class ExitReason(StrEnum):
    """Why a trade is being reduced. A close comes from the chat or from an alert."""

    STOP_LOSS = "stop_loss"
    TAKE_PROFIT = "take_profit"
    CLOSE = "close"
    RESCUE = "rescue"
    PANIC = "panic"

    @property
    def purpose(self) -> OrderPurpose:
        """The purpose of the orders that are sent for this reason."""
        return OrderPurpose(self.value) if self.is_trigger else OrderPurpose.CLOSE

    @property
    def is_trigger(self) -> bool:
        """Whether the exit began because the price reached a level."""
        return self in (ExitReason.STOP_LOSS, ExitReason.TAKE_PROFIT)


@dataclass(frozen=True)
class ExitGoal:
    """What is left to do about one trade's exit, and how far the attempts have got."""

    # The quantity that the trade should end with.
    down_to: Decimal
    reason: ExitReason
    source: OrderSource
    set_at: datetime
    # The job that set the goal, if one did, and its `Job.trace`.
    job_id: int | None = None
    trace: str | None = None
    # A take-profit's level, or a limit close's price. None for an exit that follows the market.
    limit: Decimal | None = None
    # The emulated stops that fired. They are removed when the goal is met, so that each fires once.
    stop_ids: tuple[int, ...] = ()
    # Whether to close also any part of the position that no trade accounts for yet.
    whole_position: bool = False
    # Whether the user has lifted the bound on the price.
    any_price: bool = False
    # The last believable price on the side that the exit trades against.
    price: Decimal | None = None
    # The number of orders sent, and how many of them ended unfilled. Each of those widens the bound by a step.
    attempts: int = 0
    unfilled: int = 0
    # How many of the orders that were sent for this very goal have filled something, or still may.
    standing_orders: int = 0
    # How often the user was told that the exit is delayed, and when last.
    notices: int = 0
    notified_at: datetime | None = None

    @property
    def rests(self) -> bool:
        """Whether this is a limit close, which is met as soon as its order is on the book."""
        return self.limit is not None and self.reason is ExitReason.CLOSE

    @property
    def rank(self) -> int:
        """Which of two goals for the same quantity stands: the lower.

        The user's own word comes first, then a stop. A rescue and an alert's exit come last, since they can be called
        off with nobody asking: as the danger passes, or by the next alert.
        """
        return (
            0
            if self.source.origin is OrderOrigin.CHAT
            else 1
            if self.reason.is_trigger
            else 2 + (self.reason is ExitReason.RESCUE)
        )

    def is_notice_due(self, now: datetime, first_gap: timedelta) -> bool:
        """Return whether to tell the user of the delay now: at once, and then at growing intervals."""
        if self.notified_at is None:
            return True
        gap = first_gap * _REMINDER_GROWTH ** min(self.notices - 1, 10)
        return now - self.notified_at >= min(gap, _MAX_REMINDER_GAP)


def stronger_goal(current: ExitGoal | None, new: ExitGoal) -> ExitGoal:
    """Return the goal that a trade has after `new` is set on it.

    A goal that follows the market beats one with a limit. Otherwise the one that leaves less wins, and then the one
    of lower rank, so that no exit weakens another.
    """
    if current is None:
        return new
    if (current.limit is None) != (new.limit is None):
        replaces = new.limit is None
    else:
        replaces = (new.down_to, new.rank) < (current.down_to, current.rank)
    if not replaces:
        return replace(current, whole_position=current.whole_position or new.whole_position)
    if new.reason is ExitReason.RESCUE and current.limit is None:
        # As a rescue it could be called off, and would take the earlier exit along.
        return replace(current, down_to=new.down_to)
    return replace(new, attempts=current.attempts, notices=current.notices, notified_at=current.notified_at)
