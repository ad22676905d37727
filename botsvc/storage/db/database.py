"""The database: one writer with group commit, and readers.

A job is a plain function of a connection. When one job of a group fails, the others are run again, so a job may
have no effect outside the database; `topics` is how it asks for one once it has been committed.

SQLite's jobs run on the event loop, and only what waits for the disk or a lock goes to a thread: a query takes
microseconds, and two busy threads would spend more than that passing Python's lock. PostgreSQL's run in threads.
"""

import asyncio
import secrets
import sqlite3
from collections import defaultdict, deque
from collections.abc import Callable, Container, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import Context
from dataclasses import dataclass
from functools import partial
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from sqlalchemy import Connection, Engine, exc

from botsvc.errors import DatabaseUnavailable
from botsvc.storage.db import postgres
from botsvc.storage.db.after_commit import Announcement, PostCommit, Topic, begin_post_commit
from botsvc.storage.db.read_queue import ReadQueue
from botsvc.storage.db.sqlite import LoopConnection
from botsvc.storage.db.write_scope import WriteScope, current_scope

P = ParamSpec("P")
T = TypeVar("T")

_LARGEST_GROUP = 200
_READERS = 4


@dataclass(eq=False)
class _Write:
    run: Callable[[Connection], Any]
    scope: WriteScope
    done: asyncio.Future[Any]


class _Group:
    def __init__(self, writes: list[_Write]) -> None:
        self.writes = writes
        self.results: list[Any] = []
        self.running: _Write | None = None
        self.aftermath = PostCommit()

    def run(self, connection: Connection, ended_terms: Container[int] = ()) -> None:
        self.aftermath = begin_post_commit(connection)
        for write in self.writes:
            self.running = write
            if write.scope.epoch in ended_terms:
                raise DatabaseUnavailable("this replica has lost its accounts")
            self.results.append(write.run(connection))
        self.running = None


class Database:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.is_shared = postgres.is_postgres(engine)
        self.origin = secrets.token_hex(6)
        self._reading = snapshot_engine(engine)
        self._loop = asyncio.get_running_loop()
        self._listeners: dict[Topic, list[Callable[[Any], None]]] = defaultdict(list)
        self._writes: deque[_Write] = deque()
        self._writing: asyncio.Task[None] | None = None
        self._closed = False
        self._readers = ThreadPoolExecutor(_READERS, thread_name_prefix="db-long-reader")
        self._writer = ThreadPoolExecutor(1, thread_name_prefix="db-writer")
        self._lines = None if self.is_shared else (LoopConnection(engine), LoopConnection(engine))
        self._short_reads = ReadQueue(partial(self._transaction, self._reading), self._translated)

    def listen(self, topic: Topic, listener: Callable[[Any], None]) -> None:
        self._listeners[topic].append(listener)

    def wake(self, announced: Iterable[Announcement]) -> None:
        for topic, key in announced:
            for listener in self._listeners[topic]:
                listener(key)

    async def read(self, job: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        if self._closed:
            raise DatabaseUnavailable("the database is closed")
        if self._lines is None:
            return cast(T, await self._short_reads.add(lambda connection: job(connection, *args, **kwargs)))
        line = self._lines[0]
        try:
            line.begin_read()
            return job(line.connection, *args, **kwargs)
        except Exception as error:
            raise self._translated(error) from None
        finally:
            line.roll_back()

    async def read_long(self, job: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """For a job whose work grows with the history."""

        def run() -> T:
            with self._transaction(self._reading) as connection:
                return job(connection, *args, **kwargs)

        if self._closed:
            raise DatabaseUnavailable("the database is closed")
        try:
            return await self._loop.run_in_executor(self._readers, run)
        except Exception as error:
            raise self._translated(error) from None

    async def write(self, job: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Returns once the job is on disk. All of it is stored, or none."""
        if self._closed:
            raise DatabaseUnavailable("the database is closed")
        done: asyncio.Future[T] = self._loop.create_future()
        self._writes.append(_Write(lambda connection: job(connection, *args, **kwargs), current_scope(), done))
        if self._writing is None or self._writing.done():
            # In a context of its own, so that the workers that it wakes inherit no caller's scope.
            self._writing = asyncio.create_task(self._write_all(), context=Context())
        return await done

    async def close(self) -> None:
        self._closed = True
        if self._writing:
            await self._writing
        await self._short_reads.close()
        for threads in (self._readers, self._writer):
            await asyncio.to_thread(threads.shutdown)
        for line in self._lines or ():
            line.connection.close()

    async def _write_all(self) -> None:
        while self._writes:
            group = _Group([self._writes.popleft() for _ in range(min(len(self._writes), _LARGEST_GROUP))])
            try:
                await self._commit(group)
            except Exception as error:
                self._fail(group, error)
                # A job that failed cost no wait, and the loop must have its turn.
                await asyncio.sleep(0)
                continue
            for write, result in zip(group.writes, group.results, strict=True):
                if not write.done.cancelled():
                    write.done.set_result(result)
            self._loop.call_soon(self._follow, group.aftermath)

    async def _commit(self, group: _Group) -> None:
        in_thread = partial(self._loop.run_in_executor, self._writer)
        if self._lines is None:
            await in_thread(self._commit_shared, group)
            return
        line = self._lines[1]
        try:
            if not line.try_begin_write():
                await in_thread(line.begin_write_blocking)
            group.run(line.connection)
            await in_thread(line.commit)
        finally:
            line.roll_back()

    def _commit_shared(self, group: _Group) -> None:
        with self._transaction(self._engine) as connection:
            group.run(connection, postgres.lock_scopes(connection, [write.scope for write in group.writes]))
            postgres.notify(connection, self.origin, group.aftermath.announced)

    @contextmanager
    def _transaction(self, engine: Engine) -> Iterator[Connection]:
        with engine.begin() as connection:
            try:
                yield connection
            except Exception as error:
                # SQLAlchemy does not see a prepared statement's errors, and would keep a dead connection.
                if self.is_shared and self._translated(error) is not error and not connection.invalidated:
                    connection.invalidate()
                raise

    def _fail(self, group: _Group, error: Exception) -> None:
        """Rerunning the others after a rare failure is cheaper than a savepoint for each job."""
        translated = self._translated(error)
        failed = [group.running] if group.running and translated is error else group.writes
        for write in failed:
            if not write.done.cancelled():
                write.done.set_exception(translated)
        self._writes.extendleft(write for write in reversed(group.writes) if write not in failed)
        # In case it was committed after all. A worker that is woken for nothing finds nothing.
        if len(group.results) == len(group.writes):
            self._loop.call_later(1, self.wake, group.aftermath.announced)

    def _follow(self, post_commit: PostCommit) -> None:
        self.wake(post_commit.announced)
        for call in post_commit.calls:
            call()

    def _translated(self, error: Exception) -> Exception:
        driver = self._engine.dialect.loaded_dbapi if self.is_shared else sqlite3
        cause = error.orig if isinstance(error, exc.DBAPIError) else error
        if isinstance(cause, (driver.OperationalError, driver.InternalError, driver.InterfaceError)):
            return DatabaseUnavailable(" ".join(str(cause).split()))
        return error


def snapshot_engine(engine: Engine) -> Engine:
    """Each of its transactions sees one moment."""
    level = {"isolation_level": "REPEATABLE READ"} if postgres.is_postgres(engine) else {}
    return engine.execution_options(reading=True, **level)
