"""Checks the SQLite file's permissions, schema and integrity, and the free space on its disk."""

import os
import shutil
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy import Connection, NullPool, create_engine
from sqlalchemy.exc import DBAPIError

from botsvc.storage.db.reserve import LOW_DISK_BYTES, DiskReserve
from botsvc.storage.db.sqlite import BUSY_SECONDS
from handlers.doctor.database_contents import RESTORE_FIX, DatabaseCheck, DatabaseContents, read_contents
from handlers.doctor.findings import Finding, Findings, failure, ok, problem, quoted, warning

_MEGABYTE = 1_000_000
_FULL_BELOW = 50 * _MEGABYTE
_STEPS_PER_DEADLINE_CHECK = 1000
_ACCESS_FIX = "Check BOTSVC_DATA_DIR, and run this as the user that runs the service."


def check_sqlite(path: Path, data_dir: Path, seconds: float) -> DatabaseCheck:
    path = path.absolute()
    try:
        if reason := _access_problem(path, data_dir.absolute()):
            return DatabaseCheck({"Database": failure(reason, _ACCESS_FIX)})
        check = _check_file(path, seconds) if path.exists() else _not_made_yet(path)
        return DatabaseCheck(check.findings | {"Disk": _check_free_space(path)}, check.contents)
    except OSError as error:
        return DatabaseCheck({"Database": failure(f"{error.filename} cannot be used: {error.strerror}.", _ACCESS_FIX)})


def _access_problem(path: Path, data_dir: Path) -> str | None:
    for folder in map(_nearest_existing, (path.parent, data_dir)):
        if not folder.is_dir():
            return f"{folder} is not a folder."
    if path.is_dir():
        return f"{path} is a folder."
    # Any of these files, if left behind by root, stops a service that does not run as root.
    files = [file for suffix in ("", "-wal", "-shm", ".lock") if (file := Path(f"{path}{suffix}")).exists()]
    unwritable = [each for each in (_nearest_existing(path.parent), *files) if not os.access(each, os.R_OK | os.W_OK)]
    return f"This user may not write to {unwritable[0]}." if unwritable else None


def _not_made_yet(path: Path) -> DatabaseCheck:
    fix = "The first start makes it. If the service has run before, set BOTSVC_DATA_DIR to its folder."
    return DatabaseCheck({"Database": warning(f"There is none at {path} yet.", fix)}, DatabaseContents())


def _check_file(path: Path, seconds: float) -> DatabaseCheck:
    findings: Findings = {"Database": ok(f"{path}, on SQLite {sqlite3.sqlite_version}.")}
    try:
        with _open_read_only(path) as connection:
            findings["Schema"], contents = read_contents(connection)
            findings["Integrity"] = _check_integrity(connection, path, seconds)
    except DBAPIError as error:
        is_busy = getattr(error.orig, "sqlite_errorname", "").startswith("SQLITE_BUSY")
        fix = "Close the other program that has it open." if is_busy else RESTORE_FIX
        return DatabaseCheck({"Database": failure(f"{path} cannot be read: {error.orig}.", fix)})
    return DatabaseCheck(findings, contents)


@contextmanager
def _open_read_only(path: Path) -> Iterator[Connection]:
    # Even a read-only connection leaves journal files behind, unless it is immutable. That mode is safe when there is
    # no WAL file, because then nobody is writing.
    mode = "mode=ro" if Path(f"{path.resolve()}-wal").exists() else "immutable=1"
    uri = f"{path.as_uri()}?{mode}"
    engine = create_engine(
        "sqlite://", creator=lambda: sqlite3.connect(uri, uri=True, timeout=BUSY_SECONDS), poolclass=NullPool
    )
    with engine.connect() as connection:
        yield connection


def _check_integrity(connection: Connection, path: Path, seconds: float) -> Finding:
    driver, deadline = connection.connection.driver_connection, time.monotonic() + seconds
    assert isinstance(driver, sqlite3.Connection)
    driver.set_progress_handler(lambda: time.monotonic() > deadline, _STEPS_PER_DEADLINE_CHECK)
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


def _check_free_space(path: Path) -> Finding:
    free = shutil.disk_usage(_nearest_existing(path)).free
    if free >= LOW_DISK_BYTES:
        return ok(f"{free / (1000 * _MEGABYTE):,.1f} GB free.")
    fix = "Make room: on a full disk entries are refused, and once the reserve is used up no stop can fire."
    reserve = DiskReserve(path)
    in_use = f" The reserve is in use, with {reserve.size() // _MEGABYTE} MB left." if reserve.is_in_use else ""
    return problem(f"Only {free // _MEGABYTE} MB free.{in_use}", fix, is_failure=free < _FULL_BELOW)


def _nearest_existing(path: Path) -> Path:
    return next(each for each in (path, *path.parents) if each.exists())
