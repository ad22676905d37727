"""A client-side rate limiter with priorities, which callers share fairly.

A leaky bucket, as in aiolimiter, would not do: it lets twice the limit through in one window, and serves callers in
arrival order. Exchanges count by window, and an order must not wait behind polls.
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
    """A request's priority. The lowest value is served first."""

    ORDER = 0
    LOOKUP = 1
    POLL = 2


@dataclass(frozen=True)
class RateLimit:
    """A limit of `requests` in any window of `seconds`."""

    requests: int
    # With zero seconds, it limits how many run at once.
    seconds: float
    # The route or routes that the limit applies to. None applies it to every request.
    route: str | tuple[str, ...] | None = None
    # This many of the requests are never used by polls.
    reserved: int = 0
    # This many of the reserved requests are not used by look-ups either.
    for_orders: int = 0
    # Whether the limit applies to each caller separately.
    per_caller: bool = False
    # An order or a look-up may start anyway once the latest request has been running for this long.
    overtake_after: float | None = None

    def counts(self, route: str | None) -> bool:
        """Return whether the limit applies to a route."""
        return route in self.route if isinstance(self.route, tuple) else self.route in (None, route)

    def room(self, priority: Priority) -> int:
        """Return how many of the window's requests a priority may use."""
        return self.requests - {Priority.POLL: self.reserved, Priority.LOOKUP: self.for_orders}.get(priority, 0)


class ThrottleTimeout(Exception):
    """A request was not admitted within its `max_wait`."""


@dataclass
class _Window:
    """The sliding window of requests that count against one limit."""

    limit: RateLimit
    seconds: float
    replicas: Replicas
    running: int = 0
    last_started_at: float = -math.inf
    # A request counts until a full window after its reply, since the server saw it at some time before that.
    free_at: deque[float] = field(default_factory=deque)

    def ready_at(self, priority: Priority, now: float) -> float:
        """Return when the next request may start, or infinity if that depends on a running request ending."""
        while self.free_at and self.free_at[0] <= now:
            self.free_at.popleft()
        excess = self.running + len(self.free_at) - max(1, self.limit.room(priority) // self.replicas.count)
        if excess < 0:
            return now
        if excess < len(self.free_at):
            return self.free_at[excess]
        may_overtake = self.limit.overtake_after is not None and priority is not Priority.POLL
        return self.last_started_at + (self.limit.overtake_after or 0) if may_overtake else math.inf


@dataclass(eq=False)
class _Waiter:
    priority: Priority
    route: str | None
    caller: str | None
    windows: list[_Window]
    turn: asyncio.Future[None]
    # The priority and the windows' identities. Waiters of the same kind become ready at the same moment.
    kind: tuple[int, ...]

    def is_in_line_with(self, other: "_Waiter") -> bool:
        """Return whether both waiters have the same caller and route."""
        return (self.caller, self.route) == (other.caller, other.route)


class Throttle:
    """Delays requests so that they stay within a set of rate limits."""

    def __init__(self, limits: Sequence[RateLimit], window_share: float = 1, replicas: Replicas | None = None) -> None:
        """Create a throttle whose windows last `window_share` times their stated length.

        With `replicas`, the limits that all callers share are also split evenly among the replicas.
        """
        self._replicas = replicas or Replicas()
        self._limits = limits
        self._window_share = window_share
        self._shared = self._new_windows(per_caller=False)
        self._per_caller: dict[str | None, list[_Window]] = {}
        self._waiting: list[_Waiter] = []
        self._paused_until = 0.0
        self._timer: asyncio.TimerHandle | None = None

    @property
    def is_paused(self) -> bool:
        return self._paused_until > asyncio.get_running_loop().time()

    def pause(self, seconds: float) -> None:
        """Admit no request for at least `seconds`."""
        self._paused_until = max(self._paused_until, asyncio.get_running_loop().time() + seconds)

    @asynccontextmanager
    async def turn(
        self, priority: Priority, route: str | None = None, max_wait: float | None = None, caller: str | None = None
    ) -> AsyncIterator[None]:
        """Wait until a request is allowed, and count it as running for the duration of the block.

        Within a priority, callers take turns, however many requests each has waiting. Raise ThrottleTimeout after
        waiting `max_wait` seconds.
        """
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
        if caller not in self._per_caller:
            # Drop the windows of idle callers whenever a new caller appears.
            now, waiting = asyncio.get_running_loop().time(), {waiter.caller for waiter in self._waiting}
            self._per_caller = {
                name: windows
                for name, windows in self._per_caller.items()
                if name in waiting or any(each.running or max(each.free_at, default=now) > now for each in windows)
            }
            self._per_caller[caller] = self._new_windows(per_caller=True)
        return self._per_caller[caller]

    def _admit(self) -> None:
        """Admit every waiter that is ready, by priority, and set a timer for the next one."""
        loop = asyncio.get_running_loop()
        now = loop.time()

        def ready_at(waiter: _Waiter) -> float:
            return max([self._paused_until, *(window.ready_at(waiter.priority, now) for window in waiter.windows)])

        while True:
            ready_times = {kind: ready_at(one) for kind, one in {each.kind: each for each in self._waiting}.items()}
            if (next_at := min(ready_times.values(), default=math.inf)) > now:
                break
            served = min(
                (each for each in self._waiting if ready_times[each.kind] <= now), key=lambda each: each.priority
            )
            for window in served.windows:
                window.running, window.last_started_at = window.running + 1, now
            served.turn.set_result(None)
            self._waiting.remove(served)
            # Move that caller's other requests on this route to the back of the queue.
            if served.caller is not None:
                self._waiting.sort(key=served.is_in_line_with)
        if self._timer is not None:
            self._timer.cancel()
        self._timer = loop.call_at(next_at, self._admit) if next_at < math.inf else None
