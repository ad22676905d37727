"""Background tasks that are kept alive, whose failures are logged, and that can be stopped together."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any

import structlog

from botsvc.pace import Pace

log = structlog.get_logger()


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


class Bell:
    """Wakes a loop early. A ring that comes while the loop is busy is kept for its next wait."""

    def __init__(self) -> None:
        self._rung = asyncio.Event()

    def ring(self) -> None:
        self._rung.set()

    async def wait(self, seconds: float | None) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._rung.wait()
        self._rung.clear()


async def repeat(step: Callable[[], Awaitable[float | None]], bell: Bell, pace: Pace) -> None:
    """Runs `step` for ever. It returns how long to rest, or None to rest until the bell. No error ends the loop."""
    failures = 0
    while True:
        try:
            rest = await step()
        except Exception:
            failures += 1
            log.exception("background step failed", step=step.__qualname__)
            await asyncio.sleep(pace.backoff(failures))
        else:
            failures = 0
            await bell.wait(rest)
