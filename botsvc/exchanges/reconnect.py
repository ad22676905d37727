"""The reconnect loop that every exchange stream runs in."""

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
    """Keeps a stream connected, and passes each of its items to `deliver`."""

    def __init__(
        self,
        connect: Callable[[], AsyncGenerator[Subscribed | T]],
        pace: Timings,
        deliver: Callable[[T], Awaitable[None]],
        on_change: Callable[[], None],
    ) -> None:
        """Set up the stream without connecting.

        `on_change` is called when the stream comes up or goes down. Either way items may have been missed, so the owner
        should poll.
        """
        self._connect = connect
        self._timings = pace
        self._deliver = deliver
        self._on_change = on_change
        self._watchdog: asyncio.Timeout | None = None
        self._last_item_at = -math.inf
        self.is_up = False

    async def run(self) -> None:
        """Read the stream until cancelled, and reconnect with jittered backoff whenever it ends or fails."""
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
            was_stable = was_up and time.monotonic() - started_at > self._timings.retry_cap_seconds
            failures = 1 if was_stable else failures + 1
            await asyncio.sleep(self._timings.backoff(failures) * random.uniform(0.7, 1))

    def suspect(self) -> None:
        """Report that a poll found an update before the stream did, so the stream may be dead.

        If the stream has been silent for a while, this starts a timer that reconnects unless an item arrives first.
        Silence alone never starts the timer, because a quiet account's stream is silent too.
        """
        max_silence = self._timings.streaming_open_seconds
        watchdog = self._watchdog
        if self.is_up and watchdog and watchdog.when() is None and time.monotonic() - self._last_item_at > max_silence:
            watchdog.reschedule(asyncio.get_running_loop().time() + max_silence)

    async def _listen(self) -> None:
        async with aclosing(self._connect()) as items, asyncio.timeout(None) as watchdog:
            self._watchdog = watchdog
            try:
                async for item in items:
                    if isinstance(item, Subscribed):
                        self.is_up = True
                        self._on_change()
                        continue
                    self._last_item_at = time.monotonic()
                    watchdog.reschedule(None)
                    await self._deliver(item)
            finally:
                self._watchdog = None
