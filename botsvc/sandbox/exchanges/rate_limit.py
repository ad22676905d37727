"""Sliding-window rate limits."""

import time
from collections import defaultdict, deque
from collections.abc import Sequence
from typing import NamedTuple


class Limit(NamedTuple):
    """At most `calls` calls in any window of `seconds`, counted per `bucket`."""

    bucket: str
    calls: int
    seconds: float


class RateLimiter:
    """Counts calls in a sliding window for each bucket."""

    def __init__(self) -> None:
        self._calls: defaultdict[str, deque[float]] = defaultdict(deque)

    def admit(self, limits: Sequence[Limit]) -> bool:
        """Return whether the call is within every limit. Count it against all of them if so, and none otherwise."""
        now = time.monotonic()
        for limit in limits:
            calls = self._calls[limit.bucket]
            while calls and calls[0] <= now - limit.seconds:
                calls.popleft()
            if len(calls) >= limit.calls:
                return False
        for limit in limits:
            self._calls[limit.bucket].append(now)
        return True
