"""An in-memory limit on requests per minute."""

import time
from collections import deque
from collections.abc import Hashable

_MAX_KEYS = 100_000


class RateCounter:
    """Allows each key up to `limit` requests in any minute, counted in this process only."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        # The recent request times of each key, with the least recently counted key first.
        self._times: dict[Hashable, deque[float]] = {}

    def is_full(self, key: Hashable) -> bool:
        """Return whether the key has reached its limit, without counting a request."""
        times = self._times.get(key)
        return times is not None and len(times) >= self._limit and times[0] > time.monotonic() - 60

    def admits(self, key: Hashable) -> bool:
        """Count a request and return True, or return False if the key has reached its limit."""
        if self.is_full(key):
            return False
        times, now = self._times.pop(key, None) or deque(maxlen=self._limit), time.monotonic()
        times.append(now)
        self._times[key] = times
        oldest = next(iter(self._times))
        if len(self._times) > _MAX_KEYS or self._times[oldest][-1] < now - 60:
            del self._times[oldest]
        return True
