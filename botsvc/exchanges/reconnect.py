"""The one reconnect loop, for every stream."""

import asyncio
import math
import random
import time
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing
from typing import Generic, TypeVar

import structlog

from botsvc.common.timings import Timings
from botsvc.exchanges.errors import ExchangeError
from botsvc.exchanges.ports import Subscribed

log = structlog.get_logger()


T = TypeVar("T")


class ReconnectingStream(Generic[T]):
    def __init__(
        self,
        connect: Callable[[], AsyncGenerator[Subscribed | T]],
        pace: Timings,
        deliver: Callable[[T], Awaitable[None]],
        on_change: Callable[[], None],
    ) -> None:
        """`on_change` is called when the stream comes up or goes down: either way there is a gap to poll."""
        self._connect = connect
        self._pace = pace
        self._deliver = deliver
        self._on_change = on_change
        self._watchdog: asyncio.Timeout | None = None
        self._heard_at = -math.inf
        self.is_up = False

    async def run(self) -> None:
        failures = 0
        while True:
            started_at = time.monotonic()
            try:
                await self._listen()
            except (ExchangeError, TimeoutError) as error:
                log.info("stream down", reason=str(error) or "it stayed silent while polls found news")
            except Exception:
                log.exception("stream failed")
            finally:
                was_up, self.is_up, self._watchdog = self.is_up, False, None
            if was_up:
                self._on_change()
            lasted = was_up and time.monotonic() - started_at > self._pace.retry_cap_seconds
            failures = 1 if lasted else failures + 1
            await asyncio.sleep(self._pace.backoff(failures) * random.uniform(0.7, 1))

    def suspect(self) -> None:
        """A poll found news first. A quiet account's stream is silent too, so only this arms the watchdog."""
        patience = self._pace.streaming_open_seconds
        watchdog = self._watchdog
        if self.is_up and watchdog and watchdog.when() is None and time.monotonic() - self._heard_at > patience:
            watchdog.reschedule(asyncio.get_running_loop().time() + patience)

    async def _listen(self) -> None:
        async with aclosing(self._connect()) as items, asyncio.timeout(None) as watchdog:
            self._watchdog = watchdog
            try:
                async for item in items:
                    if isinstance(item, Subscribed):
                        self.is_up = True
                        self._on_change()
                        continue
                    self._heard_at = time.monotonic()
                    watchdog.reschedule(None)
                    await self._deliver(item)
            finally:
                self._watchdog = None
