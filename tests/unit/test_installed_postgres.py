"""The tests' PostgreSQL on a Python that pgserver has no wheel for."""

import sys
from contextlib import closing

import psycopg
import pytest

from tests.databases import NoPostgres, PostgresServer
from tests.installed_postgres import find_programs
from tests.programs import require_program

pytest_plugins = ["pytester"]


@pytest.fixture(autouse=True)
def no_pgserver(monkeypatch):
    monkeypatch.setitem(sys.modules, "pgserver", None)


@pytest.mark.slow
def test_installed_server_is_used_and_recovers_from_a_crash():
    require_program("initdb", f"{find_programs()}/initdb")
    with closing(PostgresServer(durable=True)) as server:
        with closing(server.new_database()) as database:
            database.query("insert into facts values ('kept', 'yes')")
        server.crash()
        with pytest.raises(psycopg.OperationalError):
            database.query("select 1")
        server.start_again()
        with closing(database):
            assert database.query("select value from facts where name = 'kept'") == [("yes",)]


def test_with_no_postgres_at_all_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setattr("tests.databases.find_programs", lambda: None)
    with pytest.raises(NoPostgres, match="apt install postgresql"):
        PostgresServer()


def test_run_that_asks_for_postgres_fails_without_it_and_another_skips(pytester, monkeypatch):
    monkeypatch.setattr("tests.databases.find_programs", lambda: None)
    monkeypatch.delenv("REQUIRE_PROGRAMS", raising=False)
    pytester.makeconftest("from tests.conftest import postgres_server, pytest_addoption")
    pytester.makepyfile("def test_it(postgres_server): pass")
    pytester.runpytest_inprocess("-p", "no:asyncio", "--database", "postgres").assert_outcomes(errors=1)
    pytester.runpytest_inprocess("-p", "no:asyncio").assert_outcomes(skipped=1)
