"""Runs the job queues. Accounts never wait for each other, and an exit never waits for another market.

Within a market, an account's jobs run one at a time, in order of arrival. Across markets they take turns in that order
too, but a job that may reduce risk starts out of turn, and so do the jobs before it in its own market.
"""

import asyncio
from dataclasses import dataclass, field
from functools import partial

import structlog

from botsvc.common.tasks import Tasks, Wakeup, log_failure
from botsvc.domain.jobs import Job
from botsvc.errors import AccountRemoved
from botsvc.services.base.context import ServiceContext
from botsvc.services.base.shards import ShardSet
from botsvc.services.jobs.dispatcher import JobDispatcher
from botsvc.services.jobs.recovery import recover_job
from botsvc.services.tracking.order_tracker import OrderTracker
from botsvc.storage.db.after_commit import Topic
from botsvc.storage.repositories import accounts, jobs

# At shutdown, waiting jobs are still started for this long. The rest stay queued for the next start.
_DRAIN_SECONDS = 2


@dataclass
class _Queue:
    """The running state of one account's queue."""

    account_id: int
    wakeup: Wakeup = field(default_factory=Wakeup)
    is_woken: bool = False
    # The task that runs a job, by market.
    running: dict[str, asyncio.Task[None]] = field(default_factory=dict)
    # The job in each market that has had its start out of turn.
    started_early: dict[str, int] = field(default_factory=dict)

    def wake(self) -> None:
        self.is_woken = True
        self.wakeup.set()


class AccountQueues:
    """Keeps a task running for each of this replica's accounts that has jobs waiting."""

    def __init__(self, context: ServiceContext, dispatcher: JobDispatcher, order_tracker: OrderTracker) -> None:
        self._context = context
        self._dispatcher = dispatcher
        self._order_tracker = order_tracker
        self._tasks = Tasks()
        self._queues: dict[int, tuple[_Queue, asyncio.Task[None]]] = {}
        self._user_ids: dict[int, int] = {}

    def start(self) -> None:
        self._context.db.listen(Topic.JOBS, self._wake)

    async def take_shards(self, shard_set: ShardSet) -> None:
        for account_id in await self._context.db.read(jobs.waiting_accounts):
            self._wake(account_id)

    async def release_shards(self, shard_set: ShardSet) -> None:
        """Wait for these accounts' running jobs to finish, or cancel them if the lease is already lost."""
        leaving = [each for account_id, each in self._queues.items() if account_id in shard_set]
        for queue, _ in leaving:
            queue.wake()
            for task in queue.running.values() if self._context.shards.epoch is None else ():
                task.cancel()
        if leaving:
            await asyncio.wait([task for _, task in leaving])

    async def stop(self) -> None:
        """Let the queues drain briefly, then start no more jobs and give the running ones time to finish."""
        if self._queues:
            await asyncio.wait([task for _, task in self._queues.values()], timeout=_DRAIN_SECONDS)
        self._dispatcher.stopping.set()
        await self._tasks.stop(grace_seconds=self._context.timings.placing_timeout_seconds + _DRAIN_SECONDS)

    def _wake(self, account_id: int) -> None:
        if not self._may_run(account_id):
            return
        if account_id not in self._queues:
            queue = _Queue(account_id)
            self._queues[account_id] = (queue, self._tasks.spawn(self._run_queue(queue)))
        else:
            self._queues[account_id][0].wake()

    def _may_run(self, account_id: int) -> bool:
        return account_id in self._context.shards.owned and not self._dispatcher.stopping.is_set()

    async def _run_queue(self, queue: _Queue) -> None:
        """Start the account's jobs as their turns come, until none is left or running."""
        failures = 0
        try:
            while queue.running or self._may_run(queue.account_id):
                queue.is_woken = False
                try:
                    if self._may_run(queue.account_id):
                        await self._start_jobs(queue)
                except Exception as error:
                    failures += 1
                    log_failure("job queue held up", error, account=queue.account_id)
                    await asyncio.sleep(self._context.timings.soon(failures))
                    continue
                if not queue.running and not queue.is_woken:
                    return
                failures = 0
                await queue.wakeup.wait(None)
        finally:
            del self._queues[queue.account_id]

    async def _start_jobs(self, queue: _Queue) -> None:
        context, account_id = self._context, queue.account_id
        if account_id not in self._user_ids:
            if (user_id := await context.db.read(accounts.user_id_of, account_id)) is None:
                return
            self._user_ids[account_id] = user_id
        markets = await context.db.read(jobs.waiting_markets, account_id)
        for number, (market, priority_id) in enumerate(markets.items()):
            is_next = not number and not queue.running
            if market in queue.running or not (is_next or priority_id):
                continue
            job = await context.db.read(jobs.next_for, account_id, market)
            if job is None:
                queue.wake()
                continue
            in_turn = is_next or priority_id != job.id
            if (in_turn or queue.started_early.get(market) != job.id) and self._may_run(account_id):
                with context.shards.acting_for(self._user_ids[account_id]):
                    task = queue.running[market] = self._tasks.spawn(self._run_job(queue, market, job, in_turn))
                task.add_done_callback(partial(_job_ended, queue, market))

    async def _run_job(self, queue: _Queue, market: str, job: Job, in_turn: bool) -> None:
        context = self._context
        try:
            with structlog.contextvars.bound_contextvars(trace=job.trace):
                await self._dispatcher.run(job, in_turn=in_turn)
            queue.started_early[market] = job.id
            return
        except Exception as error:
            log_failure("job queue held up", error, account=job.account_id)
        # A commit that seemed to fail may have stored an order that nothing will now send.
        failures = 1
        while self._may_run(job.account_id):
            await asyncio.sleep(context.timings.soon(failures))
            try:
                await context.db.write(recover_job, context, self._order_tracker, job)
                return
            except AccountRemoved:
                return
            except Exception as error:
                failures += 1
                log_failure("job queue held up", error, account=job.account_id)


def _job_ended(queue: _Queue, market: str, _task: asyncio.Task[None]) -> None:
    del queue.running[market]
    queue.wake()
