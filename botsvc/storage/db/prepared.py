"""Statements that are compiled once, and run on the driver.

Building and running a statement through SQLAlchemy costs ten times what SQLite takes to answer it. The order path and
the polls use these; all else is written the ordinary way.
"""

from collections import namedtuple
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import ColumnElement, Connection, Delete, Dialect, Insert, Select, Table, Update, bindparam, insert

from botsvc.storage.db.postgres import run_prepared

Statement = Select[Any] | Insert | Update | Delete
_Processor = Callable[[Any], Any]


@dataclass(frozen=True)
class _Compiled:
    sql: str
    constants: dict[str, Any]
    writing: list[tuple[str, _Processor]]
    reading: list[tuple[int, _Processor]]
    # PostgreSQL takes the values in this order. SQLite takes them by name.
    order: Sequence[str] | None


class Prepared:
    """Its values are named by `bindparam`. A list after IN must be a constant."""

    def __init__(self, statement: Statement) -> None:
        self._statement = statement
        self._columns = list(statement.exported_columns)
        names = [str(column.key) for column in self._columns]
        self._row: Any = namedtuple("Row", names, rename=True)  # type: ignore[misc]
        self._compiled: dict[str, _Compiled] = {}

    def rows(self, connection: Connection, /, **values: Any) -> list[Any]:
        compiled, rows, _ = self._execute(connection, values)
        found = []
        for row in map(list, rows):
            for index, process in compiled.reading:
                row[index] = process(row[index])
            found.append(self._row._make(row))
        return found

    def value(self, connection: Connection, /, **values: Any) -> Any:
        """The first of the first row; None if there is none."""
        rows = self.rows(connection, **values)
        return rows[0][0] if rows else None

    def run(self, connection: Connection, /, **values: Any) -> int:
        """Returns how many rows it changed."""
        return self._execute(connection, values)[2]

    def _execute(self, connection: Connection, values: Mapping[str, Any]) -> tuple[_Compiled, Sequence[Any], int]:
        compiled = self._compiled.get(connection.dialect.name) or self._compile(connection.dialect)
        given = {**compiled.constants, **values}
        for name, process in compiled.writing:
            given[name] = process(given[name])
        if compiled.order is not None:
            return compiled, *run_prepared(connection, compiled.sql, [given[name] for name in compiled.order])
        cursor = connection.connection.dbapi_connection.execute(compiled.sql, given)  # type: ignore[union-attr]
        return compiled, cursor.fetchall(), cursor.rowcount

    def _compile(self, dialect: Dialect) -> _Compiled:
        by_number = dialect.name == "postgresql"
        style = "numeric_dollar" if by_number else "named"
        compiled = self._statement.compile(dialect=type(dialect)(paramstyle=style))  # type: ignore[call-arg]
        state = compiled.construct_expanded_state(
            {name: None for name, each in compiled.binds.items() if each.required}
        )
        required = {name for name, each in compiled.binds.items() if each.required}
        writing = [
            (name, each.type.dialect_impl(dialect).bind_processor(dialect))
            for each, name in compiled.bind_names.items()
        ]
        reading = [each.type.dialect_impl(dialect).result_processor(dialect, None) for each in self._columns]
        self._compiled[dialect.name] = _Compiled(
            sql=state.statement,
            constants={name: value for name, value in state.parameters.items() if name not in required},
            writing=[(name, process) for name, process in writing if process and name in state.parameters],
            reading=[(index, process) for index, process in enumerate(reading) if process],
            order=(state.positiontup or ()) if by_number else None,
        )
        return self._compiled[dialect.name]


def matching(table: Table, *names: str) -> list[ColumnElement[bool]]:
    """Each column equal to the value of its name with "_" after it: an UPDATE reserves the plain names."""
    return [table.c[name] == bindparam(f"{name}_") for name in names]


def setting(table: Table, *names: str) -> dict[str, Any]:
    """With no names, of every column but the id."""
    return {name: bindparam(name) for name in names or table.c.keys() if name != "id"}


def inserting(table: Table) -> Prepared:
    """It takes every column but the id, and returns that."""
    statement = insert(table).values(setting(table))
    return Prepared(statement.returning(table.c.id) if "id" in table.c else statement)
