"""Runs one job queue for each account, so that accounts never wait for each other.

An account's jobs run one at a time, in order of arrival, except that a market with a close or a rescue waiting goes
first.
"""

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

# At shutdown, waiting jobs are still started for this long. The rest stay queued for the next start.
_DRAIN_SECONDS = 2


class AccountQueues:
    """Keeps a task running for each of this replica's accounts that has jobs waiting."""

    def __init__(self, context: ServiceContext, dispatcher: JobDispatcher, order_tracker: OrderTracker) -> None:
        self._context = context
        self._dispatcher = dispatcher
        self._order_tracker = order_tracker
        self._tasks = Tasks()
        self._running: dict[int, asyncio.Task[None]] = {}
        self._woken: set[int] = set()
        self._user_ids: dict[int, int] = {}

    def start(self) -> None:
        self._context.db.listen(Topic.JOBS, self._wake)

    async def take_shards(self, shard_set: ShardSet) -> None:
        for account_id in await self._context.db.read(jobs.waiting_accounts):
            self._wake(account_id)

    async def release_shards(self, shard_set: ShardSet) -> None:
        """Wait for these accounts' running jobs to finish, or cancel them if the lease is already lost."""
        tasks = [task for account_id, task in self._running.items() if account_id in shard_set]
        for task in tasks if self._context.shards.epoch is None else ():
            task.cancel()
        if tasks:
            await asyncio.wait(tasks)

    async def stop(self) -> None:
        """Let the queues drain briefly, then start no more jobs and give the running ones time to finish."""
        if self._running:
            await asyncio.wait(self._running.values(), timeout=_DRAIN_SECONDS)
        self._dispatcher.stopping.set()
        await self._tasks.stop(grace_seconds=self._context.timings.placing_timeout_seconds + _DRAIN_SECONDS)

    def _wake(self, account_id: int) -> None:
        if not self._may_run(account_id):
            return
        self._woken.add(account_id)
        if account_id not in self._running or self._running[account_id].done():
            self._running[account_id] = self._tasks.spawn(self._run_queue(account_id))

    def _may_run(self, account_id: int) -> bool:
        return account_id in self._context.shards.owned and not self._dispatcher.stopping.is_set()

    async def _run_queue(self, account_id: int) -> None:
        """Run the account's jobs until none is left, backing off after a failure."""
        failures = 0
        try:
            while self._may_run(account_id):
                self._woken.discard(account_id)
                try:
                    if (
                        not await self._run_next(account_id, after_failure=bool(failures))
                        and account_id not in self._woken
                    ):
                        return
                    failures = 0
                except Exception as error:
                    failures += 1
                    log_failure("lane stalled", error, account=account_id)
                    await asyncio.sleep(self._context.timings.soon(failures))
        finally:
            del self._running[account_id]

    async def _run_next(self, account_id: int, after_failure: bool) -> bool:
        """Run the account's next job, and return whether there was one."""
        context = self._context
        if account_id not in self._user_ids:
            self._user_ids[account_id] = (await context.db.read(accounts.get, account_id)).user_id
        with context.shards.acting_for(self._user_ids[account_id]):
            # A commit that seemed to fail may have stored an order that nothing will now send.
            if after_failure:
                await context.db.write(recover, context, self._order_tracker, [account_id])
            job = await context.db.read(jobs.next_for, account_id)
            if job is not None:
                with structlog.contextvars.bound_contextvars(trace=job.trace):
                    await self._dispatcher.run(job)
            return job is not None
