"""Async caches for exchange data, in which concurrent callers share one fetch."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Generic, TypeVar

from botsvc.exchanges.errors import ExchangeError

K = TypeVar("K")
T = TypeVar("T")

# An order waits for market rules to be fetched only if they are this old. Polls refresh them long before.
RULES_MAX_AGE = 24 * 3600.0
# Used when a market is missing from the cached list, since it may be newly listed.
NEW_MARKET_MAX_AGE = 60.0
QUOTE_MAX_AGE = 1.0
_RETRY_AFTER_SECONDS = 60.0


class Cached(Generic[T]):
    """One cached value, which is fetched again when a caller finds it too old.

    With `old_will_do`, a failed fetch returns the previous value instead of raising, and no new fetch is tried for a
    minute.
    """

    def __init__(self, fetch: Callable[[], Awaitable[T]], *, old_will_do: bool = False) -> None:
        self._fetch = fetch
        self._allow_stale = old_will_do
        self._lock = asyncio.Lock()
        self._value: T | None = None
        self._fetched_at = -math.inf
        self._failure: tuple[ExchangeError, float] | None = None

    async def get(self, max_age: float) -> T:
        """Return the value, fetching it first if it is more than `max_age` seconds old.

        Callers that arrive during a fetch share its result, or its error.
        """
        requested_at = time.monotonic()
        if self._value is not None and requested_at - self._fetched_at <= max_age:
            return self._value
        async with self._lock:
            if self._value is not None and self._fetched_at >= requested_at:
                return self._value
            fallback = self._value if self._allow_stale else None
            retry_delay = 0 if fallback is None else _RETRY_AFTER_SECONDS
            if self._failure is None or self._failure[1] + retry_delay < requested_at:
                try:
                    value = await self._fetch()
                except ExchangeError as error:
                    self._failure = (error, time.monotonic())
                else:
                    self._value, self._fetched_at, self._failure = value, time.monotonic(), None
                    return value
            if fallback is None:
                raise self._failure[0]
            return fallback


class CachedByKey(Generic[K, T]):
    """A separate `Cached` value for each key."""

    def __init__(self, fetch: Callable[[K], Awaitable[T]], *, old_will_do: bool = False) -> None:
        self._fetch = fetch
        self._allow_stale = old_will_do
        self._values: dict[K, Cached[T]] = {}

    async def get(self, key: K, max_age: float) -> T:
        if key not in self._values:
            self._values[key] = Cached(partial(self._fetch, key), old_will_do=self._allow_stale)
        return await self._values[key].get(max_age)
