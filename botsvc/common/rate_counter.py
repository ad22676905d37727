"""Counting requests by the minute, in this process's memory."""

import time
from collections import deque
from collections.abc import Hashable

_MOST_KEYS = 100_000


class RateCounter:
    def __init__(self, most: int) -> None:
        self._most = most
        # The least recently counted first.
        self._times: dict[Hashable, deque[float]] = {}

    def is_full(self, key: Hashable) -> bool:
        times = self._times.get(key)
        return times is not None and len(times) >= self._most and times[0] > time.monotonic() - 60

    def admits(self, key: Hashable) -> bool:
        """Counts it, unless that key has had its fill in the last minute."""
        if self.is_full(key):
            return False
        times, now = self._times.pop(key, None) or deque(maxlen=self._most), time.monotonic()
        times.append(now)
        self._times[key] = times
        oldest = next(iter(self._times))
        if len(self._times) > _MOST_KEYS or self._times[oldest][-1] < now - 60:
            del self._times[oldest]
        return True
