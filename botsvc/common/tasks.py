"""Background tasks that are kept alive, whose failures are logged, and that can be stopped together."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any

import structlog

from botsvc.common.timings import Timings
from botsvc.errors import DatabaseUnavailable

log = structlog.get_logger()


def log_failure(what: str, error: Exception, **about: object) -> None:
    """A database that is away is one line; anything else is a fault of ours, and gets its traceback."""
    if isinstance(error, DatabaseUnavailable):
        log.warning(what, reason=f"database unavailable: {error}", **about)
    else:
        log.error(what, exc_info=error, **about)


class Tasks:
    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()

    def spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        task = asyncio.create_task(work, name=getattr(work, "__qualname__", None))
        self._running.add(task)
        task.add_done_callback(self._finished)
        return task

    async def stop(self, grace_seconds: float = 0) -> None:
        if self._running and grace_seconds:
            await asyncio.wait(self._running, timeout=grace_seconds)
        while self._running:
            for task in self._running:
                task.cancel()
            await asyncio.wait(self._running, timeout=1)

    def _finished(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("task failed", task=task.get_name(), exc_info=error)


class Wakeup:
    """Wakes a loop early. A ring that comes while the loop is busy is kept for its next wait."""

    def __init__(self) -> None:
        self._rung = asyncio.Event()

    def set(self) -> None:
        self._rung.set()

    async def wait(self, seconds: float | None) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._rung.wait()
        self._rung.clear()


async def run_forever(step: Callable[[], Awaitable[float | None]], wakeup: Wakeup, timings: Timings) -> None:
    """Runs `step` for ever. It returns how long to rest, or None to rest until the bell. No error ends the loop."""
    failures = 0
    while True:
        try:
            rest = await step()
        except Exception as error:
            failures += 1
            log_failure("background step failed", error, step=step.__qualname__)
            await asyncio.sleep(
                timings.soon(failures) if isinstance(error, DatabaseUnavailable) else timings.backoff(failures)
            )
        else:
            failures = 0
            await wakeup.wait(rest)
