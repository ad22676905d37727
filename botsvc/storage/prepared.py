"""Statements that are compiled once, and run on the driver.

Building and running a statement through SQLAlchemy costs ten times what SQLite takes to answer it. The order path and
the polls use these; all else is written the ordinary way.
"""

from collections import namedtuple
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from sqlalchemy import ColumnElement, Connection, Delete, Dialect, Insert, Select, Table, Update, bindparam, insert

Statement = Select[Any] | Insert | Update | Delete
_Processor = Callable[[Any], Any]


@dataclass(frozen=True)
class _Compiled:
    sql: str
    constants: dict[str, Any]
    writing: list[tuple[str, _Processor]]
    reading: list[tuple[int, _Processor]]


class Prepared:
    """Its values are named by `bindparam`. A list after IN must be a constant."""

    def __init__(self, statement: Statement) -> None:
        self._statement = statement
        self._columns = list(statement.exported_columns)
        names = [str(column.key) for column in self._columns]
        self._row: Any = namedtuple("Row", names, rename=True)  # type: ignore[misc]
        self._compiled: dict[str, _Compiled] = {}

    def rows(self, connection: Connection, /, **values: Any) -> list[Any]:
        compiled, cursor = self._execute(connection, values)
        found = []
        for row in map(list, cursor.fetchall()):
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
        return int(self._execute(connection, values)[1].rowcount)

    def _execute(self, connection: Connection, values: Mapping[str, Any]) -> tuple[_Compiled, Any]:
        compiled = self._compiled.get(connection.dialect.name) or self._compile(connection.dialect)
        given = {**compiled.constants, **values}
        for name, process in compiled.writing:
            given[name] = process(given[name])
        return compiled, connection.connection.dbapi_connection.execute(compiled.sql, given)  # type: ignore[union-attr]

    def _compile(self, dialect: Dialect) -> _Compiled:
        named = type(dialect)(paramstyle="named") if dialect.positional else dialect  # type: ignore[call-arg]
        compiled = self._statement.compile(dialect=named)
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
