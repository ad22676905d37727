"""Fetches the heartbeat URL while stops could fire, so that an outside monitor notices when they cannot."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial

import httpx
import structlog

from botsvc.common.tasks import Tasks, Wakeup, run_forever
from botsvc.services.base.context import ServiceContext
from botsvc.services.base.http_client import open_http_client

log = structlog.get_logger()

# A heartbeat that was not sent is tried again after this share of the interval.
_RETRY_SHARE = 1 / 6


class Heartbeat:
    """Fetches BOTSVC_HEARTBEAT_URL, if it is set, whenever `find_problem` finds none."""

    def __init__(self, context: ServiceContext, find_problem: Callable[[], Awaitable[str | None]]) -> None:
        self._url = context.settings.heartbeat_url
        self._timings = context.timings
        self._find_problem = find_problem
        # A sentence that says why the last heartbeat was not delivered, or None if it was.
        self.failure: str | None = None

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        if self._url is None:
            yield
            return
        tasks = Tasks()
        async with open_http_client() as client:
            tasks.spawn(run_forever(partial(self._beat, client, self._url.get_secret_value()), Wakeup(), self._timings))
            try:
                yield
            finally:
                await tasks.stop()

    async def _beat(self, client: httpx.AsyncClient, url: str) -> float:
        """Send one heartbeat unless something is wrong. Return the seconds until the next."""
        started_at, interval = time.monotonic(), self._timings.heartbeat_seconds
        failure = await self._find_problem() or await self._fetch(client, url)
        if failure and failure != self.failure:
            log.warning("heartbeat not sent", reason=failure)
        elif self.failure and not failure:
            log.info("heartbeat sent again")
        self.failure = failure
        return interval * _RETRY_SHARE if failure else max(0, started_at + interval - time.monotonic())

    async def _fetch(self, client: httpx.AsyncClient, url: str) -> str | None:
        """Request the URL without reading the reply's body. Return why that failed, or None."""
        try:
            async with asyncio.timeout(self._timings.request_timeout_seconds), client.stream("GET", url) as response:
                return None if response.is_success else f"The heartbeat URL answers HTTP {response.status_code}."
        except TimeoutError:
            return "The heartbeat URL does not answer in time."
        except Exception as error:
            # Only its type, because an error's text can quote the URL.
            return f"The heartbeat URL cannot be reached ({type(error).__name__})."
