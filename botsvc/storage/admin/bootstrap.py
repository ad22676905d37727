"""Opens the database: finds it from the settings, locks it and migrates it."""

import fcntl
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from sqlalchemy import Connection, Engine, inspect, text
from sqlalchemy.exc import DBAPIError

from botsvc.config import Settings
from botsvc.errors import StartupError
from botsvc.storage.db.postgres import Lock, lock_all_writes, postgres_engine
from botsvc.storage.db.reserve import DiskReserve
from botsvc.storage.db.sqlite import require_supported_version, sqlite_engine
from botsvc.storage.repositories import db_metadata

if TYPE_CHECKING:
    from alembic.config import Config

_POSTGRES = re.compile(r"postgres(?:ql)?(?:\+\w+)?://", re.IGNORECASE)
# libpq misreads a password with an unencoded @ or /, and its errors then quote pieces of it as a host or a port.
_UNENCODED_PASSWORD = re.compile(r"://[^:/@]*:.*[@/].*@")


def migrations_folder() -> Path:
    """Return the Alembic folder: inside the storage package in an installed copy, and at the top of a checkout."""
    storage = Path(__file__).resolve().parents[1]
    return storage / "migrations" if (storage / "migrations").is_dir() else storage.parents[1] / "migrations"


def alembic_config(connection: Connection) -> "Config":
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(migrations_folder()).replace("%", "%%"))
    return config


def latest_schema_version() -> str:
    """Return the newest migration's revision, which is the number that its file's name starts with."""
    return max(path.name.partition("_")[0] for path in migrations_folder().glob("versions/[0-9]*.py"))


def schema_version(connection: Connection) -> str | None:
    """Return the revision of the last migration that was applied, or None for an empty database."""
    if not inspect(connection).has_table("alembic_version"):
        return None
    return connection.scalars(text("select version_num from alembic_version")).first()


def postgres_url(settings: Settings) -> str | None:
    """Return the database URL in the form that libpq accepts, or None if the database is not PostgreSQL."""
    url = settings.database_url.get_secret_value() if settings.database_url else ""
    return _POSTGRES.sub("postgresql://", url, count=1) if _POSTGRES.match(url) else None


def database_path(settings: Settings) -> Path:
    """Return the path of the SQLite file. Raise StartupError if the database URL does not name one."""
    if settings.database_url is None:
        return settings.data_dir / "botsvc.db"
    scheme, _, path = settings.database_url.get_secret_value().partition(":///")
    if scheme.partition("+")[0] != "sqlite" or path in ("", ":memory:"):
        raise StartupError(
            "BOTSVC_DATABASE_URL must be like postgresql://user:password@host/botsvc, or sqlite:///data/botsvc.db."
        )
    return Path(path)


def database_name(settings: Settings) -> str:
    """Return a name for the database that is safe in messages, unlike its URL, which may hold a password."""
    return "The PostgreSQL database" if postgres_url(settings) else str(database_path(settings))


@contextmanager
def plain_engine(settings: Settings) -> Iterator[Engine]:
    """Open the database without locking or migrating it, which is safe beside a running service.

    A driver error inside the block is raised as a one-line StartupError.
    """
    url = postgres_url(settings)
    engine = postgres_engine(url) if url else sqlite_engine(database_path(settings))
    try:
        yield engine
    except DBAPIError as error:
        raise StartupError(f"{database_name(settings)} cannot be used: {_reason(error, url)}.") from None
    finally:
        engine.dispose()


@contextmanager
def migrated_engine(settings: Settings, *, alone: bool = False, allow_moved: bool = False) -> Iterator[Engine]:
    """Open the database, and migrate it to the latest version.

    On SQLite, no other process may be using it. On PostgreSQL, that is required only with `alone`. A database that was
    moved to PostgreSQL is refused, unless `allow_moved` is set.
    """
    with ExitStack() as stack:
        is_shared = postgres_url(settings) is not None
        if not is_shared:
            # Moving to PostgreSQL is one remedy for an old SQLite, and works with it.
            if not allow_moved:
                require_supported_version()
            _lock_file(stack, settings)
            DiskReserve(database_path(settings)).release_if_full()
        engine = stack.enter_context(plain_engine(settings))
        if is_shared and alone:
            _lock_server(stack, engine)
        migrate(engine, database_name(settings))
        with engine.connect() as connection:
            if db_metadata.get(connection, db_metadata.MOVED) and not allow_moved:
                raise StartupError(
                    f"{database_name(settings)} was moved to PostgreSQL. Set BOTSVC_DATABASE_URL to that."
                )
        yield engine


@contextmanager
def exclusive_use(settings: Settings) -> Iterator[None]:
    """Keep every other botsvc from using the database, without reading or migrating it."""
    with ExitStack() as stack:
        if postgres_url(settings):
            _lock_server(stack, stack.enter_context(plain_engine(settings)))
        else:
            _lock_file(stack, settings)
        yield


def migrate(engine: Engine, name: str) -> None:
    """Apply all pending migrations in one transaction. `name` is the database's name in error messages."""
    with engine.begin() as connection:
        lock_all_writes(connection)
        # Importing Alembic would add a sixth to a restart, during which no stop is watched.
        if schema_version(connection) == latest_schema_version():
            return
        from alembic import command
        from alembic.util import CommandError

        try:
            command.upgrade(alembic_config(connection), "head")
        except CommandError:
            raise StartupError(f"{name} was written by a newer botsvc. Run that version, or a later one.") from None


def _reason(error: DBAPIError, url: str | None) -> str:
    """Return why the database cannot be used, without revealing its password."""
    message = " ".join(str(error.orig).split()).rstrip(".")
    if url is None:
        return message
    # Every connection sets this parameter, which PostgreSQL 14 introduced.
    if "idle_session_timeout" in message:
        return "botsvc needs PostgreSQL 14 or later"
    # libpq quotes a URL that it cannot parse, including the password.
    is_unparsable = type(error.orig).__name__ == "ProgrammingError" and not getattr(error.orig, "sqlstate", None)
    if is_unparsable or _UNENCODED_PASSWORD.search(url):
        return "BOTSVC_DATABASE_URL seems malformed; in its password, write @ as %40, / as %2F and % as %25"
    return message


def _lock_file(stack: ExitStack, settings: Settings) -> None:
    path = database_path(settings)
    try:
        for folder in (settings.data_dir, path.parent):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = stack.enter_context(Path(f"{path}.lock").open("w"))  # noqa: SIM115
        # A second process would mistake the first one's orders in flight for orders left by a crash.
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if not path.exists():
            os.close(os.open(path, os.O_CREAT, 0o600))
    except BlockingIOError:
        raise StartupError(f"Another botsvc is using {path}. Stop it first.") from None
    except OSError as error:
        raise StartupError(f"{error.filename} cannot be used: {error.strerror}. Check BOTSVC_DATA_DIR.") from None


def _lock_server(stack: ExitStack, engine: Engine) -> None:
    connection = stack.enter_context(engine.connect())
    if not connection.scalar(text(f"select pg_try_advisory_lock({Lock.SERVICE}, 0)")):
        raise StartupError("A botsvc is using the PostgreSQL database. Stop every replica first.")
    connection.commit()
