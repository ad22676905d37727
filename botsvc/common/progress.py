"""Tracks whether background loops are making progress. Times are by `time.monotonic()`."""

import math
import time
from dataclasses import dataclass

from botsvc.errors import DatabaseUnavailable

# A loop may fail for this share of the time for which it may hang, since a failure leaves no doubt.
_FAILING_SHARE = 0.25


@dataclass(frozen=True)
class Stall:
    """A loop that is making no progress."""

    # A sentence that names the loop and what is wrong with it.
    reason: str
    may_need_restart: bool = True


class LoopProgress:
    """What one loop is doing: running a step, waiting for its next one, or ended."""

    def __init__(self, name: str) -> None:
        self._name = name
        # It begins as busy, so that a task that never gets to run shows as hung.
        self._busy_since: float | None = time.monotonic()
        self._failing_since: float | None = None
        self._may_need_restart = True
        self._has_ended = False

    def begin_step(self) -> None:
        self._busy_since = time.monotonic()

    def end_step(self) -> None:
        """Record that the loop is waiting, and leave its failures as they are."""
        self._busy_since = None

    def succeeded(self) -> None:
        self._busy_since = self._failing_since = None

    def failed(self, error: Exception, *, may_need_restart: bool = True) -> None:
        self._busy_since = None
        self._failing_since = self._failing_since or time.monotonic()
        self._may_need_restart = may_need_restart and not isinstance(error, DatabaseUnavailable)

    def ended(self) -> None:
        self._has_ended = True

    def stall(self, limit_seconds: float, database_failed_at: float = -math.inf) -> Stall | None:
        """Return what is wrong with the loop, or None.

        A step may be waiting for the database, so a restart is in order only if it has hung for the whole limit since
        `database_failed_at`.
        """
        now = time.monotonic()
        if self._has_ended:
            return Stall(f"{self._name} has stopped.")
        if self._busy_since is not None and now - self._busy_since > limit_seconds:
            return Stall(f"{self._name} is stuck.", now - database_failed_at > limit_seconds)
        if self._failing_since is not None and now - self._failing_since > limit_seconds * _FAILING_SHARE:
            return Stall(f"{self._name} keeps failing.", self._may_need_restart)
        return None


class TrackedLoops:
    """The loops that one worker needs. Each counts until the worker says that it is no longer needed."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._loops: set[LoopProgress] = set()

    def add(self) -> LoopProgress:
        self._loops.add(progress := LoopProgress(self._name))
        return progress

    def remove(self, progress: LoopProgress) -> None:
        self._loops.discard(progress)

    def stalls(self, limit_seconds: float, database_failed_at: float) -> list[Stall]:
        return [stall for each in self._loops if (stall := each.stall(limit_seconds, database_failed_at))]
