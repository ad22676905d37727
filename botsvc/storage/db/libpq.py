"""Prepared statements on PostgreSQL, each run with one call to libpq.

psycopg's cursor releases the GIL five times for each statement. When the event loop is busy, reacquiring it is most of
the statement's cost.
"""

from collections.abc import Sequence
from typing import Any

import psycopg
from psycopg import pq
from psycopg.adapt import PyFormat, Transformer
from psycopg.pq.abc import PGresult

_SUCCESS = (pq.ExecStatus.COMMAND_OK, pq.ExecStatus.TUPLES_OK)


class Statements:
    """The prepared statements of one connection.

    psycopg's own preparing must be turned off, or it would deallocate these along with its own at a rollback.
    """

    def __init__(self, driver: Any) -> None:
        self._driver: psycopg.Connection[Any] = driver
        self._adapter = Transformer(driver)
        self._names: dict[str, bytes] = {}

    def run(self, sql: str, values: Sequence[Any]) -> tuple[Sequence[Any], int]:
        """Run a statement, and return its rows and the number of rows found or changed.

        Begin a transaction if none is open, and prepare the statement on first use.
        """
        pgconn = self._driver.pgconn
        if pgconn.transaction_status == pq.TransactionStatus.IDLE:
            level = self._driver.isolation_level
            self._check(
                pgconn.exec_(f"BEGIN ISOLATION LEVEL {level.name.replace('_', ' ')}".encode() if level else b"BEGIN")
            )
        if (name := self._names.get(sql)) is None:
            name = b"botsvc_%d" % len(self._names)
            self._check(pgconn.prepare(name, sql.encode()))
            self._names[sql] = name
        parameters: Any = self._adapter.dump_sequence(values, [PyFormat.TEXT] * len(values))
        result = pgconn.exec_prepared(name, parameters)
        self._check(result)
        if not result.ntuples:
            return (), result.command_tuples or 0
        self._adapter.set_pgresult(result)
        return self._adapter.load_rows(0, result.ntuples, tuple), result.ntuples

    def _check(self, result: PGresult) -> None:
        """Raise the matching psycopg error if the result is a failure."""
        if result.status in _SUCCESS:
            return
        # The detail is left out, because it can quote a row.
        message = result.error_field(pq.DiagnosticField.MESSAGE_PRIMARY) or result.error_message
        try:
            error_class = psycopg.errors.lookup((result.error_field(pq.DiagnosticField.SQLSTATE) or b"").decode())
        except KeyError:
            error_class = psycopg.OperationalError
        raise error_class(message.decode(errors="replace"))
