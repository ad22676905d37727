"""Stores named values that describe the database itself."""

from sqlalchemy import Connection, delete, insert, select

from botsvc.storage.tables import facts

MASTER_KEY_ID = "master_key_id"
BACKED_UP_AT = "backed_up_at"
# When the newest daily backup was taken. It is empty if there is none, and absent while daily backups are off.
NEWEST_BACKUP_AT = "newest_backup_at"
BACKUP_FAILURE_NOTIFIED_AT = "backup_failure_notified_at"
# BOTSVC_PUBLIC_URL at the last start. It is empty if that was not set.
PUBLIC_URL = "public_url"
# Set in a SQLite file whose contents were moved to PostgreSQL.
MOVED = "moved"
# Written by the readiness check, to test that writes work.
PROBED_AT = "probed_at"
# When any replica last recorded that it was running.
ALIVE_AT = "alive_at"
# The lease epochs of the replicas that have begun to shut down.
STOPPING_EPOCHS = "stopping_epochs"


def shared_key_with(account_id: int) -> str:
    """Return the name that holds the id of an account which shared this account's key, and has replaced it since."""
    return f"shared_key_with {account_id}"


def get(connection: Connection, name: str) -> str | None:
    return connection.scalars(select(facts.c.value).where(facts.c.name == name)).first()


def remove(connection: Connection, name: str) -> None:
    connection.execute(delete(facts).where(facts.c.name == name))


def put(connection: Connection, name: str, value: str) -> None:
    remove(connection, name)
    connection.execute(insert(facts).values(name=name, value=value))
