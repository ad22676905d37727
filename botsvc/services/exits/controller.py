"""The exit controller: works on every exit goal until it is met, and tells the user while it is delayed.

Each position has a worker of its own, outside the job queues, so an exit waits for no job and for no other exit.
"""

import asyncio
import time
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import partial

import structlog
from sqlalchemy import Connection

from botsvc.common.progress import LoopProgress, TrackedLoops
from botsvc.common.tasks import Tasks, Wakeup, log_failure, run_forever
from botsvc.domain.errors import Refusal
from botsvc.domain.events import ExitDelayed
from botsvc.domain.positions import PositionRef
from botsvc.domain.trades import Trade
from botsvc.errors import AccountRemoved, DatabaseUnavailable
from botsvc.exchanges.errors import ExchangeError, Rejected
from botsvc.services.base.connections import AccountConnections
from botsvc.services.base.context import ServiceContext
from botsvc.services.base.shards import ShardSet
from botsvc.services.exits.attempts import ExitAttempts
from botsvc.services.exits.current_exit import ExitProgress, Waiting
from botsvc.services.tracking.trade_book import TradeBook, exit_subject
from botsvc.storage.db.after_commit import Topic
from botsvc.storage.repositories import accounts, emulated_stops, outbox, trades

log = structlog.get_logger()

# An exit is reported as delayed after this many failures in a row, even before its grace period is over.
_FAILURES_BEFORE_NOTIFYING = 4


@dataclass
class _Worker:
    """The task that works on one position's goals."""

    account_id: int
    ref: PositionRef
    loop: LoopProgress
    wakeup: Wakeup = field(default_factory=Wakeup)
    progress: ExitProgress = field(default_factory=ExitProgress)
    # The goals and the quantities as last seen, and the time before which they are not attempted again.
    goals: object = None
    quantities: object = None
    not_before: float = 0


class ExitController:
    """Keeps a worker running for each position with an exit goal, in this replica's accounts."""

    def __init__(self, context: ServiceContext, account_conns: AccountConnections, attempts: ExitAttempts) -> None:
        self._context = context
        self._db = context.db
        self._account_conns = account_conns
        self._attempts = attempts
        self._workers: dict[tuple[int, PositionRef], tuple[_Worker, asyncio.Task[None]]] = {}
        self._changed: set[int] = set()
        self._wakeup = Wakeup()
        self._loader, self._tasks = Tasks(), Tasks()
        self._is_stopping = False
        self.loops = TrackedLoops("The exit controller")

    def start(self) -> None:
        for topic in (Topic.EXITS, Topic.ACCOUNTS):
            self._db.listen(topic, self._wake)
        self._loader.spawn(run_forever(self._start_workers, self._wakeup, self._context.timings, self.loops.add()))
        self._loader.spawn(run_forever(self._sweep, Wakeup(), self._context.timings, self.loops.add()))

    async def take_shards(self, shard_set: ShardSet) -> None:
        await self._sweep()

    async def _sweep(self) -> float:
        """Look at every account that has a goal, so that none depends on one announcement. Return when to repeat it."""
        for account_id in await self._db.read(trades.accounts_with_exits):
            self._wake(account_id)
        return self._context.timings.sweep_seconds

    async def release_shards(self, shard_set: ShardSet) -> None:
        """Wait for these accounts' attempts to finish, or cancel them if the lease is already lost."""
        leaving = [(worker, task) for worker, task in self._workers.values() if worker.account_id in shard_set]
        for worker, task in leaving:
            worker.wakeup.set()
            if self._context.shards.epoch is None:
                task.cancel()
        if leaving:
            await asyncio.wait([task for _, task in leaving])

    async def stop(self) -> None:
        """Start no more attempts, and give those under way time to finish. The goals stay for the next start."""
        self._is_stopping = True
        await self._loader.stop()
        for worker, _ in self._workers.values():
            worker.wakeup.set()
        await self._tasks.stop(grace_seconds=self._context.timings.placing_timeout_seconds)

    def _wake(self, account_id: int) -> None:
        if account_id in self._context.shards.owned:
            self._changed.add(account_id)
            self._wakeup.set()

    def _may_work(self, account_id: int) -> bool:
        return account_id in self._context.shards.owned and not self._is_stopping

    async def _start_workers(self) -> None:
        """Wake the workers of each account that has changed, and start one for each goal that has none."""
        while self._changed:
            account_id = self._changed.pop()
            try:
                user_id, exiting = await self._db.read(_exiting, account_id)
            except Exception:
                self._changed.add(account_id)
                raise
            for worker, _ in self._workers.values():
                if worker.account_id == account_id:
                    worker.wakeup.set()
            for key in {(account_id, trade.ref) for trade in exiting} - self._workers.keys():
                with self._context.shards.acting_for(user_id):
                    worker = _Worker(*key, self.loops.add())
                    task = self._tasks.spawn(self._work(worker))
                self._workers[key] = (worker, task)
                # Not in `_work`, since a task that is cancelled before its first step runs no `finally`.
                task.add_done_callback(partial(self._forget, worker))

    def _forget(self, worker: _Worker, _task: asyncio.Task[None]) -> None:
        del self._workers[worker.account_id, worker.ref]
        self.loops.remove(worker.loop)
        # A goal may have been set while this worker was ending.
        self._wake(worker.account_id)

    async def _work(self, worker: _Worker) -> None:
        reminders = asyncio.create_task(self._keep_user_informed(worker))
        try:
            while self._may_work(worker.account_id):
                worker.loop.begin_step()
                try:
                    delay = await self._step(worker)
                except Exception as error:
                    worker.loop.failed(error)
                    log_failure("exit held up", error, account=worker.account_id)
                    delay = self._context.timings.eager_seconds
                worker.loop.end_step()
                if delay is None:
                    return
                await worker.wakeup.wait(delay)
        finally:
            reminders.cancel()

    async def _step(self, worker: _Worker) -> float | None:
        """Make an attempt if one is due. Return the seconds until the next, or None if no goal is left."""
        exiting = await self._db.read(_exiting_in, worker)
        if not exiting:
            return None
        _note_changes(worker, exiting)
        if (remaining := worker.not_before - time.monotonic()) > 0:
            return remaining
        progress, timings = worker.progress, self._context.timings
        try:
            account_conn = await self._account_conns.get(worker.account_id, worker.ref.pair.kind)
            with structlog.contextvars.bound_contextvars(trace=_trace_of(exiting[0])):
                has_sent = await self._attempts.attempt(account_conn, worker.ref, progress)
            worker.loop.succeeded()
            if not has_sent:
                return timings.hint_seconds / 4
        except Waiting as waiting:
            worker.loop.succeeded()
            progress.cause = str(waiting)
            # A change to its order wakes the worker, so a long wait needs only an occasional look.
            return min(timings.refire_seconds, max(timings.eager_seconds, (time.monotonic() - progress.started_at) / 8))
        except (Refusal, ExchangeError) as error:
            # The loop itself works, and the user is told what holds up the exit.
            worker.loop.succeeded()
            progress.cause, progress.is_bounded = str(error), False
            progress.refusals += isinstance(error, Refusal | Rejected)
            log.info("exit failed", account=worker.account_id, reason=str(error))
        except (DatabaseUnavailable, AccountRemoved):
            raise
        except Exception as error:
            # The stored exit would fail again after a restart, which would interrupt every other user.
            worker.loop.failed(error, may_need_restart=False)
            log.exception("exit failed", account=worker.account_id)
            progress.cause = "The service hit an error of its own. Its log has the details."
        # An order that was sent counts as a failure too, until a fill shows otherwise.
        progress.failures += 1
        worker.not_before = time.monotonic() + min(timings.backoff(progress.failures), timings.refire_seconds)
        return 0

    async def _keep_user_informed(self, worker: _Worker) -> None:
        """Notify the user while the exit is delayed. It runs beside the attempts, which may hang."""
        timings = self._context.timings
        while True:
            await asyncio.sleep(timings.eager_seconds)
            progress = worker.progress
            is_late = time.monotonic() - progress.started_at >= timings.exit_grace_seconds
            if is_late or progress.is_resting or (progress.cause and progress.failures >= _FAILURES_BEFORE_NOTIFYING):
                try:
                    if await self._db.read(self._due_for_notice, worker):
                        await self._db.write(self._notify_delay, worker)
                except Exception as error:
                    log_failure("delayed exit not reported yet", error, account=worker.account_id)

    def _due_for_notice(self, connection: Connection, worker: _Worker) -> list[Trade]:
        now, gap = self._context.clock(), timedelta(seconds=self._context.timings.warning_repeat_seconds)
        return [trade for trade in _exiting_in(connection, worker) if trade.goal and trade.goal.is_notice_due(now, gap)]

    def _notify_delay(self, connection: Connection, worker: _Worker) -> None:
        book, progress = TradeBook.of(connection, self._context, worker.account_id), worker.progress
        for trade in self._due_for_notice(connection, worker):
            goal = trade.goal
            assert goal is not None
            fired = [stop.price for stop in emulated_stops.of_trade(connection, trade) if stop.id in goal.stop_ids]
            event = ExitDelayed(
                account=book.label,
                position=trade.ref,
                trade_id=trade.id,
                reason=goal.reason,
                quantity=trade.to_exit,
                since=goal.set_at,
                cause=progress.cause or f"{book.label.exchange_title} has not confirmed it yet.",
                is_reminder=bool(goal.notices),
                is_bounded=progress.is_bounded,
                level=fired[0] if fired else None,
            )
            outbox.add_replacing(connection, book.user_id, event, book.now, exit_subject(trade))
            book.save(replace(trade, goal=replace(goal, notices=goal.notices + 1, notified_at=book.now)))


def _note_changes(worker: _Worker, exiting: list[Trade]) -> None:
    """Forget the failures so far, and end the wait after them, if a goal is new or some of it has filled."""
    goals = {(trade.id, trade.goal.set_at, trade.goal.any_price) for trade in exiting if trade.goal}
    quantities = [trade.quantity for trade in exiting]
    if goals != worker.goals:
        worker.progress, worker.not_before = ExitProgress(not_repeatable=worker.progress.not_repeatable), 0
    elif quantities != worker.quantities:
        worker.progress.failures, worker.not_before = 0, 0
    worker.goals, worker.quantities = goals, quantities


def _trace_of(trade: Trade) -> str:
    return (trade.goal and trade.goal.trace) or f"t{trade.id}"


def _exiting(connection: Connection, account_id: int) -> tuple[int | None, list[Trade]]:
    """Return an account's user and its trades that have a goal. An account that is out of service has none."""
    for account in accounts.in_service(connection, account_id):
        return account.user_id, trades.exiting(connection, account_id)
    return None, []


def _exiting_in(connection: Connection, worker: _Worker) -> list[Trade]:
    return [trade for trade in _exiting(connection, worker.account_id)[1] if trade.ref == worker.ref]
