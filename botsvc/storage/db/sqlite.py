"""The SQLite engine, for a single process."""

import sqlite3
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

from sqlalchemy import URL, Connection, Engine, create_engine, event

from botsvc.errors import StartupError

# Shorter than TradingView's three-second timeout, so that it gets a 503 and retries instead of hanging up.
BUSY_SECONDS = 2
# The first with RETURNING and DROP COLUMN.
_OLDEST_VERSION = (3, 35)
# The WAL is reused from its start after this many pages. The first is SQLite's default.
_WAL_PAGES, _SMALL_WAL_PAGES = 1000, 32


def require_supported_version() -> None:
    """Raise StartupError if Python's SQLite library is too old for the service's statements."""
    if sqlite3.sqlite_version_info < _OLDEST_VERSION:
        found, needed = (".".join(map(str, each)) for each in (sqlite3.sqlite_version_info, _OLDEST_VERSION))
        raise StartupError(
            f"This Python uses SQLite {found}, and botsvc needs {needed} or later. Use the Docker image, or a Python "
            "with a newer SQLite, such as one from uv or conda-forge, or set BOTSVC_DATABASE_URL to a PostgreSQL."
        )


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

    Only `begin_write_blocking` waits for a lock. Call it, and `commit` and `checkpoint`, which wait for the disk, from
    a thread.
    """

    def __init__(self, engine: Engine) -> None:
        self.connection = engine.connect().execution_options(by_hand=True)
        self._driver = cast(sqlite3.Connection, self.connection.connection.dbapi_connection)
        self._driver.execute("PRAGMA busy_timeout=0")
        self._wal_pages = _WAL_PAGES

    def keep_wal_small(self, is_wanted: bool) -> None:
        """Checkpoint often, so that commits reuse the WAL's space, or go back to the usual pace."""
        if (pages := _SMALL_WAL_PAGES if is_wanted else _WAL_PAGES) != self._wal_pages:
            self._driver.execute(f"PRAGMA wal_autocheckpoint={pages}")
            self._wal_pages = pages

    def checkpoint(self) -> None:
        """Copy the WAL into the database if that is possible now, so that the next commit can reuse its space."""
        with suppress(sqlite3.OperationalError):
            self._driver.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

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
