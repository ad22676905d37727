"""Rate limits with priorities.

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


class Priority(IntEnum):
    ORDER = 0
    LOOKUP = 1
    POLL = 2


@dataclass(frozen=True)
class Limit:
    requests: int
    # With zero seconds, it limits how many run at once.
    seconds: float
    # None counts every request.
    route: str | None = None
    # This many of the requests are never used by polls.
    reserved: int = 0


class Busy(Exception):
    """No turn came in time."""


@dataclass
class _Window:
    limit: Limit
    seconds: float
    running: int = 0
    # A request counts until a full window after its reply, since the server saw it at some time before that.
    free_at: deque[float] = field(default_factory=deque)

    def ready_at(self, priority: Priority, now: float) -> float:
        while self.free_at and self.free_at[0] <= now:
            self.free_at.popleft()
        room = self.limit.requests - (self.limit.reserved if priority is Priority.POLL else 0)
        excess = self.running + len(self.free_at) - room
        if excess < 0:
            return now
        return self.free_at[excess] if excess < len(self.free_at) else math.inf


@dataclass
class _Waiter:
    priority: Priority
    windows: list[_Window]
    turn: asyncio.Future[None]


class Throttle:
    def __init__(self, limits: Sequence[Limit], window_share: float = 1) -> None:
        self._windows = [_Window(limit, limit.seconds * window_share) for limit in limits]
        self._waiting: list[_Waiter] = []
        self._paused_until = 0.0
        self._timer: asyncio.TimerHandle | None = None

    def pause(self, seconds: float) -> None:
        self._paused_until = max(self._paused_until, asyncio.get_running_loop().time() + seconds)

    @asynccontextmanager
    async def turn(
        self, priority: Priority, route: str | None = None, max_wait: float | None = None
    ) -> AsyncIterator[None]:
        loop = asyncio.get_running_loop()
        windows = [window for window in self._windows if window.limit.route in (None, route)]
        waiter = _Waiter(priority, windows, loop.create_future())
        self._waiting.append(waiter)
        self._admit()
        try:
            if not waiter.turn.done():
                await asyncio.wait([waiter.turn], timeout=max_wait)
            if not waiter.turn.done():
                raise Busy
            yield
        finally:
            if waiter.turn.done():
                for window in windows:
                    window.running -= 1
                    window.free_at.append(loop.time() + window.seconds)
            else:
                self._waiting.remove(waiter)
            self._admit()

    def _admit(self) -> None:
        loop = asyncio.get_running_loop()
        now, next_at = loop.time(), math.inf
        still_waiting = []
        for waiter in sorted(self._waiting, key=lambda waiter: waiter.priority):
            ready_at = max([self._paused_until, *(window.ready_at(waiter.priority, now) for window in waiter.windows)])
            if ready_at > now:
                still_waiting.append(waiter)
                next_at = min(next_at, ready_at)
                continue
            for window in waiter.windows:
                window.running += 1
            waiter.turn.set_result(None)
        self._waiting = still_waiting
        if self._timer is not None:
            self._timer.cancel()
        self._timer = loop.call_at(next_at, self._admit) if next_at < math.inf else None
