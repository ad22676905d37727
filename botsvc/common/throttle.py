"""Rate limits with priorities, and with fair turns for the callers that share them.

A leaky bucket, as in aiolimiter, lets twice the limit through one window and serves callers in arrival order.
Exchanges count by window, and an order must not wait behind polls.
"""

import asyncio
import math
from collections import deque
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from enum import IntEnum

from botsvc.common.timings import Replicas


class Priority(IntEnum):
    ORDER = 0
    LOOKUP = 1
    POLL = 2


@dataclass(frozen=True)
class RateLimit:
    requests: int
    # With zero seconds, it limits how many run at once.
    seconds: float
    # None counts every request.
    route: str | tuple[str, ...] | None = None
    # This many of the requests are never used by polls.
    reserved: int = 0
    # This many of those are not used by look-ups either.
    for_orders: int = 0
    # Whether each caller has this many to itself.
    per_caller: bool = False

    def counts(self, route: str | None) -> bool:
        return route in self.route if isinstance(self.route, tuple) else self.route in (None, route)

    def room(self, priority: Priority) -> int:
        return self.requests - {Priority.POLL: self.reserved, Priority.LOOKUP: self.for_orders}.get(priority, 0)


class ThrottleTimeout(Exception):
    """No turn came in time."""


@dataclass
class _Window:
    limit: RateLimit
    seconds: float
    replicas: Replicas
    running: int = 0
    # A request counts until a full window after its reply, since the server saw it at some time before that.
    free_at: deque[float] = field(default_factory=deque)

    def ready_at(self, priority: Priority, now: float) -> float:
        while self.free_at and self.free_at[0] <= now:
            self.free_at.popleft()
        excess = self.running + len(self.free_at) - max(1, self.limit.room(priority) // self.replicas.count)
        if excess < 0:
            return now
        return self.free_at[excess] if excess < len(self.free_at) else math.inf


@dataclass(eq=False)
class _Waiter:
    priority: Priority
    route: str | None
    caller: str | None
    windows: list[_Window]
    turn: asyncio.Future[None]
    # Waiters of one kind are all ready at the same moment.
    kind: tuple[int, ...]

    def is_in_line_with(self, other: "_Waiter") -> bool:
        return (self.caller, self.route) == (other.caller, other.route)


class Throttle:
    def __init__(self, limits: Sequence[RateLimit], window_share: float = 1, replicas: Replicas | None = None) -> None:
        """With `replicas`, the limits that all callers share are split evenly among those too."""
        self._replicas = replicas or Replicas()
        self._limits = limits
        self._window_share = window_share
        self._shared = self._new_windows(per_caller=False)
        self._own: dict[str | None, list[_Window]] = {}
        self._waiting: list[_Waiter] = []
        self._paused_until = 0.0
        self._timer: asyncio.TimerHandle | None = None

    @property
    def is_paused(self) -> bool:
        return self._paused_until > asyncio.get_running_loop().time()

    def pause(self, seconds: float) -> None:
        self._paused_until = max(self._paused_until, asyncio.get_running_loop().time() + seconds)

    @asynccontextmanager
    async def turn(
        self, priority: Priority, route: str | None = None, max_wait: float | None = None, caller: str | None = None
    ) -> AsyncIterator[None]:
        """Within a priority, callers take turns, however many requests each has waiting."""
        loop = asyncio.get_running_loop()
        windows = [window for window in (*self._shared, *self._windows_of(caller)) if window.limit.counts(route)]
        waiter = _Waiter(priority, route, caller, windows, loop.create_future(), (priority, *map(id, windows)))
        self._waiting.append(waiter)
        self._admit()
        try:
            if not waiter.turn.done():
                await asyncio.wait([waiter.turn], timeout=max_wait)
            if not waiter.turn.done():
                raise ThrottleTimeout
            yield
        finally:
            if waiter.turn.done():
                for window in windows:
                    window.running -= 1
                    window.free_at.append(loop.time() + window.seconds)
            else:
                self._waiting.remove(waiter)
            self._admit()

    def _new_windows(self, *, per_caller: bool) -> list[_Window]:
        limits = [limit for limit in self._limits if limit.per_caller is per_caller]
        replicas = Replicas() if per_caller else self._replicas
        return [_Window(limit, limit.seconds * self._window_share, replicas) for limit in limits]

    def _windows_of(self, caller: str | None) -> list[_Window]:
        if caller not in self._own:
            # Callers that have gone are forgotten as new ones come.
            now, waiting = asyncio.get_running_loop().time(), {waiter.caller for waiter in self._waiting}
            self._own = {
                name: windows
                for name, windows in self._own.items()
                if name in waiting or any(each.running or max(each.free_at, default=now) > now for each in windows)
            }
            self._own[caller] = self._new_windows(per_caller=True)
        return self._own[caller]

    def _admit(self) -> None:
        loop = asyncio.get_running_loop()
        now = loop.time()

        def ready_at(waiter: _Waiter) -> float:
            return max([self._paused_until, *(window.ready_at(waiter.priority, now) for window in waiter.windows)])

        while True:
            moments = {kind: ready_at(one) for kind, one in {each.kind: each for each in self._waiting}.items()}
            if (next_at := min(moments.values(), default=math.inf)) > now:
                break
            served = min((each for each in self._waiting if moments[each.kind] <= now), key=lambda each: each.priority)
            for window in served.windows:
                window.running += 1
            served.turn.set_result(None)
            self._waiting.remove(served)
            # The rest of that caller's line goes to the back.
            if served.caller is not None:
                self._waiting.sort(key=served.is_in_line_with)
        if self._timer is not None:
            self._timer.cancel()
        self._timer = loop.call_at(next_at, self._admit) if next_at < math.inf else None
