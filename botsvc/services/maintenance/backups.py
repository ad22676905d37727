"""Backs up and restores the database, and moves it from SQLite to PostgreSQL.

A backup is a SQLite file, whichever database it was taken from.
"""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from alembic.runtime.migration import MigrationContext
from sqlalchemy import Connection, Engine
from sqlalchemy.exc import DBAPIError

from botsvc.config import Settings
from botsvc.domain.events import BackupRestored
from botsvc.domain.markets import MarketKind
from botsvc.domain.savings import Savings
from botsvc.errors import StartupError
from botsvc.storage.admin.bootstrap import (
    database_name,
    database_path,
    migrate,
    migrated_engine,
    plain_engine,
    postgres_url,
)
from botsvc.storage.admin.copy import copy_all
from botsvc.storage.admin.master_key import find_vault
from botsvc.storage.db.database import snapshot_engine
from botsvc.storage.db.sqlite import sqlite_engine
from botsvc.storage.repositories import (
    accounts,
    confirmations,
    conversations,
    db_metadata,
    emulated_stops,
    jobs,
    outbox,
    panics,
    trades,
    users,
    web_auth,
)

_NOT_SENT_AGAIN = "It was waiting when a backup was taken, and is not sent after the restore."


def back_up(settings: Settings, file: Path, now: datetime) -> int:
    """Write a backup to a new file, and return the number of rows copied.

    It is safe while the service runs. The file appears complete, or not at all.
    """
    if file.exists():
        raise StartupError(f"{file} already exists, and I overwrite nothing. Choose another name.")
    if not postgres_url(settings) and not database_path(settings).is_file():
        raise StartupError(f"There is no database at {database_path(settings)}. Check BOTSVC_DATA_DIR.")
    with plain_engine(settings) as engine, _temporary_database(file.parent) as (draft, copy):
        migrate(copy, str(file))
        with snapshot_engine(engine).connect() as source, copy.begin() as target:
            if _schema_version(source) != _schema_version(target):
                raise StartupError(
                    f"{database_name(settings)} is of another version of botsvc. Back it up with that one."
                )
            rows = copy_all(source, target, str(file))
            _make_safe_to_restore(target, now)
        # Closing the engine merges SQLite's journal into the database file.
        copy.dispose()
        draft.replace(file)
    return rows


def restore(settings: Settings, file: Path) -> int:
    """Copy a backup into the configured database, and return the number of rows. The file is not changed."""
    with _temporary_database(None) as (draft, copy):
        try:
            shutil.copyfile(file, draft)
            with copy.connect() as source:
                is_backup = _schema_version(source) and db_metadata.get(source, db_metadata.BACKED_UP_AT)
        except DBAPIError:
            is_backup = None
        if not is_backup:
            raise StartupError(f"{file} is not a file that botsvc backup made.")
        migrate(copy, str(file))
        with migrated_engine(settings, alone=True) as engine, engine.begin() as target, copy.connect() as source:
            return _copy_database(settings, source, target)


def move_to_postgres(settings: Settings) -> int:
    """Copy the SQLite database to PostgreSQL, and return the number of rows.

    The SQLite file is marked as moved before PostgreSQL commits, so that a crash cannot leave two databases that both
    run.
    """
    old = settings.model_copy(update={"database_url": None})
    if not postgres_url(settings) or not database_path(old).is_file():
        raise StartupError(f"This moves {database_path(old)} to the PostgreSQL in BOTSVC_DATABASE_URL; it needs both.")
    with (
        migrated_engine(old, allow_moved=True) as origin,
        migrated_engine(settings, alone=True) as engine,
        engine.begin() as target,
        origin.begin() as source,
    ):
        rows = _copy_database(settings, source, target)
        db_metadata.remove(target, db_metadata.MOVED)
        db_metadata.put(source, db_metadata.MOVED, "yes")
    return rows


def _copy_database(settings: Settings, source: Connection, target: Connection) -> int:
    """Check that the master key fits the source, then copy all its rows and return their number."""
    find_vault(settings, db_metadata.get(source, db_metadata.MASTER_KEY_ID), postgres_url(settings) is not None)
    rows = copy_all(source, target, database_name(settings))
    db_metadata.remove(target, db_metadata.BACKED_UP_AT)
    return rows


def _make_safe_to_restore(connection: Connection, now: datetime) -> None:
    """Make a backup safe to restore: drop pending work, claims on spot coins and web tokens, and pause every user.

    The service keeps running after the backup is taken, so whatever was waiting in it may since have been done.
    """
    db_metadata.put(connection, db_metadata.BACKED_UP_AT, now.isoformat())
    # The service ran on after the backup, so the time since then was not downtime.
    db_metadata.remove(connection, db_metadata.ALIVE_AT)
    confirmations.use_all(connection)
    conversations.take_abandoned(connection)
    for panic in panics.unfinished(connection):
        panics.finish(connection, panic.ticket_id)
    for user in users.list_all(connection):
        dropped, forgotten = [], []
        for account in accounts.of_user(connection, user.id):
            for job in jobs.waiting(connection, account.id):
                jobs.finish(connection, job.id, jobs.JobOutcome.DENIED, _NOT_SENT_AGAIN)
                dropped.append(f"{job.payload.describe()} on {account.name}")
            trades.set_savings(connection, account.id, Savings())
            for trade in trades.open_on(connection, account.id):
                if trade.goal:
                    dropped.append(f"close the {trade.ref} on {account.name}")
                is_claim = trade.pair.kind is MarketKind.SPOT and trade.tag
                if is_claim:
                    emulated_stops.remove(connection, account.id, stops := emulated_stops.of_trade(connection, trade))
                    forgotten.append(f"{trade.ref} on {account.name}{', with its stops' * bool(stops)}")
                trades.save(connection, replace(trade, goal=None, tag="" if is_claim else trade.tag))
        web_auth.remove_all(connection, user.id)
        users.change(connection, user.id, paused=True)
        if not user.revoked:
            outbox.add(connection, user.id, BackupRestored(now, tuple(dropped), tuple(forgotten)), now)


def _schema_version(connection: Connection) -> str | None:
    return MigrationContext.configure(connection).get_current_revision()


@contextmanager
def _temporary_database(folder: Path | None) -> Iterator[tuple[Path, Engine]]:
    """Yield the path and engine of an empty, private SQLite file in a temporary directory under `folder`."""
    try:
        with tempfile.TemporaryDirectory(prefix=".botsvc-", dir=folder) as directory:
            path = Path(directory) / "draft.db"
            os.close(os.open(path, os.O_CREAT, 0o600))
            engine = sqlite_engine(path)
            try:
                yield path, engine
            finally:
                engine.dispose()
    except OSError as error:
        raise StartupError(f"{folder or error.filename} cannot be used: {error.strerror}.") from None
