"""Async access to the database: concurrent reads, and one writer with group commit.

A job here is any plain function that takes a connection. When one job of a group fails, the others are run again, so a
job must have no side effects outside the database. It uses the `after_commit` module to defer them.

On SQLite, jobs run on the event loop, and only long reads and waits for the disk or a lock go to a thread: a query
takes microseconds, and two busy threads would spend longer than that passing the GIL. On PostgreSQL, jobs run in
threads.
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
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from sqlalchemy import Connection, Engine, exc

from botsvc.domain.errors import Refusal
from botsvc.errors import AccountRemoved, DatabaseUnavailable
from botsvc.storage.db import postgres
from botsvc.storage.db.after_commit import Announcement, PostCommit, Topic, begin_post_commit
from botsvc.storage.db.read_queue import ReadQueue
from botsvc.storage.db.reserve import DiskReserve
from botsvc.storage.db.sqlite import LoopConnection
from botsvc.storage.db.work_owner import WorkOwner, current_owner, require_linked
from botsvc.storage.db.write_scope import WriteScope, current_scope

P = ParamSpec("P")
T = TypeVar("T")

_MAX_GROUP_SIZE = 200
_READER_THREADS = 4


@dataclass(eq=False)
class _Write:
    run: Callable[[Connection], Any]
    scope: WriteScope
    done: asyncio.Future[Any]


class _Group:
    """Writes that share one transaction."""

    def __init__(self, writes: list[_Write]) -> None:
        self.writes = writes
        self.results: list[Any] = []
        self.running: _Write | None = None
        self.post_commit = PostCommit()

    def run(self, connection: Connection, ended_epochs: Container[int] = ()) -> None:
        self.results, self.post_commit = [], begin_post_commit(connection)
        for write in self.writes:
            self.running = write
            if write.scope.epoch in ended_epochs:
                raise DatabaseUnavailable("this replica has lost its accounts")
            self.results.append(write.run(connection))
        self.running = None


class Database:
    """Runs read and write jobs, and wakes listeners after a commit.

    The driver's operational errors, such as a lost connection or a lock timeout, are raised as DatabaseUnavailable.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        # True on PostgreSQL, which several replicas can share.
        self.is_shared = postgres.is_postgres(engine)
        # Sent with each NOTIFY, so that a replica can recognise its own announcements.
        self.origin = secrets.token_hex(6)
        self._read_engine = snapshot_engine(engine)
        self._loop = asyncio.get_running_loop()
        self._listeners: dict[Topic, list[Callable[[Any], None]]] = defaultdict(list)
        self._writes: deque[_Write] = deque()
        self._write_task: asyncio.Task[None] | None = None
        self._closed = False
        # Says whether a user has been erased since their work began. The service that erases users sets it.
        self.was_erased: Callable[[Connection, WorkOwner], bool] = lambda _connection, _owner: False
        self._readers = ThreadPoolExecutor(_READER_THREADS, thread_name_prefix="db-long-reader")
        self._writer = ThreadPoolExecutor(1, thread_name_prefix="db-writer")
        # On SQLite only: one connection for reads, and one for writes.
        self._loop_connections = None if self.is_shared else (LoopConnection(engine), LoopConnection(engine))
        self._short_reads = ReadQueue(partial(self._transaction, self._read_engine), self._translate_error)
        self.reserve = None if self.is_shared else DiskReserve(Path(engine.url.database or ""))
        if self.reserve and self._loop_connections:
            for loop_connection in self._loop_connections:
                self.reserve.attach(loop_connection.connection)

    def listen(self, topic: Topic, listener: Callable[[Any], None]) -> None:
        """Call the listener with the key of each announcement on the topic."""
        self._listeners[topic].append(listener)

    def wake(self, announced: Iterable[Announcement]) -> None:
        """Pass announcements to this process's listeners."""
        for topic, key in announced:
            for listener in self._listeners[topic]:
                listener(key)

    async def read(self, job: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run a short read-only job on a consistent snapshot, and return its result."""
        try:
            return await self._read(job, *args, **kwargs)
        except Exception as error:
            await self._raise_if_erased(error)
            raise

    async def _read(self, job: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        if self._closed:
            raise DatabaseUnavailable("the database is closed")
        if self._loop_connections is None:
            return cast(T, await self._short_reads.add(lambda connection: job(connection, *args, **kwargs)))
        reader = self._loop_connections[0]
        try:
            reader.begin_read()
            return job(reader.connection, *args, **kwargs)
        except Exception as error:
            raise self._translate_error(error) from None
        finally:
            reader.roll_back()

    async def read_long(self, job: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run a read-only job in a thread pool. Use this when the job's cost grows with the stored history."""

        def run() -> T:
            with self._transaction(self._read_engine) as connection:
                return job(connection, *args, **kwargs)

        if self._closed:
            raise DatabaseUnavailable("the database is closed")
        try:
            return await self._loop.run_in_executor(self._readers, run)
        except Exception as error:
            await self._raise_if_erased(self._translate_error(error))
            raise self._translate_error(error) from None

    async def write(self, job: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run a job atomically, and return its result once it is committed to disk."""
        if self._closed:
            raise DatabaseUnavailable("the database is closed")
        done: asyncio.Future[T] = self._loop.create_future()
        owner = current_owner()

        def run(connection: Connection) -> T:
            require_linked(connection, owner)
            return job(connection, *args, **kwargs)

        self._writes.append(_Write(run, current_scope(), done))
        if self._write_task is None or self._write_task.done():
            # Use an empty context, so that the workers that it wakes do not inherit this caller's write scope.
            self._write_task = asyncio.create_task(self._write_all(), context=Context())
        try:
            return await done
        except Exception as error:
            await self._raise_if_erased(error)
            raise

    async def _raise_if_erased(self, error: Exception) -> None:
        """Raise AccountRemoved if a job failed unexpectedly, as on a foreign key, and its user has been erased."""
        owner, is_expected = current_owner(), isinstance(error, Refusal | DatabaseUnavailable | AccountRemoved)
        if owner and not is_expected and await self._read(self.was_erased, owner):
            raise AccountRemoved from None

    async def close(self) -> None:
        """Refuse new jobs, finish the queued ones, and stop the threads."""
        self._closed = True
        if self._write_task:
            await self._write_task
        await self._short_reads.close()
        for pool in (self._readers, self._writer):
            await asyncio.to_thread(pool.shutdown)
        for loop_connection in self._loop_connections or ():
            loop_connection.connection.close()

    async def _write_all(self) -> None:
        while self._writes:
            group = _Group([self._writes.popleft() for _ in range(min(len(self._writes), _MAX_GROUP_SIZE))])
            try:
                await self._commit(group)
            except Exception as error:
                self._fail(group, error)
                # A group can fail without awaiting anything, so yield to the event loop.
                await asyncio.sleep(0)
                continue
            for write, result in zip(group.writes, group.results, strict=True):
                if not write.done.cancelled():
                    write.done.set_result(result)
            self._loop.call_soon(self._run_post_commit, group.post_commit)

    async def _commit(self, group: _Group) -> None:
        in_thread = partial(self._loop.run_in_executor, self._writer)
        if self._loop_connections is None or self.reserve is None:
            await in_thread(self._commit_shared, group)
            return
        writer = self._loop_connections[1]
        while True:
            try:
                writer.keep_wal_small(self.reserve.is_in_use)
                if not writer.try_begin_write():
                    await in_thread(writer.begin_write_blocking)
                group.run(writer.connection)
                await in_thread(writer.commit)
                return
            except (sqlite3.OperationalError, exc.OperationalError) as error:
                if not await in_thread(self.reserve.release_for, getattr(error, "orig", error)):
                    raise
            finally:
                writer.roll_back()
            # The disk was full, and now has a little room.
            await in_thread(writer.checkpoint)

    def _commit_shared(self, group: _Group) -> None:
        with self._transaction(self._engine) as connection:
            group.run(connection, postgres.lock_scopes(connection, [write.scope for write in group.writes]))
            postgres.notify(connection, self.origin, group.post_commit.announced)

    @contextmanager
    def _transaction(self, engine: Engine) -> Iterator[Connection]:
        with engine.begin() as connection:
            try:
                yield connection
            except Exception as error:
                # SQLAlchemy does not see a prepared statement's errors, and would keep a dead connection.
                if self.is_shared and self._translate_error(error) is not error and not connection.invalidated:
                    connection.invalidate()
                raise

    def _fail(self, group: _Group, error: Exception) -> None:
        """Fail the write that raised and requeue the rest, or fail the whole group if the database is at fault.

        Rerunning the others after a rare failure is cheaper than a savepoint for each job.
        """
        translated = self._translate_error(error)
        failed = [group.running] if group.running and translated is error else group.writes
        for write in failed:
            if not write.done.cancelled():
                write.done.set_exception(translated)
        self._writes.extendleft(write for write in reversed(group.writes) if write not in failed)
        # The commit may have succeeded despite the error. Waking a worker needlessly is harmless.
        if len(group.results) == len(group.writes):
            self._loop.call_later(1, self.wake, group.post_commit.announced)

    def _run_post_commit(self, post_commit: PostCommit) -> None:
        self.wake(post_commit.announced)
        for call in post_commit.calls:
            call()

    def _translate_error(self, error: Exception) -> Exception:
        """Return DatabaseUnavailable for an operational error or a damaged file, and any other error unchanged."""
        driver = self._engine.dialect.loaded_dbapi if self.is_shared else sqlite3
        cause = error.orig if isinstance(error, exc.DBAPIError) else error
        is_damaged = getattr(cause, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
        if is_damaged or isinstance(cause, (driver.OperationalError, driver.InternalError, driver.InterfaceError)):
            return DatabaseUnavailable(" ".join(str(cause).split()))
        return error


def snapshot_engine(engine: Engine) -> Engine:
    """Return a variant of the engine for reading, in which each transaction sees one consistent snapshot."""
    level = {"isolation_level": "REPEATABLE READ"} if postgres.is_postgres(engine) else {}
    return engine.execution_options(reading=True, **level)
