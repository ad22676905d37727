"""One lane for each account: its jobs run in arrival order, and accounts never wait for each other."""

import asyncio

import structlog

from botsvc.services.core import Core
from botsvc.services.duties import Share
from botsvc.services.execution import Executor
from botsvc.services.ledger import Ledger
from botsvc.services.recovery import recover
from botsvc.storage import accounts, jobs
from botsvc.storage.topics import Topic
from botsvc.tasks import Tasks, log_failure

# At a stop, waiting jobs are still started for this long. The rest stay queued for the next start.
_DRAIN_SECONDS = 2


class Lanes:
    def __init__(self, core: Core, executor: Executor, ledger: Ledger) -> None:
        self._core = core
        self._executor = executor
        self._ledger = ledger
        self._tasks = Tasks()
        self._running: dict[int, asyncio.Task[None]] = {}
        self._woken: set[int] = set()
        self._users: dict[int, int] = {}

    def start(self) -> None:
        self._core.db.listen(Topic.JOBS, self._wake)

    async def take(self, share: Share) -> None:
        for account_id in await self._core.db.read(jobs.waiting_accounts):
            self._wake(account_id)

    async def leave(self, share: Share) -> None:
        """The job in hand is finished, unless its account is already another's."""
        lanes = [task for account_id, task in self._running.items() if account_id in share]
        for task in lanes if self._core.duties.term is None else ():
            task.cancel()
        if lanes:
            await asyncio.wait(lanes)

    async def stop(self) -> None:
        if self._running:
            await asyncio.wait(self._running.values(), timeout=_DRAIN_SECONDS)
        self._executor.stopping.set()
        await self._tasks.stop(grace_seconds=self._core.pace.placing_timeout_seconds + _DRAIN_SECONDS)

    def _wake(self, account_id: int) -> None:
        if not self._is_open(account_id):
            return
        self._woken.add(account_id)
        if account_id not in self._running or self._running[account_id].done():
            self._running[account_id] = self._tasks.spawn(self._drive(account_id))

    def _is_open(self, account_id: int) -> bool:
        return account_id in self._core.duties.owned and not self._executor.stopping.is_set()

    async def _drive(self, account_id: int) -> None:
        failures = 0
        try:
            while self._is_open(account_id):
                self._woken.discard(account_id)
                try:
                    if not await self._step(account_id, after_failure=bool(failures)) and account_id not in self._woken:
                        return
                    failures = 0
                except Exception as error:
                    failures += 1
                    log_failure("lane stalled", error, account=account_id)
                    await asyncio.sleep(self._core.pace.soon(failures))
        finally:
            del self._running[account_id]

    async def _step(self, account_id: int, after_failure: bool) -> bool:
        """Whether there was a job."""
        core = self._core
        if account_id not in self._users:
            self._users[account_id] = (await core.db.read(accounts.get, account_id)).user_id
        with core.duties.acting_for(self._users[account_id]):
            # A commit that seemed to fail may have stored an order that nothing will now send.
            if after_failure:
                await core.db.write(recover, core, self._ledger, [account_id])
            job = await core.db.read(jobs.next_for, account_id)
            if job is not None:
                with structlog.contextvars.bound_contextvars(trace=job.trace):
                    await self._executor.run(job)
            return job is not None
