"""Copies a snapshot of one database into an empty one. Either may be SQLite or PostgreSQL."""

from collections.abc import Callable

from sqlalchemy import Connection, TypeDecorator, column, delete, func, insert, select, table, text

from botsvc.errors import StartupError
from botsvc.storage.db.postgres import is_postgres, lock_all_writes
from botsvc.storage.tables import metadata, users

_BATCH_SIZE = 2000


def copy_all(
    source: Connection, target: Connection, target_name: str, before_batch: Callable[[], None] = lambda: None
) -> int:
    """Copy every table and id sequence, and return the number of rows copied.

    Both databases must be at the same migration. A target that already has users is refused. `before_batch` is
    called before each batch of rows is written, and may raise to stop the copy.
    """
    lock_all_writes(source)
    lock_all_writes(target)
    if target.scalar(select(func.count()).select_from(users)):
        raise StartupError(f"{target_name} already has users, and I overwrite nothing. Use an empty one.")
    for each in reversed(metadata.sorted_tables):
        target.execute(delete(each))
    copied = 0
    for each in metadata.sorted_tables:
        # Use the underlying column types, so that values are copied as stored and never decoded.
        types = {c.name: c.type.impl_instance if isinstance(c.type, TypeDecorator) else c.type for c in each.columns}
        raw = table(each.name, *(column(name, kind) for name, kind in types.items()))
        for rows in source.execute(select(raw).execution_options(yield_per=_BATCH_SIZE)).mappings().partitions():
            before_batch()
            target.execute(insert(raw), [dict(row) for row in rows])
            copied += len(rows)
        if each.dialect_kwargs.get("sqlite_autoincrement"):
            _set_last_id(target, each.name, _last_id(source, each.name))
    return copied


def _last_id(connection: Connection, name: str) -> int:
    """Return the highest id that a table has ever used.

    Deleted rows count too, so that an old chat button never comes to refer to a new row.
    """
    if is_postgres(connection):
        query = "select pg_sequence_last_value(pg_get_serial_sequence(:name, 'id'))"
    else:
        query = "select seq from sqlite_sequence where name = :name"
    return connection.scalar(text(query), {"name": name}) or 0


def _set_last_id(connection: Connection, name: str, last: int) -> None:
    values = {"name": name, "last": last}
    if is_postgres(connection):
        connection.execute(text("select setval(pg_get_serial_sequence(:name, 'id'), :last + 1, false)"), values)
    else:
        connection.execute(text("delete from sqlite_sequence where name = :name"), values)
        connection.execute(text("insert into sqlite_sequence values (:name, :last)"), values)
