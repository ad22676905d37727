"""Helpers for running background tasks and loops."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any

import structlog

from botsvc.common.progress import LoopProgress
from botsvc.common.timings import Timings
from botsvc.errors import AccountRemoved, DatabaseUnavailable

log = structlog.get_logger()


def log_failure(event: str, error: Exception, **fields: object) -> None:
    """Log an unavailable database as a one-line warning, and any other error, which is a bug, with its traceback."""
    if isinstance(error, DatabaseUnavailable):
        log.warning(event, reason=f"database unavailable: {error}", **fields)
    elif isinstance(error, AccountRemoved):
        log.debug("work ended, because its account was removed", **fields)
    else:
        log.error(event, exc_info=error, **fields)


class Tasks:
    """A group of background tasks: keeps references to them, logs their failures and stops them together."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()

    def spawn(self, coroutine: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        task = asyncio.create_task(coroutine, name=getattr(coroutine, "__qualname__", None))
        self._running.add(task)
        task.add_done_callback(self._on_done)
        return task

    async def stop(self, grace_seconds: float = 0) -> None:
        """Give the tasks up to `grace_seconds` to finish, then cancel them until all have ended."""
        if self._running and grace_seconds:
            await asyncio.wait(self._running, timeout=grace_seconds)
        while self._running:
            for task in self._running:
                task.cancel()
            await asyncio.wait(self._running, timeout=1)

    def _on_done(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()) and not isinstance(error, AccountRemoved):
            log.error("task failed", task=task.get_name(), exc_info=error)


class Wakeup:
    """Wakes a loop early. A wakeup that comes while the loop is busy is kept for its next wait."""

    def __init__(self) -> None:
        self._event = asyncio.Event()

    def set(self) -> None:
        self._event.set()

    async def wait(self, seconds: float | None) -> None:
        """Wait until woken, or for at most `seconds` unless that is None."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._event.wait()
        self._event.clear()


async def run_forever(
    step: Callable[[], Awaitable[float | None]], wakeup: Wakeup, timings: Timings, progress: LoopProgress | None = None
) -> None:
    """Run `step` repeatedly until cancelled, logging each error and retrying with backoff.

    `step` returns the seconds to wait before its next run, or None to wait for `wakeup`, which also ends a timed wait
    early. `progress` is kept up to date with what the loop is doing.
    """
    failures, progress = 0, progress or LoopProgress("A background loop")
    try:
        while True:
            progress.begin_step()
            try:
                delay = await step()
            except Exception as error:
                failures += 1
                progress.failed(error)
                log_failure("background step failed", error, step=getattr(step, "__qualname__", None))
                await asyncio.sleep(
                    timings.soon(failures) if isinstance(error, DatabaseUnavailable) else timings.backoff(failures)
                )
            else:
                failures = 0
                progress.succeeded()
                await wakeup.wait(delay)
    finally:
        progress.ended()
