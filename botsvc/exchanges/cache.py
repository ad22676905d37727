"""A value that is fetched once for all who want it at the same time."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Generic, TypeVar

from botsvc.exchanges.errors import ExchangeError

K = TypeVar("K")
T = TypeVar("T")

# An order never waits for rules unless they are this old; polls refresh them long before.
RULES_MAX_AGE = 24 * 3600.0
# For a market that an older list lacks.
NEW_MARKET_MAX_AGE = 60.0
QUOTE_MAX_AGE = 1.0
_REST_AFTER_FAILURE = 60.0


class Cached(Generic[T]):
    def __init__(self, fetch: Callable[[], Awaitable[T]], *, old_will_do: bool = False) -> None:
        self._fetch = fetch
        self._old_will_do = old_will_do
        self._lock = asyncio.Lock()
        self._value: T | None = None
        self._fetched_at = -math.inf
        self._failure: tuple[ExchangeError, float] | None = None

    async def get(self, max_age: float) -> T:
        asked_at = time.monotonic()
        if self._value is not None and asked_at - self._fetched_at <= max_age:
            return self._value
        async with self._lock:
            if self._value is not None and self._fetched_at >= asked_at:
                return self._value
            fallback = self._value if self._old_will_do else None
            rest = 0 if fallback is None else _REST_AFTER_FAILURE
            if self._failure is None or self._failure[1] + rest < asked_at:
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
    def __init__(self, fetch: Callable[[K], Awaitable[T]], *, old_will_do: bool = False) -> None:
        self._fetch = fetch
        self._old_will_do = old_will_do
        self._values: dict[K, Cached[T]] = {}

    async def get(self, key: K, max_age: float) -> T:
        if key not in self._values:
            self._values[key] = Cached(partial(self._fetch, key), old_will_do=self._old_will_do)
        return await self._values[key].get(max_age)
