"""Sliding-window rate limits."""

import time
from collections import defaultdict, deque
from collections.abc import Sequence
from typing import NamedTuple


class Limit(NamedTuple):
    bucket: str
    calls: int
    seconds: float


class RateLimiter:
    def __init__(self) -> None:
        self._calls: defaultdict[str, deque[float]] = defaultdict(deque)

    def admit(self, limits: Sequence[Limit]) -> bool:
        """Counts the call against every limit or, if one is full, against none."""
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
