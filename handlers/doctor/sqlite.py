"""The SQLite file: whether it can be used, whether it is whole, and the room around it."""

import os
import shutil
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy import Connection, NullPool, create_engine
from sqlalchemy.exc import DBAPIError

from botsvc.storage.db.sqlite import BUSY_SECONDS
from handlers.doctor.database_contents import RESTORE_FIX, DatabaseCheck, DatabaseContents, read_contents
from handlers.doctor.findings import Finding, Findings, failure, ok, problem, quoted, warning

_MEGABYTE = 1_000_000
_FULL_BELOW, _LOW_BELOW = 50 * _MEGABYTE, 500 * _MEGABYTE
_STEPS_BETWEEN_LOOKS = 1000
_ACCESS = "Check BOTSVC_DATA_DIR, and run this as the user that runs the service."


def check_sqlite(path: Path, data_dir: Path, seconds: float) -> DatabaseCheck:
    path = path.absolute()
    try:
        if obstacle := _obstacle(path, data_dir.absolute()):
            return DatabaseCheck({"Database": failure(obstacle, _ACCESS)})
        survey = _inside(path, seconds) if path.exists() else _not_made_yet(path)
        return DatabaseCheck(survey.findings | {"Disk": _room(_nearest(path))}, survey.contents)
    except OSError as error:
        return DatabaseCheck({"Database": failure(f"{error.filename} cannot be used: {error.strerror}.", _ACCESS)})


def _obstacle(path: Path, data_dir: Path) -> str | None:
    for folder in map(_nearest, (path.parent, data_dir)):
        if not folder.is_dir():
            return f"{folder} is not a folder."
    if path.is_dir():
        return f"{path} is a folder."
    # One that root left behind stops a service that is not root.
    files = [file for ending in ("", "-wal", "-shm", ".lock") if (file := Path(f"{path}{ending}")).exists()]
    closed = [each for each in (_nearest(path.parent), *files) if not os.access(each, os.R_OK | os.W_OK)]
    return f"This user may not write to {closed[0]}." if closed else None


def _not_made_yet(path: Path) -> DatabaseCheck:
    mend = "The first start makes it. If the service has run before, set BOTSVC_DATA_DIR to its folder."
    return DatabaseCheck({"Database": warning(f"There is none at {path} yet.", mend)}, DatabaseContents())


def _inside(path: Path, seconds: float) -> DatabaseCheck:
    findings: Findings = {"Database": ok(f"{path}, on SQLite {sqlite3.sqlite_version}.")}
    try:
        with _reading(path) as connection:
            findings["Schema"], contents = read_contents(connection)
            findings["Integrity"] = _integrity(connection, path, seconds)
    except DBAPIError as error:
        is_busy = getattr(error.orig, "sqlite_errorname", "").startswith("SQLITE_BUSY")
        mend = "Close the other program that has it open." if is_busy else RESTORE_FIX
        return DatabaseCheck({"Database": failure(f"{path} cannot be read: {error.orig}.", mend)})
    return DatabaseCheck(findings, contents)


@contextmanager
def _reading(path: Path) -> Iterator[Connection]:
    # Even a reader leaves journal files behind, unless it is told that nobody writes. With no journal, nobody does.
    mode = "mode=ro" if Path(f"{path.resolve()}-wal").exists() else "immutable=1"
    uri = f"{path.as_uri()}?{mode}"
    engine = create_engine(
        "sqlite://", creator=lambda: sqlite3.connect(uri, uri=True, timeout=BUSY_SECONDS), poolclass=NullPool
    )
    with engine.connect() as connection:
        yield connection


def _integrity(connection: Connection, path: Path, seconds: float) -> Finding:
    driver, deadline = connection.connection.driver_connection, time.monotonic() + seconds
    assert isinstance(driver, sqlite3.Connection)
    driver.set_progress_handler(lambda: time.monotonic() > deadline, _STEPS_BETWEEN_LOOKS)
    try:
        verdict = driver.execute("PRAGMA integrity_check(1)").fetchone()[0]
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorcode == sqlite3.SQLITE_INTERRUPT:
            return warning(f"{path.name} is too large to check in the time.", "Run this with a longer --timeout.")
        verdict = str(error)
    finally:
        driver.set_progress_handler(None, 0)
    return (
        ok("SQLite finds no damage.") if verdict == "ok" else failure(f"It is damaged: {quoted(verdict)}.", RESTORE_FIX)
    )


def _room(place: Path) -> Finding:
    free = shutil.disk_usage(place).free
    if free >= _LOW_BELOW:
        return ok(f"{free / (1000 * _MEGABYTE):,.1f} GB free.")
    mend = "Make room: on a full disk no alert is taken and no order is sent."
    return problem(f"Only {free // _MEGABYTE} MB free.", mend, is_failure=free < _FULL_BELOW)


def _nearest(path: Path) -> Path:
    return next(each for each in (path, *path.parents) if each.exists())
