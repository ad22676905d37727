"""The PostgreSQL engine, and the locks and notifications that let several replicas share it.

SQLite serialises all writes. Here, advisory locks serialise each user's writes.
"""

import json
from collections.abc import Collection, Sequence
from enum import IntEnum
from typing import Any

from sqlalchemy import Connection, Engine, create_engine, event, exc, text

from botsvc.storage.db.after_commit import Announcement, Topic
from botsvc.storage.db.sqlite import BUSY_SECONDS
from botsvc.storage.db.write_scope import WriteScope

CHANNEL = "botsvc"
# libpq options that detect a dead server in seconds, where TCP's defaults take a quarter of an hour.
CONNECT_OPTIONS: dict[str, Any] = {
    "application_name": "botsvc",
    "connect_timeout": 2,
    "tcp_user_timeout": 4000,
    "keepalives_idle": 2,
    "keepalives_interval": 1,
}
# A replica that freezes in a transaction blocks the users that it has locked for at most this long.
_STALL_SECONDS = 4
_NOTIFY_BATCH_SIZE = 150


class Lock(IntEnum):
    """The first key of each two-key advisory lock."""

    # Shared by writes for one user, and exclusive for a write that names no user.
    WRITES = 0x626F_7400
    # The second key is the user's id.
    USER = WRITES + 1
    # Held for the life of a lease. The second key is its epoch.
    EPOCH = WRITES + 2
    # Held by a shard's owner. The second key is the shard's number.
    SHARD = WRITES + 3
    # Shared by running replicas, and exclusive for a command that needs them stopped.
    SERVICE = WRITES + 4


LIVE_EPOCHS = (
    f"select objid::bigint from pg_locks where locktype = 'advisory' and classid = {Lock.EPOCH} and granted "
    "and database = (select oid from pg_database where datname = current_database()) "
    "and mode = 'ExclusiveLock' order by 1"
)
_LOCK_USERS = (
    f"select pg_advisory_xact_lock_shared({Lock.WRITES}, 0) "
    f"union all select pg_advisory_xact_lock({Lock.USER}, number) from unnest($1::int[]) number"
)
_LOCK_ALL = f"select pg_advisory_xact_lock({Lock.WRITES}, 0)"
_ENDED_EPOCHS = f"select epoch from unnest($1::int[]) epoch where pg_try_advisory_xact_lock_shared({Lock.EPOCH}, epoch)"
_NOTIFY = f"select pg_notify('{CHANNEL}', $1)"


def postgres_engine(url: str) -> Engine:
    """Create an engine whose connections have short timeouts and durable commits."""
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
            f"set lock_timeout = '{BUSY_SECONDS}s'; set idle_in_transaction_session_timeout = '{_STALL_SECONDS}s'; "
            "set idle_session_timeout = 0; set default_transaction_isolation = 'read committed'"
        )
        # A stored order must survive a crash of the server, whatever the server's default is.
        driver.execute(
            "select set_config('synchronous_commit', 'on', false) where current_setting('synchronous_commit') = 'off'"
        )
        driver.commit()

    @event.listens_for(engine, "checkout")
    def replace_if_closed(driver: Any, *_: object) -> None:
        """Discard a pooled connection that the server has closed.

        Otherwise each idle connection would fail one job after a server restart. Unlike a ping, this sends nothing.
        """
        try:
            # The first read consumes the server's closing message, and the second reaches the end of the stream.
            driver.pgconn.consume_input()
            driver.pgconn.consume_input()
        except psycopg.OperationalError as error:
            raise exc.DisconnectionError from error

    return engine


def run_prepared(connection: Connection, sql: str, values: Sequence[Any] = ()) -> tuple[Sequence[Any], int]:
    """Run SQL as a prepared statement, and return its rows and the number of rows found or changed.

    The placeholders in `sql` are $1, $2 and so on.
    """
    if (statements := connection.info.get("statements")) is None:
        from botsvc.storage.db.libpq import Statements

        statements = connection.info["statements"] = Statements(connection.connection.dbapi_connection)
    return statements.run(sql, values)


def is_postgres(engine: Engine | Connection) -> bool:
    return engine.dialect.name == "postgresql"


def lock_scopes(connection: Connection, scopes: Collection[WriteScope]) -> set[int]:
    """Take the scopes' write locks for this transaction, and return those of their epochs that have ended.

    The epochs must be checked after the locks are taken, since a lease can end during the wait.
    """
    users = {scope.user_id for scope in scopes}
    if None in users:
        run_prepared(connection, _LOCK_ALL)
    else:
        # Every replica locks in sorted order, so that none deadlocks with another.
        run_prepared(connection, _LOCK_USERS, [sorted({(user or 0) % 2**31 for user in users})])
    return ended_epochs(connection, {scope.epoch for scope in scopes if scope.epoch is not None})


def ended_epochs(connection: Connection, epochs: Collection[int]) -> set[int]:
    """Return those of the epochs whose lease is no longer held."""
    return {epoch for (epoch,) in run_prepared(connection, _ENDED_EPOCHS, [list(epochs)])[0]} if epochs else set()


def live_epochs(connection: Connection) -> set[int]:
    """Return the epoch of every lease that is held."""
    return set(connection.scalars(text(LIVE_EPOCHS)))


def lock_all_writes(connection: Connection) -> None:
    """Block all other writes and lift the timeouts for a long transaction, such as a migration or a copy.

    A transaction of `snapshot_engine` only has its timeouts lifted. On SQLite this does nothing.
    """
    if is_postgres(connection):
        connection.execute(text("set local lock_timeout = 0; set local idle_in_transaction_session_timeout = 0"))
        if not connection.get_execution_options().get("reading"):
            connection.execute(text(_LOCK_ALL))


def notify(connection: Connection, origin: str, announced: Collection[Announcement]) -> None:
    """Send announcements to every replica with NOTIFY, which PostgreSQL delivers on commit."""
    pending = list(announced)
    for start in range(0, len(pending), _NOTIFY_BATCH_SIZE):
        run_prepared(connection, _NOTIFY, [json.dumps([origin, pending[start : start + _NOTIFY_BATCH_SIZE]])])


def parse_notify_payload(payload: str) -> tuple[str, list[Announcement]]:
    """Return the origin and the announcements in a payload that `notify` sent."""
    origin, announced = json.loads(payload)
    return origin, [(Topic(topic), tuple(key) if isinstance(key, list) else key) for topic, key in announced]
