"""Fixtures for all suites: a database, the running service, and linked accounts."""

import gc
import os

import pytest
from hypothesis import settings

from tests.databases import NoPostgres, PostgresServer, SqliteFile
from tests.processes import spawner
from tests.selection import follows_database_option, mark_repeats_slow
from tests.world import World

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=200)
settings.load_profile("seeded")
# When systemd runs the tests, the services that they start must not notify it.
os.environ.pop("NOTIFY_SOCKET", None)


def pytest_addoption(parser):
    parser.addoption("--database", choices=["sqlite", "postgres"], default="sqlite", help="What the service runs on.")


def pytest_configure():
    # As in `botsvc serve`: with its defaults, the collector takes a quarter of the time.
    gc.set_threshold(20_000, 10, 10)


# Before pytest's own hook, which selects by marker.
@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    mark_repeats_slow(items)
    if config.getoption("database") == "postgres":
        config.hook.pytest_deselected(items=[item for item in items if not follows_database_option(item)])
        items[:] = filter(follows_database_option, items)


def pytest_collection_finish():
    # aiogram's many classes make every full garbage collection slow.
    gc.freeze()


@pytest.fixture(scope="session")
def postgres_server(request):
    try:
        server = PostgresServer()
    except NoPostgres as error:
        if request.config.getoption("database") == "postgres" or os.environ.get("REQUIRE_PROGRAMS"):
            raise
        pytest.skip(str(error))
    yield server
    server.close()


@pytest.fixture
def database_kind(request):
    return request.config.getoption("database")


@pytest.fixture
def database(request, database_kind, tmp_path):
    if database_kind == "sqlite":
        yield SqliteFile(tmp_path / "data").migrate()
        return
    server = request.getfixturevalue("postgres_server")
    yield (database := server.new_database())
    server.drop(database)


@pytest.fixture
async def idle_world(tmp_path, database):
    """A world whose simulators are running and whose service has not started."""
    async with World(tmp_path / "data", database) as world:
        yield world
    world.check_nothing_leaked_or_broke()


@pytest.fixture
async def world(idle_world):
    await idle_world.start()
    return idle_world


@pytest.fixture
def user(idle_world):
    return idle_world.admin


@pytest.fixture(params=["coindcx", "bitdax"])
def exchange(request):
    return request.param


@pytest.fixture
async def linked(world, exchange):
    return await world.link(exchange)


@pytest.fixture
async def coindcx(world):
    return await world.link("coindcx")


@pytest.fixture
async def bitdax(world):
    return await world.link("bitdax")


@pytest.fixture(params=["coindcx", "cobidex"])
async def leveraged(request, world):
    return await world.link(request.param)


@pytest.fixture
async def cobidex(world):
    return await world.link("cobidex")


@pytest.fixture
async def botsvc(tmp_path):
    """A function that starts the real command, with these arguments, in a process of its own."""
    async with spawner(tmp_path) as spawn:
        yield spawn
