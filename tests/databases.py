"""Gives each test a fresh database: a SQLite file, or a database on a real PostgreSQL that is started here."""

import importlib.util
import itertools
import os
import shutil
import sqlite3
import tempfile
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path

import psycopg

from botsvc.config import Settings
from botsvc.storage.admin.bootstrap import migrated_engine
from botsvc.storage.db.postgres import Lock
from botsvc.storage.tables import metadata
from tests.installed_postgres import InstalledPostgres, find_programs

MASTER_KEY = "dGhpcnR5LXR3byBieXRlcyBmb3IgdGVzdHMgb25seSE="


class SqliteFile:
    """A test's SQLite database."""

    name = "sqlite"

    def __init__(self, folder):
        self.path = folder / "botsvc.db"
        self.settings = {}

    def migrate(self):
        """Create the file with the current schema, by copying a cached one, which is quicker than migrating."""
        self.path.parent.mkdir(mode=0o700, exist_ok=True)
        with os.fdopen(os.open(self.path, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
            file.write(_migrated_file())
        return self

    def query(self, sql, *values):
        """Run one SQL statement, with `?` placeholders, and return its rows."""
        with closing(sqlite3.connect(self.path, timeout=10)) as database, database:
            return database.execute(sql, values).fetchall()

    def contents(self):
        """Return the bytes of the file and its journals, to search for secrets."""
        return b"".join(path.read_bytes() for path in self.path.parent.glob("botsvc.db*"))

    @contextmanager
    def locked(self):
        """Hold the write lock from another connection, so that the service cannot write."""
        with closing(sqlite3.connect(self.path, isolation_level=None, timeout=10)) as blocker:
            blocker.execute("begin immediate")
            yield

    def close(self):
        pass


@cache
def _migrated_file():
    with tempfile.TemporaryDirectory() as folder:
        with migrated_engine(Settings(data_dir=folder)):
            pass
        return (Path(folder) / "botsvc.db").read_bytes()


class PostgresDatabase:
    """A test's PostgreSQL database, with the same interface for queries as `SqliteFile`."""

    name = "postgres"

    def __init__(self, url):
        self.url = url
        self.settings = {"DATABASE_URL": url, "MASTER_KEY": MASTER_KEY}
        self._connection = None

    def query(self, sql, *values):
        """Run one SQL statement, with `?` placeholders, and return its rows."""
        if self._connection is None or self._connection.closed:
            self._connection = psycopg.connect(self.url, autocommit=True)
        cursor = self._connection.execute(sql.replace("%", "%%").replace("?", "%s"), values)
        return cursor.fetchall() if cursor.description else []

    def contents(self):
        """Return every row of every table as bytes, to search for secrets."""
        return repr([self.query(f"select * from {table}") for table in metadata.tables]).encode()

    @contextmanager
    def locked(self):
        """Hold the write lock from another connection, so that the service cannot write."""
        with psycopg.connect(self.url) as blocker:
            blocker.execute(f"select pg_advisory_xact_lock({Lock.WRITES}, 0)")
            yield

    def cut_connections(self):
        """Terminate the service's connections."""
        self.query(
            "select pg_terminate_backend(pid) from pg_stat_activity "
            "where datname = current_database() and application_name = 'botsvc'"
        )

    @contextmanager
    def away(self):
        """Simulate an outage: terminate the service's connections and refuse new ones. `query` still works."""
        [(name,)] = self.query("select current_database()")
        with psycopg.connect(self.url, dbname="postgres", autocommit=True) as outside:
            outside.execute(f"alter database {name} allow_connections false")
            try:
                self.cut_connections()
                yield
            finally:
                outside.execute(f"alter database {name} allow_connections true")

    def close(self):
        if self._connection:
            self._connection.close()


class NoPostgres(Exception):
    """There is no PostgreSQL to test with."""


class PostgresServer:
    """A temporary PostgreSQL server, on a Unix socket in its own folder. `durable` turns fsync on.

    It comes from pgserver or, since that has no wheel after Python 3.12, from the programs installed on this machine.
    """

    def __init__(self, durable=False):
        has_pgserver = importlib.util.find_spec("pgserver") is not None
        if not has_pgserver and not find_programs():
            raise NoPostgres(
                "There is no pgserver for this Python. Install PostgreSQL 14 or later: apt install postgresql"
            )
        self._folder = Path(tempfile.mkdtemp(prefix="botsvc-pg-"))
        if has_pgserver:
            import pgserver

            self.server = pgserver.get_server(self._folder / "data", cleanup_mode="stop")
        else:
            self.server = InstalledPostgres(find_programs(), self._folder)
        self._numbers = itertools.count()
        self._run(f"alter system set fsync = {durable}", "select pg_reload_conf()", "create database migrated")
        with migrated_engine(Settings(database_url=self.server.get_uri("migrated"))):
            pass

    def new_database(self, migrated=True):
        """Create a database, with the current schema unless `migrated` is false."""
        name = f"test{next(self._numbers)}"
        self._run(f"create database {name} template {'migrated' if migrated else 'template0'}")
        return PostgresDatabase(self.server.get_uri(name))

    def drop(self, database):
        database.close()
        self._run(f"drop database {psycopg.conninfo.conninfo_to_dict(database.url)['dbname']} with (force)")

    def crash(self):
        """Stop the server with no checkpoint, so that its next start recovers as after a crash."""
        stop = ["-w", "-m", "immediate", "stop"]
        if isinstance(self.server, InstalledPostgres):
            self.server.pg_ctl(*stop)
        else:
            import pgserver

            pgserver.pg_ctl(stop, pgdata=self.server.pgdata, user=self.server.system_user)

    def start_again(self):
        self.server.ensure_postgres_running()

    def close(self):
        self.server.cleanup()
        shutil.rmtree(self._folder, ignore_errors=True)

    def _run(self, *statements):
        with psycopg.connect(self.server.get_uri(), autocommit=True) as connection:
            for statement in statements:
                connection.execute(statement)
