"""Batching of short reads on PostgreSQL."""

import asyncio
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import Context
from typing import Any

from sqlalchemy import Connection

from botsvc.domain.errors import Refusal

_MAX_GROUP_SIZE = 50

_Read = tuple[Callable[[Connection], Any], asyncio.Future[Any]]


class ReadQueue:
    """Runs the reads that are waiting together, in one transaction and one hand-off to a thread."""

    def __init__(
        self,
        transaction: Callable[[], AbstractContextManager[Connection]],
        translate_error: Callable[[Exception], Exception],
    ) -> None:
        self._transaction = transaction
        self._translate_error = translate_error
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="db-reader")
        self._waiting: deque[_Read] = deque()
        self._read_task: asyncio.Task[None] | None = None

    def add(self, job: Callable[[Connection], Any]) -> asyncio.Future[Any]:
        """Queue a read, and return a future for its result.

        Its transaction begins after this call, so it sees every write that has already returned.
        """
        done: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        self._waiting.append((job, done))
        if self._read_task is None or self._read_task.done():
            self._read_task = asyncio.create_task(self._read_all(), context=Context())
        return done

    async def close(self) -> None:
        if self._read_task:
            await self._read_task
        await asyncio.to_thread(self._thread.shutdown)

    async def _read_all(self) -> None:
        while self._waiting:
            group = [self._waiting.popleft() for _ in range(min(len(self._waiting), _MAX_GROUP_SIZE))]
            outcomes: list[Any] = []
            try:
                await asyncio.get_running_loop().run_in_executor(self._thread, self._run, group, outcomes)
            except Exception as error:
                if (translated := self._translate_error(error)) is error:
                    # The job itself failed. That may have aborted the transaction, so requeue the jobs after it.
                    outcomes.append(error)
                    self._waiting.extendleft(reversed(group[len(outcomes) :]))
                else:
                    # The database is unavailable, so fail every waiting read now. Otherwise the last one would wait out
                    # a timeout for each group ahead of it.
                    group += [self._waiting.popleft() for _ in range(len(self._waiting))]
                    outcomes += [type(translated)(*translated.args) for _ in group[len(outcomes) :]]
            for (_, done), outcome in zip(group, outcomes, strict=False):
                if not done.cancelled():
                    (done.set_exception if isinstance(outcome, Exception) else done.set_result)(outcome)

    def _run(self, group: list[_Read], outcomes: list[Any]) -> None:
        with self._transaction() as connection:
            for job, _ in group:
                try:
                    outcomes.append(job(connection))
                except Refusal as refusal:
                    outcomes.append(refusal)
