"""Checks that a SQLite file on disk is whole."""

import sqlite3
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path

from sqlalchemy import Connection, func, select

from botsvc.storage.tables import metadata


def row_counts(connection: Connection) -> dict[str, int]:
    """Return the number of rows in each table."""
    return {
        name: connection.scalar(select(func.count()).select_from(table)) or 0 for name, table in metadata.tables.items()
    }


def find_damage(path: Path, expected_counts: Mapping[str, int]) -> str | None:
    """Open a file that nobody is writing to, and return what is wrong with it, or None.

    It checks the pages and indexes, the foreign keys, and the number of rows in each table of `expected_counts`.
    """
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?immutable=1", uri=True)) as database:
            (verdict,) = database.execute("PRAGMA integrity_check(1)").fetchone()
            if verdict != "ok":
                return " ".join(verdict.split())
            if orphan := database.execute("PRAGMA foreign_key_check").fetchone():
                return f"a row of {orphan[0]} refers to a missing row of {orphan[2]}"
            counts = {
                name: database.execute(f'select count(*) from "{name}"').fetchone()[0] for name in expected_counts
            }
    except sqlite3.DatabaseError as error:
        return str(error)
    return count_mismatch(counts, expected_counts)


def count_mismatch(counts: Mapping[str, int], expected_counts: Mapping[str, int]) -> str | None:
    """Describe the first table whose number of rows is not as expected, if there is one."""
    for name, expected in expected_counts.items():
        if counts[name] != expected:
            return f"the table {name} has {counts[name]:,} rows instead of {expected:,}"
    return None
