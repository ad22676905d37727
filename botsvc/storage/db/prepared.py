"""Statements that are compiled once and run directly on the driver.

Building and running a statement through SQLAlchemy costs ten times what SQLite takes to answer it. The order path and
the polls use these statements; all other code uses SQLAlchemy in the ordinary way.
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
    bind_processors: list[tuple[str, _Processor]]
    result_processors: list[tuple[int, _Processor]]
    # PostgreSQL takes the values in this order. SQLite takes them by name.
    order: Sequence[str] | None


class Prepared:
    """A SQLAlchemy statement that is compiled on first use, once for each dialect.

    Pass its values as keywords, named as in its `bindparam`s. A list after IN must be a constant.
    """

    def __init__(self, statement: Statement) -> None:
        self._statement = statement
        self._columns = list(statement.exported_columns)
        names = [str(column.key) for column in self._columns]
        self._row: Any = namedtuple("Row", names, rename=True)  # type: ignore[misc]
        self._compiled: dict[str, _Compiled] = {}

    def rows(self, connection: Connection, /, **values: Any) -> list[Any]:
        """Run the statement, and return its rows as named tuples."""
        compiled, rows, _ = self._execute(connection, values)
        found = []
        for row in map(list, rows):
            for index, process in compiled.result_processors:
                row[index] = process(row[index])
            found.append(self._row._make(row))
        return found

    def value(self, connection: Connection, /, **values: Any) -> Any:
        """Run the statement, and return the first column of the first row, or None if there is no row."""
        rows = self.rows(connection, **values)
        return rows[0][0] if rows else None

    def run(self, connection: Connection, /, **values: Any) -> int:
        """Run the statement, and return the number of rows changed."""
        return self._execute(connection, values)[2]

    def _execute(self, connection: Connection, values: Mapping[str, Any]) -> tuple[_Compiled, Sequence[Any], int]:
        compiled = self._compiled.get(connection.dialect.name) or self._compile(connection.dialect)
        parameters = {**compiled.constants, **values}
        for name, process in compiled.bind_processors:
            parameters[name] = process(parameters[name])
        if compiled.order is not None:
            return compiled, *run_prepared(connection, compiled.sql, [parameters[name] for name in compiled.order])
        cursor = connection.connection.dbapi_connection.execute(compiled.sql, parameters)  # type: ignore[union-attr]
        return compiled, cursor.fetchall(), cursor.rowcount

    def _compile(self, dialect: Dialect) -> _Compiled:
        is_positional = dialect.name == "postgresql"
        style = "numeric_dollar" if is_positional else "named"
        compiled = self._statement.compile(dialect=type(dialect)(paramstyle=style))  # type: ignore[call-arg]
        state = compiled.construct_expanded_state(
            {name: None for name, each in compiled.binds.items() if each.required}
        )
        required = {name for name, each in compiled.binds.items() if each.required}
        binders = [
            (name, each.type.dialect_impl(dialect).bind_processor(dialect))
            for each, name in compiled.bind_names.items()
        ]
        converters = [each.type.dialect_impl(dialect).result_processor(dialect, None) for each in self._columns]
        self._compiled[dialect.name] = _Compiled(
            sql=state.statement,
            constants={name: value for name, value in state.parameters.items() if name not in required},
            bind_processors=[(name, process) for name, process in binders if process and name in state.parameters],
            result_processors=[(index, process) for index, process in enumerate(converters) if process],
            order=(state.positiontup or ()) if is_positional else None,
        )
        return self._compiled[dialect.name]


def matching(table: Table, *names: str) -> list[ColumnElement[bool]]:
    """Return WHERE conditions that compare each column with the parameter `<name>_`.

    The underscore is needed because an UPDATE reserves the plain column names.
    """
    return [table.c[name] == bindparam(f"{name}_") for name in names]


def setting(table: Table, *names: str) -> dict[str, Any]:
    """Return values that set each column to the parameter of the same name.

    With no names, cover every column except `id`.
    """
    return {name: bindparam(name) for name in names or table.c.keys() if name != "id"}


def inserting(table: Table) -> Prepared:
    """Return a prepared INSERT that takes every column except `id`, and returns the id if the table has one."""
    statement = insert(table).values(setting(table))
    return Prepared(statement.returning(table.c.id) if "id" in table.c else statement)
