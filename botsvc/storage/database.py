"""The database: one writer thread with group commit, and a few readers.

A job is a plain function of a connection. When one job of a group fails, the others are run again, so a job may
have no effect outside the database; `topics` is how it asks for one once it has been committed.
"""

import asyncio
import queue
import secrets
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Concatenate, ParamSpec, TypeVar

from sqlalchemy import Connection, Engine, exc

from botsvc.errors import Unavailable
from botsvc.storage import postgres
from botsvc.storage.scope import Scope, current_scope
from botsvc.storage.topics import Aftermath, Announcement, Topic, begin_aftermath

P = ParamSpec("P")
T = TypeVar("T")

_LARGEST_GROUP = 200
_READERS = 2
_OUTAGES = (exc.OperationalError, exc.InternalError, exc.InterfaceError)


@dataclass
class _Write:
    run: Callable[[Connection], Any]
    scope: Scope
    done: asyncio.Future[Any]


class Database:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.is_shared = postgres.is_postgres(engine)
        self.origin = secrets.token_hex(6)
        self._reading = reading(engine)
        self._loop = asyncio.get_running_loop()
        self._listeners: dict[Topic, list[Callable[[Any], None]]] = defaultdict(list)
        self._writes: queue.SimpleQueue[_Write | None] = queue.SimpleQueue()
        self._closed = False
        self._readers = ThreadPoolExecutor(_READERS, thread_name_prefix="db-reader")
        self._writer = threading.Thread(target=self._write_forever, name="db-writer", daemon=True)
        self._writer.start()

    def listen(self, topic: Topic, listener: Callable[[Any], None]) -> None:
        self._listeners[topic].append(listener)

    def wake(self, announced: Iterable[Announcement]) -> None:
        for topic, key in announced:
            for listener in self._listeners[topic]:
                listener(key)

    async def read(self, job: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        def run() -> T:
            try:
                with self._reading.connect() as connection:
                    return job(connection, *args, **kwargs)
            except _OUTAGES as error:
                raise _unavailable(error) from None

        return await self._loop.run_in_executor(self._readers, run)

    async def write(self, job: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Returns once the job is on disk. All of it is stored, or none."""
        if self._closed:
            raise Unavailable("the database is closed")
        done: asyncio.Future[T] = self._loop.create_future()
        self._writes.put(_Write(lambda connection: job(connection, *args, **kwargs), current_scope(), done))
        return await done

    async def close(self) -> None:
        self._closed = True
        self._writes.put(None)
        await asyncio.to_thread(self._writer.join)
        await asyncio.to_thread(self._readers.shutdown)

    def _write_forever(self) -> None:
        while True:
            taken = [self._writes.get()]
            while len(taken) < _LARGEST_GROUP and not self._writes.empty():
                taken.append(self._writes.get())
            group = [write for write in taken if write is not None]
            waiting = group
            while waiting:
                waiting = self._commit(waiting)
            if len(group) < len(taken):
                return

    def _commit(self, group: list[_Write]) -> list[_Write]:
        """Returns the jobs to run again. Rerunning after a rare failure is cheaper than a savepoint for each job."""
        results: list[Any] = []
        running: _Write | None = None
        aftermath = Aftermath()
        try:
            with self._engine.begin() as connection:
                aftermath = begin_aftermath(connection)
                ended = postgres.take_turn(connection, [write.scope for write in group]) if self.is_shared else ()
                for write in group:
                    running = write
                    if write.scope.term in ended:
                        raise Unavailable("this replica has lost its accounts")
                    results.append(write.run(connection))
                running = None
                if self.is_shared:
                    postgres.notify(connection, self.origin, aftermath.announced)
        except _OUTAGES as error:
            self._loop.call_soon_threadsafe(_fail, group, _unavailable(error))
            # In case it was committed after all. A worker that is woken for nothing finds nothing.
            if len(results) == len(group):
                self._loop.call_soon_threadsafe(self._loop.call_later, 1, self.wake, aftermath.announced)
            return []
        except Exception as error:
            self._loop.call_soon_threadsafe(_fail, [running] if running else group, error)
            return [write for write in group if running and write is not running]
        self._loop.call_soon_threadsafe(self._succeed, group, results, aftermath)
        return []

    def _succeed(self, group: list[_Write], results: list[Any], aftermath: Aftermath) -> None:
        for write, result in zip(group, results, strict=True):
            if not write.done.cancelled():
                write.done.set_result(result)
        self.wake(aftermath.announced)
        for call in aftermath.calls:
            call()


def reading(engine: Engine) -> Engine:
    """Each of its transactions sees one moment."""
    level = {"isolation_level": "REPEATABLE READ"} if postgres.is_postgres(engine) else {}
    return engine.execution_options(reading=True, **level)


def _unavailable(error: exc.DBAPIError) -> Unavailable:
    return Unavailable(" ".join(str(error.orig).split()))


def _fail(group: list[_Write], error: Exception) -> None:
    for write in group:
        if not write.done.cancelled():
            write.done.set_exception(error)
