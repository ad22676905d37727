"""Reads a database's migration version, and the few rows that other checks need."""

from dataclasses import dataclass, field

from alembic.script import ScriptDirectory
from sqlalchemy import Connection, func, inspect, select

from botsvc.domain.accounts import Admission
from botsvc.domain.errors import listed
from botsvc.storage.admin import bootstrap
from botsvc.storage.repositories import db_metadata
from botsvc.storage.tables import accounts, held_stops, metadata, users
from handlers.doctor.findings import Finding, Findings, failure, ok, warning

RESTORE_FIX = "Stop the service, and run botsvc restore --replace FILE with a backup. It keeps this database aside."


@dataclass(frozen=True)
class StoredAccount:
    """The columns of a linked account that the checks need."""

    id: int
    user_id: int
    name: str
    exchange: str
    health: str
    sealed_key: str | None = field(repr=False)


@dataclass(frozen=True)
class DatabaseContents:
    """What other checks need from the database. The defaults describe one before the first start."""

    key_id: str | None = None
    accounts: tuple[StoredAccount, ...] = ()
    # Admins who used the claim link. The other admins are in the settings.
    claimed_admins: frozenset[int] = frozenset()
    unreachable_users: frozenset[int] = frozenset()
    held_stops: int = 0


@dataclass(frozen=True)
class DatabaseCheck:
    """The findings about a database, and its contents."""

    findings: Findings
    # None if the contents could not be read.
    contents: DatabaseContents | None = None


def read_contents(connection: Connection) -> tuple[Finding, DatabaseContents | None]:
    """Return a finding about the schema, and the contents unless that finding is a failure."""
    revisions = [script.revision for script in ScriptDirectory(bootstrap.migrations_folder()).walk_revisions()]
    version = bootstrap.schema_version(connection)
    tables = set(inspect(connection).get_table_names())
    if version is None:
        if clashing := sorted(tables & metadata.tables.keys()):
            text = f"It has tables that botsvc did not make, under names that it needs: {listed(clashing, 'and')}."
            return failure(text, "Give botsvc a database of its own."), None
        return ok("It is empty. The first start makes the tables."), DatabaseContents()
    if version not in revisions:
        text = f"It is at migration {version}, so a newer botsvc wrote it."
        return failure(text, "Run that version, or a later one."), None
    if version == revisions[0] and (missing := sorted(metadata.tables.keys() - tables)):
        return failure(f"It has lost tables: {listed(missing, 'and')}.", RESTORE_FIX), None
    if db_metadata.get(connection, db_metadata.MOVED):
        return failure("It was moved to PostgreSQL.", "Set BOTSVC_DATABASE_URL to that database."), None
    if version == revisions[0]:
        return ok(f"At migration {version}, the latest."), _read_rows(connection)
    text = f"It is at migration {version}, and this botsvc has {revisions[0]}."
    return warning(text, "The next start migrates it. Back it up first, with the earlier botsvc."), _read_rows(
        connection
    )


def _read_rows(connection: Connection) -> DatabaseContents:
    """Read the contents, using only columns from the first migration, since later ones may not have run."""
    active_users = connection.execute(select(*users.c["id", "admission", "unreachable"]).where(~users.c.revoked)).all()
    linked = (
        select(*accounts.c["id", "user_id", "name", "exchange", "health", "sealed_key"])
        .where(accounts.c.name_key.is_not(None), accounts.c.user_id.in_(select(users.c.id).where(~users.c.revoked)))
        .order_by(accounts.c.id)
    )
    return DatabaseContents(
        db_metadata.get(connection, db_metadata.MASTER_KEY_ID),
        tuple(StoredAccount(*row) for row in connection.execute(linked)),
        frozenset(user.id for user in active_users if user.admission == Admission.CLAIM),
        frozenset(user.id for user in active_users if user.unreachable),
        _count_held_stops(connection),
    )


def _count_held_stops(connection: Connection) -> int:
    if not inspect(connection).has_table(held_stops.name):
        return 0
    return connection.scalar(select(func.count()).select_from(held_stops)) or 0
