"""Opening the data folder: its lock, its migrations and its master key."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import Connection, Engine, insert, select
from sqlalchemy.exc import DBAPIError

from botsvc.config import Settings
from botsvc.errors import StartupError
from botsvc.storage.database import sqlite_engine
from botsvc.storage.tables import facts
from botsvc.vault import Vault, create_key_file, decode_master_key, read_key_file

_KEY_FACT = "master_key_id"


def migrations_folder() -> Path:
    """Beside this file in an installed copy; at the top of a checkout."""
    here = Path(__file__).resolve().parent
    return here / "migrations" if (here / "migrations").is_dir() else here.parents[1] / "migrations"


def alembic_config(connection: Connection) -> Config:
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(migrations_folder()).replace("%", "%%"))
    return config


def database_path(settings: Settings) -> Path:
    if settings.database_url is None:
        return settings.data_dir / "botsvc.db"
    scheme, _, path = settings.database_url.get_secret_value().partition(":///")
    if scheme.partition("+")[0] != "sqlite" or path in ("", ":memory:"):
        raise StartupError(
            "BOTSVC_DATABASE_URL must name a SQLite file, as in sqlite:///data/botsvc.db. "
            "This version does not run on PostgreSQL."
        )
    return Path(path)


@contextmanager
def migrated_engine(settings: Settings) -> Iterator[Engine]:
    path = database_path(settings)
    with ExitStack() as stack:
        try:
            for folder in (settings.data_dir, path.parent):
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = stack.enter_context(Path(f"{path}.lock").open("w"))
            # A second process would take the first one's orders in flight for the remains of a crash.
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not path.exists():
                os.close(os.open(path, os.O_CREAT, 0o600))
        except BlockingIOError:
            raise StartupError(f"Another botsvc is using {path}. Stop it first.") from None
        except OSError as error:
            raise StartupError(f"{error.filename} cannot be used: {error.strerror}. Check BOTSVC_DATA_DIR.") from None

        engine = sqlite_engine(path)
        stack.callback(engine.dispose)
        try:
            with engine.begin() as connection:
                command.upgrade(alembic_config(connection), "head")
        except CommandError:
            raise StartupError(f"{path} was written by a newer botsvc. Run that version, or a later one.") from None
        except DBAPIError as error:
            raise StartupError(f"{path} cannot be opened: {error.orig}.") from None
        yield engine


def open_vault(engine: Engine, settings: Settings) -> Vault:
    """Refuses any master key but the one that this database was started with."""
    key_file = settings.data_dir / "master.key"
    with engine.begin() as connection:
        expected = connection.scalar(select(facts.c.value).where(facts.c.name == _KEY_FACT))
        try:
            if settings.master_key is not None:
                source, key = "BOTSVC_MASTER_KEY", decode_master_key(settings.master_key.get_secret_value())
            elif key_file.exists():
                source, key = str(key_file), read_key_file(key_file)
            elif expected is None:
                source, key = str(key_file), create_key_file(key_file)
            else:
                raise StartupError(
                    f"The master key for this database is missing. Set BOTSVC_MASTER_KEY, or put it back in {key_file}."
                )
        except OSError as error:
            raise StartupError(f"{key_file} cannot be used: {error.strerror}.") from None
        vault = Vault(key)
        if expected is None:
            connection.execute(insert(facts).values(name=_KEY_FACT, value=vault.key_id))
        elif expected != vault.key_id:
            raise StartupError(
                f"The master key in {source} is not the one that this database was encrypted with. "
                "Restore the original key; nothing has been changed."
            )
    return vault
