"""Backs up and restores the database, and moves it from SQLite to PostgreSQL.

A backup is a SQLite file, whichever database it was taken from.
"""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import partial
from pathlib import Path

from alembic import command
from sqlalchemy import Connection, Engine
from sqlalchemy.exc import DBAPIError

from botsvc.config import Settings
from botsvc.errors import StartupError
from botsvc.services.maintenance.backup_drafts import draft_database, remove_abandoned_drafts
from botsvc.services.maintenance.backup_space import estimated_size, require_space
from botsvc.services.maintenance.restored_state import make_safe_to_restore
from botsvc.storage.admin.bootstrap import (
    alembic_config,
    database_name,
    database_path,
    exclusive_use,
    migrate,
    migrated_engine,
    plain_engine,
    postgres_url,
    schema_version,
)
from botsvc.storage.admin.copy import copy_all
from botsvc.storage.admin.files import flush_to_disk
from botsvc.storage.admin.master_key import find_vault
from botsvc.storage.admin.set_aside import set_file_aside, set_tables_aside
from botsvc.storage.admin.verify import count_mismatch, find_damage, row_counts
from botsvc.storage.db.database import snapshot_engine
from botsvc.storage.db.postgres import lock_all_writes
from botsvc.storage.repositories import db_metadata, users

# Enough for the service to keep working. A daily backup, which nobody watches, leaves more.
_MANUAL_RESERVE_BYTES = 50_000_000


def back_up(
    settings: Settings,
    file: Path,
    now: datetime,
    *,
    reserve_bytes: int = _MANUAL_RESERVE_BYTES,
    on_wrong_key: Callable[[str], None] | None = None,
) -> int:
    """Write a backup to a new file, verify it, and return the number of rows copied.

    It is safe while the service runs. The file appears complete, or not at all, and leaves `reserve_bytes` of its disk
    free. If the master key is missing or does not fit, `on_wrong_key` is told why; without it, the backup fails.
    """
    if file.exists():
        raise StartupError(f"{file} already exists, and I overwrite nothing. Choose another name.")
    _require_database(settings)
    remove_abandoned_drafts(file.parent)
    with plain_engine(settings) as engine, draft_database(file.parent) as (draft, copy):
        with _naming_errors(file):
            migrate(copy, str(file))
            with snapshot_engine(engine).connect() as source, copy.begin() as target:
                if schema_version(source) != schema_version(target):
                    raise StartupError(
                        f"{database_name(settings)} is of another version of botsvc. Back it up with that one."
                    )
                lock_all_writes(source)
                check_space = partial(require_space, file.parent, reserve_bytes)
                check_space(estimated_size(source))
                rows = copy_all(source, target, str(file), before_batch=check_space)
                damage = count_mismatch(row_counts(target), row_counts(source))
                make_safe_to_restore(target, now, settings.admins)
                counts = row_counts(target)
        copy.dispose()
        flush_to_disk(draft)
        if damage := damage or find_damage(draft, counts):
            raise StartupError(f"{file} failed its check, and was not kept: {damage}. Run botsvc doctor.")
        try:
            with copy.connect() as written:
                _require_master_key(settings, written)
        except StartupError as error:
            if on_wrong_key is None:
                raise
            on_wrong_key(str(error))
        copy.dispose()
        draft.replace(file)
        flush_to_disk(file.parent)
    return rows


def restore(settings: Settings, file: Path) -> int:
    """Copy a backup into the configured database, which must be empty, and return the number of rows."""
    with (
        _owned_by_the_service(settings),
        migrated_engine(settings, alone=True) as engine,
        _prepared_backup(settings, file) as (_, copy),
        engine.begin() as target,
        copy.connect() as source,
    ):
        if users.list_all(target):
            raise StartupError(
                f"{database_name(settings)} already has users, and I overwrite nothing. "
                "Add --replace to set it aside and restore in its place."
            )
        return copy_all(source, target, database_name(settings))


def replace_with_backup(settings: Settings, file: Path, now: datetime) -> tuple[int, str | None]:
    """Set the database aside, and restore a backup in its place. Return the rows, and where the old database now is.

    The old database may be damaged, or from a newer release. It is not touched until the backup has passed its checks.
    """
    with _owned_by_the_service(settings), exclusive_use(settings), _prepared_backup(settings, file) as (draft, copy):
        if postgres_url(settings):
            with plain_engine(settings) as engine, engine.begin() as target, copy.connect() as source:
                kept_in = set_tables_aside(target, now)
                command.upgrade(alembic_config(target), "head")
                return copy_all(source, target, database_name(settings)), kept_in
        with copy.connect() as source:
            rows = sum(row_counts(source).values())
        copy.dispose()
        flush_to_disk(draft)
        path = database_path(settings).resolve()
        kept_in = set_file_aside(path, now)
        draft.replace(path)
        flush_to_disk(path.parent)
        return rows, kept_in


def set_aside(settings: Settings, now: datetime) -> str | None:
    """Move the database out of the way, so that any release can restore a backup. Return where it is kept."""
    _require_database(settings)
    with exclusive_use(settings):
        if postgres_url(settings):
            with plain_engine(settings) as engine, engine.begin() as connection:
                return set_tables_aside(connection, now)
        try:
            return set_file_aside(database_path(settings).resolve(), now)
        except OSError as error:
            raise StartupError(f"{database_path(settings)} cannot be moved: {error.strerror}.") from None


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
        find_vault(settings, db_metadata.get(source, db_metadata.MASTER_KEY_ID), is_shared=True)
        rows = copy_all(source, target, database_name(settings))
        db_metadata.remove(target, db_metadata.BACKED_UP_AT)
        db_metadata.remove(target, db_metadata.MOVED)
        db_metadata.put(source, db_metadata.MOVED, "yes")
    return rows


@contextmanager
def _prepared_backup(settings: Settings, file: Path) -> Iterator[tuple[Path, Engine]]:
    """Yield a copy of a backup that is checked, migrated and safe to run on. The file itself is not changed."""
    # Beside a SQLite database, so that it can be renamed into place.
    folder = None if postgres_url(settings) else database_path(settings).resolve().parent
    if folder:
        remove_abandoned_drafts(folder)
    with draft_database(folder) as (draft, copy):
        try:
            shutil.copyfile(file, draft)
        except OSError as error:
            raise StartupError(f"{file} cannot be copied to {draft.parent.parent}: {error.strerror}.") from None
        with draft.open("rb") as start:
            is_sqlite = start.read(6) == b"SQLite"
        if is_sqlite and (damage := find_damage(draft, {})):
            raise StartupError(f"{file} is damaged: {damage}. Restore another backup.")
        if not is_sqlite or (backed_up_at := _backed_up_at(copy)) is None:
            raise StartupError(f"{file} is not a file that botsvc backup made.")
        with _naming_errors(file):
            migrate(copy, str(file))
            with copy.begin() as connection:
                _require_master_key(settings, connection)
                make_safe_to_restore(connection, backed_up_at, settings.admins)
                db_metadata.remove(connection, db_metadata.BACKED_UP_AT)
        yield draft, copy


@contextmanager
def _owned_by_the_service(settings: Settings) -> Iterator[None]:
    """If root runs the block, give the SQLite files to their folder's owner, or the service could not open them."""
    try:
        yield
    finally:
        if os.geteuid() == 0 and not postgres_url(settings):
            path = database_path(settings).resolve()
            for suffix in ("", "-wal", "-shm", ".lock"):
                with suppress(OSError):
                    if (owner := path.parent.stat()).st_uid:
                        os.lchown(f"{path}{suffix}", owner.st_uid, owner.st_gid)


def _backed_up_at(copy: Engine) -> datetime | None:
    try:
        with copy.connect() as source:
            stored = schema_version(source) and db_metadata.get(source, db_metadata.BACKED_UP_AT)
    except DBAPIError:
        return None
    return datetime.fromisoformat(stored) if stored else None


def _require_database(settings: Settings) -> None:
    if not postgres_url(settings) and not database_path(settings).is_file():
        raise StartupError(f"There is no database at {database_path(settings)}. Check BOTSVC_DATA_DIR.")


def _require_master_key(settings: Settings, backup: Connection) -> None:
    """Raise StartupError unless the master key is the backup's. A database that has never been served has none."""
    if key_id := db_metadata.get(backup, db_metadata.MASTER_KEY_ID):
        find_vault(settings, key_id, postgres_url(settings) is not None)


@contextmanager
def _naming_errors(file: Path) -> Iterator[None]:
    """Blame a failed write on the backup, where it would otherwise be reported as the live database's."""
    try:
        yield
    except DBAPIError as error:
        if getattr(error.orig, "sqlite_errorname", "").startswith(("SQLITE_FULL", "SQLITE_IOERR_WRITE")):
            raise StartupError(f"A copy for {file} cannot be written: {error.orig}. Make room on its disk.") from None
        raise
