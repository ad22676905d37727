"""Keeps a backup from filling its disk, which is often the one that the database is on."""

import shutil
from pathlib import Path

from sqlalchemy import Connection, text

from botsvc.errors import StartupError
from botsvc.storage.db.postgres import is_postgres
from botsvc.storage.tables import metadata

_MEGABYTE = 1_000_000
# It applies on any disk, because two volumes that look separate can share their free space.
DAILY_RESERVE_BYTES = 500 * _MEGABYTE


def estimated_size(connection: Connection) -> int:
    """Return roughly how many bytes a backup of this database takes."""
    if is_postgres(connection):
        query = "select sum(pg_total_relation_size(name::regclass)) from unnest(cast(:names as text[])) name"
        return int(connection.scalar(text(query), {"names": list(metadata.tables)}))
    pages, unused, page_size = (
        connection.exec_driver_sql(f"PRAGMA {name}").scalar_one()
        for name in ("page_count", "freelist_count", "page_size")
    )
    return int((pages - unused) * page_size)


def require_space(folder: Path, reserve_bytes: int, needed_bytes: int = 0) -> None:
    """Raise StartupError unless `needed_bytes` can be written to the folder with `reserve_bytes` still free."""
    free = shutil.disk_usage(folder).free
    if free < needed_bytes + reserve_bytes:
        size = f" of about {max(1, needed_bytes // _MEGABYTE):,} MB" if needed_bytes else ""
        raise StartupError(
            f"{folder} has {free // _MEGABYTE:,} MB free, and a backup{size} must leave "
            f"{reserve_bytes // _MEGABYTE:,} MB. Make room on that disk."
        )
