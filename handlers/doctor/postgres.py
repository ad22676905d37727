"""The PostgreSQL server: whether it answers, takes writes, keeps them, and gives each connection a session."""

from typing import Any

from sqlalchemy import Connection, Row, text

from botsvc.config import Settings
from botsvc.errors import StartupError
from botsvc.storage.admin.bootstrap import plain_engine
from handlers.doctor.database_contents import DatabaseCheck, read_contents
from handlers.doctor.findings import Finding, failure, ok, warning

_ABOUT = text(
    "select current_database() as name, current_user as role, pg_backend_pid() as pid, "
    "split_part(current_setting('server_version'), ' ', 1) as version, "
    "pg_is_in_recovery() or current_setting('default_transaction_read_only')::bool as is_read_only, "
    "coalesce(has_schema_privilege(current_schema(), 'create'), false) as may_create, "
    "current_setting('fsync')::bool as is_durable"
)
# By words in the error.
_MENDS = {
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
            about = connection.execute(_ABOUT).one()
            schema, contents = read_contents(connection)
            findings = {"Database": _server(connection, about), "Schema": schema, "Disk": _durability(about)}
            return DatabaseCheck(findings, contents)
    except StartupError as error:
        return DatabaseCheck({"Database": _unusable(str(error))})


def _unusable(reason: str) -> Finding:
    usual = "Check BOTSVC_DATABASE_URL, and that the server is running and takes connections from here."
    return failure(reason, next((mend for words, mend in _MENDS.items() if words in reason), usual))


def _server(connection: Connection, about: Row[Any]) -> Finding:
    name = f"{about.name}, on PostgreSQL {about.version}"
    if about.is_read_only:
        return failure(f"{name}, takes no writes.", "Point BOTSVC_DATABASE_URL at the primary, not at a standby.")
    if not about.may_create:
        return failure(
            f"{about.role} may not create tables in {name}, so no migration can run.",
            f"As a superuser: ALTER DATABASE {about.name} OWNER TO {about.role}",
        )
    # A pooler greets its client with a process id of its own making.
    driver: Any = connection.connection.driver_connection
    if driver.info.backend_pid != about.pid:
        return warning(
            f"{name}, seems to be behind a connection pooler.",
            "Connect directly, or pool by session: replicas hold their accounts by session locks.",
        )
    return ok(f"{name}.")


def _durability(about: Row[Any]) -> Finding:
    if about.is_durable:
        return ok("The server flushes each commit. Its free space cannot be seen from here.")
    return warning(
        "The server runs with fsync off, so a power cut can lose orders that were sent.",
        "Set fsync = on in postgresql.conf.",
    )
