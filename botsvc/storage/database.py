"""The database: one writer thread with group commit, and a few readers.

A job is a plain function of a connection. When one job of a group fails, the others are run again, so a job may
have no effect outside the database; `announce` is how it wakes a worker once it has been committed.
"""

import asyncio
import queue
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from sqlalchemy import URL, Connection, Engine, create_engine, event

P = ParamSpec("P")
T = TypeVar("T")

_LARGEST_GROUP = 200
_READERS = 2
# Below TradingView's three seconds, so that it gets a 503, and sends again, instead of hanging up.
_BUSY_SECONDS = 2


class Topic(StrEnum):
    # Keyed by account.
    JOBS = "jobs"
    ACCOUNTS = "accounts"
    GUARD = "guard"
    # Keyed by account and kind of market.
    ORDERS = "orders"
    # Keyed by user.
    OUTBOX = "outbox"
    WATCHES = "watches"
    # Keyed by the panic itself.
    PANICS = "panics"


def announce(connection: Connection, topic: Topic, key: Hashable) -> None:
    connection.info.setdefault("announced", set()).add((topic, key))


def sqlite_engine(path: Path) -> Engine:
    engine = create_engine(
        URL.create("sqlite", database=str(path)), connect_args={"timeout": _BUSY_SECONDS}, hide_parameters=True
    )

    @event.listens_for(engine, "connect")
    def configure(driver: Any, _: object) -> None:
        # The driver's own transaction handling leaves out schema changes and reads.
        driver.isolation_level = None
        # secure_delete overwrites a disconnected account's sealed key.
        for pragma in ("journal_mode=WAL", "synchronous=FULL", "foreign_keys=ON", "secure_delete=ON"):
            driver.execute(f"PRAGMA {pragma}")

    @event.listens_for(engine, "begin")
    def begin(connection: Connection) -> None:
        reading = connection.get_execution_options().get("reading")
        connection.exec_driver_sql("BEGIN" if reading else "BEGIN IMMEDIATE")

    return engine


@dataclass
class _Write:
    run: Callable[[Connection], Any]
    done: asyncio.Future[Any]


class Database:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._reading = engine.execution_options(reading=True)
        self._loop = asyncio.get_running_loop()
        self._listeners: dict[Topic, list[Callable[[Any], None]]] = defaultdict(list)
        self._writes: queue.SimpleQueue[_Write | None] = queue.SimpleQueue()
        self._closed = False
        self._readers = ThreadPoolExecutor(_READERS, thread_name_prefix="db-reader")
        self._writer = threading.Thread(target=self._write_forever, name="db-writer", daemon=True)
        self._writer.start()

    def listen(self, topic: Topic, listener: Callable[[Any], None]) -> None:
        self._listeners[topic].append(listener)

    async def read(self, job: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        def run() -> T:
            with self._reading.connect() as connection:
                return job(connection, *args, **kwargs)

        return await self._loop.run_in_executor(self._readers, run)

    async def write(self, job: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Returns once the job is on disk. If it raises, nothing of it was stored."""
        if self._closed:
            raise RuntimeError("the database is closed")
        done: asyncio.Future[T] = self._loop.create_future()
        self._writes.put(_Write(lambda connection: job(connection, *args, **kwargs), done))
        return await done

    async def close(self) -> None:
        self._closed = True
        self._writes.put(None)
        await asyncio.to_thread(self._writer.join)
        await asyncio.to_thread(self._readers.shutdown)
        self._engine.dispose()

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
        try:
            with self._engine.begin() as connection:
                announced = connection.info["announced"] = set()
                for write in group:
                    running = write
                    results.append(write.run(connection))
                running = None
        except Exception as error:
            self._loop.call_soon_threadsafe(_fail, [running] if running else group, error)
            return [write for write in group if running and write is not running]
        self._loop.call_soon_threadsafe(self._succeed, group, results, announced)
        return []

    def _succeed(self, group: list[_Write], results: list[Any], announced: set[tuple[Topic, Hashable]]) -> None:
        for write, result in zip(group, results, strict=True):
            if not write.done.cancelled():
                write.done.set_result(result)
        for topic, key in announced:
            for listener in self._listeners[topic]:
                listener(key)


def _fail(group: list[_Write], error: Exception) -> None:
    for write in group:
        if not write.done.cancelled():
            write.done.set_exception(error)
