"""Checks that the PostgreSQL server answers, accepts writes, makes them durable, and is not behind a pooler."""

from typing import Any

from sqlalchemy import Connection, Row, text

from botsvc.config import Settings
from botsvc.errors import StartupError
from botsvc.storage.admin.bootstrap import plain_engine
from handlers.doctor.database_contents import DatabaseCheck, read_contents
from handlers.doctor.findings import Finding, failure, ok, warning

_SERVER_INFO = text(
    "select current_database() as name, current_user as role, pg_backend_pid() as pid, "
    "split_part(current_setting('server_version'), ' ', 1) as version, "
    "pg_is_in_recovery() or current_setting('default_transaction_read_only')::bool as is_read_only, "
    "coalesce(has_schema_privilege(current_schema(), 'create'), false) as may_create, "
    "current_setting('fsync')::bool as is_durable"
)
# Keyed by a phrase in the error message.
_FIXES = {
    "14 or later": "Upgrade the server.",
    "password": "Correct the user and the password in BOTSVC_DATABASE_URL.",
    "does not exist": "Create it, or correct its name in BOTSVC_DATABASE_URL.",
    "permission denied": "Connect as the user that owns botsvc's tables.",
    "due to lock timeout": "A migration or another program has locked a table. Run this again when it has ended.",
}


def check_postgres(settings: Settings) -> DatabaseCheck:
    try:
        with plain_engine(settings) as engine, engine.connect() as connection:
            connection.execute(text("set transaction read only"))
            info = connection.execute(_SERVER_INFO).one()
            schema, contents = read_contents(connection)
            findings = {"Database": _check_server(connection, info), "Schema": schema, "Disk": _check_durability(info)}
            return DatabaseCheck(findings, contents)
    except StartupError as error:
        return DatabaseCheck({"Database": _unusable(str(error))})


def _unusable(reason: str) -> Finding:
    default_fix = "Check BOTSVC_DATABASE_URL, and that the server is running and takes connections from here."
    return failure(reason, next((fix for phrase, fix in _FIXES.items() if phrase in reason), default_fix))


def _check_server(connection: Connection, info: Row[Any]) -> Finding:
    name = f"{info.name}, on PostgreSQL {info.version}"
    if info.is_read_only:
        return failure(f"{name}, takes no writes.", "Point BOTSVC_DATABASE_URL at the primary, not at a standby.")
    if not info.may_create:
        return failure(
            f"{info.role} may not create tables in {name}, so no migration can run.",
            f"As a superuser: ALTER DATABASE {info.name} OWNER TO {info.role}",
        )
    # A connection pooler gives its client a made-up process id.
    driver: Any = connection.connection.driver_connection
    if driver.info.backend_pid != info.pid:
        return warning(
            f"{name}, seems to be behind a connection pooler.",
            "Connect directly, or pool by session: replicas hold their accounts by session locks.",
        )
    return ok(f"{name}.")


def _check_durability(info: Row[Any]) -> Finding:
    if info.is_durable:
        return ok("The server flushes each commit. Its free space cannot be seen from here.")
    return warning(
        "The server runs with fsync off, so a power cut can lose orders that were sent.",
        "Set fsync = on in postgresql.conf.",
    )
