"""Prepared statements on PostgreSQL, each in one call to libpq.

psycopg's cursor gives up Python's lock five times in a statement, and with the event loop busy, getting it back is
most of a statement's cost.
"""

from collections.abc import Sequence
from typing import Any

import psycopg
from psycopg import pq
from psycopg.adapt import PyFormat, Transformer
from psycopg.pq.abc import PGresult

_DONE = (pq.ExecStatus.COMMAND_OK, pq.ExecStatus.TUPLES_OK)


class Statements:
    """Those of one connection. psycopg must prepare none of its own: it would drop these with them at a rollback."""

    def __init__(self, driver: Any) -> None:
        self._driver: psycopg.Connection[Any] = driver
        self._adapter = Transformer(driver)
        self._names: dict[str, bytes] = {}

    def run(self, sql: str, values: Sequence[Any]) -> tuple[Sequence[Any], int]:
        wire = self._driver.pgconn
        if wire.transaction_status == pq.TransactionStatus.IDLE:
            level = self._driver.isolation_level
            self._check(
                wire.exec_(f"BEGIN ISOLATION LEVEL {level.name.replace('_', ' ')}".encode() if level else b"BEGIN")
            )
        if (name := self._names.get(sql)) is None:
            name = b"botsvc_%d" % len(self._names)
            self._check(wire.prepare(name, sql.encode()))
            self._names[sql] = name
        spelt: Any = self._adapter.dump_sequence(values, [PyFormat.TEXT] * len(values))
        result = wire.exec_prepared(name, spelt)
        self._check(result)
        if not result.ntuples:
            return (), result.command_tuples or 0
        self._adapter.set_pgresult(result)
        return self._adapter.load_rows(0, result.ntuples, tuple), result.ntuples

    def _check(self, result: PGresult) -> None:
        if result.status in _DONE:
            return
        # The detail is left out, because it can quote a row.
        message = result.error_field(pq.DiagnosticField.MESSAGE_PRIMARY) or result.error_message
        try:
            kind = psycopg.errors.lookup((result.error_field(pq.DiagnosticField.SQLSTATE) or b"").decode())
        except KeyError:
            kind = psycopg.OperationalError
        raise kind(message.decode(errors="replace"))
