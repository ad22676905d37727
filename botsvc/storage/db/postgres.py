"""PostgreSQL, for several replicas. Advisory locks give each user's writes the order that SQLite gives to all."""

import json
from collections.abc import Collection, Sequence
from enum import IntEnum
from typing import Any

from sqlalchemy import Connection, Engine, create_engine, event, exc, text

from botsvc.storage.db.after_commit import Announcement, Topic
from botsvc.storage.db.sqlite import BUSY_SECONDS
from botsvc.storage.db.write_scope import WriteScope

CHANNEL = "botsvc"
# For libpq: a server that has gone must be noticed in seconds, not by TCP's own quarter of an hour.
CONNECT_OPTIONS: dict[str, Any] = {
    "application_name": "botsvc",
    "connect_timeout": 2,
    "tcp_user_timeout": 4000,
    "keepalives_idle": 2,
    "keepalives_interval": 1,
}
# A replica that freezes in a transaction holds up those users for this long.
_FROZEN_SECONDS = 4
_ANNOUNCED_AT_ONCE = 150


class Lock(IntEnum):
    """The first halves of our advisory locks' keys."""

    WRITES = 0x626F_7400
    USER = WRITES + 1
    TERM = WRITES + 2
    SLOT = WRITES + 3
    # Shared by running replicas, and taken whole by a command that needs them stopped.
    SERVICE = WRITES + 4


_LOCK_USERS = (
    f"select pg_advisory_xact_lock_shared({Lock.WRITES}, 0) "
    f"union all select pg_advisory_xact_lock({Lock.USER}, number) from unnest($1::int[]) number"
)
_LOCK_ALL = f"select pg_advisory_xact_lock({Lock.WRITES}, 0)"
_ENDED = f"select term from unnest($1::int[]) term where pg_try_advisory_xact_lock_shared({Lock.TERM}, term)"
_NOTIFY = f"select pg_notify('{CHANNEL}', $1)"


def postgres_engine(url: str) -> Engine:
    import psycopg

    # libpq reads the URL, so that every form that psql takes works here.
    engine = create_engine(
        "postgresql+psycopg://",
        creator=lambda: psycopg.connect(url, prepare_threshold=None, **CONNECT_OPTIONS),
        hide_parameters=True,
    )

    @event.listens_for(engine, "connect")
    def configure(driver: Any, _: object) -> None:
        driver.execute(
            f"set lock_timeout = '{BUSY_SECONDS}s'; set idle_in_transaction_session_timeout = '{_FROZEN_SECONDS}s'; "
            "set idle_session_timeout = 0; set default_transaction_isolation = 'read committed'"
        )
        # An order that was stored must outlive a crash of the server, whatever its own default is.
        driver.execute(
            "select set_config('synchronous_commit', 'on', false) where current_setting('synchronous_commit') = 'off'"
        )
        driver.commit()

    @event.listens_for(engine, "checkout")
    def replace_if_closed(driver: Any, *_: object) -> None:
        """Or each idle connection would fail one job after the server's restart. Unlike a ping, it sends nothing."""
        try:
            # The first read takes the server's last words, and the second finds the end.
            driver.pgconn.consume_input()
            driver.pgconn.consume_input()
        except psycopg.OperationalError as error:
            raise exc.DisconnectionError from error

    return engine


def run_prepared(connection: Connection, sql: str, values: Sequence[Any] = ()) -> tuple[Sequence[Any], int]:
    """The rows, and how many were found or changed. `sql` names its values $1, $2 and so on."""
    if (statements := connection.info.get("statements")) is None:
        from botsvc.storage.db.libpq import Statements

        statements = connection.info["statements"] = Statements(connection.connection.dbapi_connection)
    return statements.run(sql, values)


def is_postgres(engine: Engine | Connection) -> bool:
    return engine.dialect.name == "postgresql"


def lock_scopes(connection: Connection, scopes: Collection[WriteScope]) -> set[int]:
    """Waits for the scopes' locks. Returns those of their terms that have ended, which can only be asked after."""
    users = {scope.user_id for scope in scopes}
    if None in users:
        run_prepared(connection, _LOCK_ALL)
    else:
        # In one order everywhere, so that no two replicas deadlock.
        run_prepared(connection, _LOCK_USERS, [sorted({(user or 0) % 2**31 for user in users})])
    return ended_epochs(connection, {scope.epoch for scope in scopes if scope.epoch is not None})


def ended_epochs(connection: Connection, terms: Collection[int]) -> set[int]:
    return {epoch for (epoch,) in run_prepared(connection, _ENDED, [list(terms)])[0]} if terms else set()


def lock_all_writes(connection: Connection) -> None:
    """For a migration or a copy, which may take long."""
    if is_postgres(connection):
        connection.execute(text("set local lock_timeout = 0; set local idle_in_transaction_session_timeout = 0"))
        if not connection.get_execution_options().get("reading"):
            connection.execute(text(_LOCK_ALL))


def notify(connection: Connection, origin: str, announced: Collection[Announcement]) -> None:
    every = list(announced)
    for start in range(0, len(every), _ANNOUNCED_AT_ONCE):
        run_prepared(connection, _NOTIFY, [json.dumps([origin, every[start : start + _ANNOUNCED_AT_ONCE]])])


def parse_notify_payload(payload: str) -> tuple[str, list[Announcement]]:
    origin, announced = json.loads(payload)
    return origin, [(Topic(topic), tuple(key) if isinstance(key, list) else key) for topic, key in announced]
