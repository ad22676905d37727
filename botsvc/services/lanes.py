"""One lane for each account: its jobs run in arrival order, and accounts never wait for each other."""

import asyncio

import structlog

from botsvc.services.core import Core
from botsvc.services.execution import Executor
from botsvc.storage import jobs
from botsvc.storage.database import Topic
from botsvc.tasks import Tasks

log = structlog.get_logger()

# At a stop, waiting jobs are still started for this long. The rest stay queued for the next start.
_DRAIN_SECONDS = 2


class Lanes:
    def __init__(self, core: Core, executor: Executor) -> None:
        self._core = core
        self._executor = executor
        self._tasks = Tasks()
        self._running: dict[int, asyncio.Task[None]] = {}
        self._woken: set[int] = set()

    async def start(self) -> None:
        self._core.db.listen(Topic.JOBS, self._wake)
        for account_id in await self._core.db.read(jobs.waiting_accounts):
            self._wake(account_id)

    async def stop(self) -> None:
        if self._running:
            await asyncio.wait(self._running.values(), timeout=_DRAIN_SECONDS)
        self._executor.stopping.set()
        await self._tasks.stop(grace_seconds=self._core.pace.placing_timeout_seconds + _DRAIN_SECONDS)

    def _wake(self, account_id: int) -> None:
        self._woken.add(account_id)
        if account_id not in self._running and not self._executor.stopping.is_set():
            self._running[account_id] = self._tasks.spawn(self._drive(account_id))

    async def _drive(self, account_id: int) -> None:
        failures = 0
        try:
            while not self._executor.stopping.is_set():
                self._woken.discard(account_id)
                try:
                    job = await self._core.db.read(jobs.next_for, account_id)
                    if job is not None:
                        await self._executor.run(job)
                    elif account_id not in self._woken:
                        return
                    failures = 0
                except Exception:
                    failures += 1
                    log.exception("lane stalled", account=account_id)
                    await asyncio.sleep(self._core.pace.backoff(failures))
        finally:
            del self._running[account_id]
