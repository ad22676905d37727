"""The SQLite engine, for a single process."""

import sqlite3
from pathlib import Path
from typing import Any, cast

from sqlalchemy import URL, Connection, Engine, create_engine, event

# Shorter than TradingView's three-second timeout, so that it gets a 503 and retries instead of hanging up.
BUSY_SECONDS = 2


def sqlite_engine(path: Path) -> Engine:
    """Create an engine with durable commits, whose transactions take the write lock unless marked as `reading`."""
    engine = create_engine(
        URL.create("sqlite", database=str(path)), connect_args={"timeout": BUSY_SECONDS}, hide_parameters=True
    )

    @event.listens_for(engine, "connect")
    def configure(driver: Any, _: object) -> None:
        # Turn off the driver's own transaction handling, which does not cover schema changes or reads.
        driver.isolation_level = None
        # secure_delete overwrites a disconnected account's encrypted key.
        for pragma in ("journal_mode=WAL", "synchronous=FULL", "foreign_keys=ON", "secure_delete=ON"):
            driver.execute(f"PRAGMA {pragma}")

    @event.listens_for(engine, "begin")
    def begin(connection: Connection) -> None:
        options = connection.get_execution_options()
        if not options.get("by_hand"):
            connection.exec_driver_sql("BEGIN" if options.get("reading") else "BEGIN IMMEDIATE")

    return engine


class LoopConnection:
    """A long-lived connection for use on the event loop, with manual transactions.

    Only `begin_write_blocking` waits for a lock. Call it and `commit`, which waits for the disk, from a thread.
    """

    def __init__(self, engine: Engine) -> None:
        self.connection = engine.connect().execution_options(by_hand=True)
        self._driver = cast(sqlite3.Connection, self.connection.connection.dbapi_connection)
        self._driver.execute("PRAGMA busy_timeout=0")

    def begin_read(self) -> None:
        self._driver.execute("BEGIN")

    def try_begin_write(self) -> bool:
        """Begin a write transaction if the lock is free, and return whether it began."""
        try:
            self._driver.execute("BEGIN IMMEDIATE")
        except sqlite3.OperationalError:
            return False
        return True

    def begin_write_blocking(self) -> None:
        """Begin a write transaction, waiting up to BUSY_SECONDS for the lock."""
        self._driver.execute(f"PRAGMA busy_timeout={BUSY_SECONDS * 1000}")
        try:
            self._driver.execute("BEGIN IMMEDIATE")
        finally:
            self._driver.execute("PRAGMA busy_timeout=0")

    def commit(self) -> None:
        self._driver.execute("COMMIT")

    def roll_back(self) -> None:
        if self._driver.in_transaction:
            self._driver.execute("ROLLBACK")
