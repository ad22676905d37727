"""Moves a database out of the way without deleting it, whichever release wrote it."""

import sqlite3
from contextlib import closing, suppress
from datetime import datetime
from itertools import count
from pathlib import Path

from sqlalchemy import Connection, inspect, text

from botsvc.errors import StartupError
from botsvc.storage.admin.files import flush_to_disk
from botsvc.storage.db.postgres import lock_all_writes
from botsvc.storage.repositories import db_metadata
from botsvc.storage.tables import metadata

_JOURNAL_SUFFIXES = ("-journal", "-wal", "-shm")


def set_file_aside(path: Path, now: datetime) -> str | None:
    """Move a SQLite file and its journals into a new folder beside it. Return that folder, or None if there is no data.

    The file may be damaged. The caller must hold its lock.
    """
    if not path.stat().st_size:
        return None
    _refuse_if_moved(path)
    name = f"replaced-{now:%Y-%m-%d-%H%M%S}"
    folder = next(
        each for number in count() if not (each := path.with_name(name + f"-{number}" * bool(number))).exists()
    )
    folder.mkdir(mode=0o700)
    # The journals go first, because SQLite deletes a journal that it finds beside a new database.
    for file in (*(Path(f"{path}{suffix}") for suffix in _JOURNAL_SUFFIXES), path):
        if file.exists():
            file.rename(folder / file.name)
    flush_to_disk(folder)
    flush_to_disk(path.parent)
    return str(folder)


def set_tables_aside(connection: Connection, now: datetime) -> str | None:
    """Move botsvc's PostgreSQL tables into a new schema. Return words that name it, or None if there are no tables.

    Tables of other releases are recognised by their foreign keys to ours. Any other table stays.
    """
    lock_all_writes(connection)
    inspector = inspect(connection)
    parents = {
        name: {key["referred_table"] for key in inspector.get_foreign_keys(name)}
        for name in inspector.get_table_names()
    }
    if "alembic_version" not in parents:
        return None
    ours = parents.keys() & {"alembic_version", *metadata.tables}
    while children := {name for name, referred in parents.items() if referred & ours} - ours:
        ours |= children
    name, taken = f"replaced_{now:%Y_%m_%d_%H%M%S}", inspector.get_schema_names()
    schema = next(each for number in count() if (each := name + f"_{number}" * bool(number)) not in taken)
    connection.execute(text(f"create schema {schema}"))
    for table in sorted(ours):
        connection.exec_driver_sql(
            f"alter table {connection.dialect.identifier_preparer.quote(table)} set schema {schema}"
        )
    return f"the schema {schema}"


def _refuse_if_moved(path: Path) -> None:
    """Refuse a file that was moved to PostgreSQL, since one in its place would trade beside that database."""
    # A read-only connection leaves journal files behind, unless it is immutable.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    with suppress(sqlite3.DatabaseError), closing(sqlite3.connect(f"{path.as_uri()}?{mode}", uri=True)) as database:
        if database.execute("select 1 from facts where name = ?", (db_metadata.MOVED,)).fetchone():
            raise StartupError(f"{path} was moved to PostgreSQL. Set BOTSVC_DATABASE_URL to that.")
