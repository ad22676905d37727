"""One lane for each account: its jobs run in arrival order, and accounts never wait for each other."""

import asyncio

import structlog

from botsvc.common.tasks import Tasks, log_failure
from botsvc.services.base.context import ServiceContext
from botsvc.services.base.shards import ShardSet
from botsvc.services.jobs.dispatcher import JobDispatcher
from botsvc.services.jobs.recovery import recover
from botsvc.services.tracking.order_tracker import OrderTracker
from botsvc.storage.db.after_commit import Topic
from botsvc.storage.repositories import accounts, jobs

# At a stop, waiting jobs are still started for this long. The rest stay queued for the next start.
_DRAIN_SECONDS = 2


class AccountQueues:
    def __init__(self, context: ServiceContext, executor: JobDispatcher, order_tracker: OrderTracker) -> None:
        self._context = context
        self._executor = executor
        self._order_tracker = order_tracker
        self._tasks = Tasks()
        self._running: dict[int, asyncio.Task[None]] = {}
        self._woken: set[int] = set()
        self._users: dict[int, int] = {}

    def start(self) -> None:
        self._context.db.listen(Topic.JOBS, self._wake)

    async def take_shards(self, shard_set: ShardSet) -> None:
        for account_id in await self._context.db.read(jobs.waiting_accounts):
            self._wake(account_id)

    async def release_shards(self, shard_set: ShardSet) -> None:
        """The job in hand is finished, unless its account is already another's."""
        lanes = [task for account_id, task in self._running.items() if account_id in shard_set]
        for task in lanes if self._context.shards.epoch is None else ():
            task.cancel()
        if lanes:
            await asyncio.wait(lanes)

    async def stop(self) -> None:
        if self._running:
            await asyncio.wait(self._running.values(), timeout=_DRAIN_SECONDS)
        self._executor.stopping.set()
        await self._tasks.stop(grace_seconds=self._context.timings.placing_timeout_seconds + _DRAIN_SECONDS)

    def _wake(self, account_id: int) -> None:
        if not self._is_open(account_id):
            return
        self._woken.add(account_id)
        if account_id not in self._running or self._running[account_id].done():
            self._running[account_id] = self._tasks.spawn(self._drive(account_id))

    def _is_open(self, account_id: int) -> bool:
        return account_id in self._context.shards.owned and not self._executor.stopping.is_set()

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
                    await asyncio.sleep(self._context.timings.soon(failures))
        finally:
            del self._running[account_id]

    async def _step(self, account_id: int, after_failure: bool) -> bool:
        """Whether there was a job."""
        context = self._context
        if account_id not in self._users:
            self._users[account_id] = (await context.db.read(accounts.get, account_id)).user_id
        with context.shards.acting_for(self._users[account_id]):
            # A commit that seemed to fail may have stored an order that nothing will now send.
            if after_failure:
                await context.db.write(recover, context, self._order_tracker, [account_id])
            job = await context.db.read(jobs.next_for, account_id)
            if job is not None:
                with structlog.contextvars.bound_contextvars(trace=job.trace):
                    await self._executor.run(job)
            return job is not None
