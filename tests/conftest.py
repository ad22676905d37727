import gc

import pytest
from hypothesis import settings

from tests.world import World

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=200)
settings.load_profile("seeded")


def pytest_collection_finish():
    # aiogram's classes make every full collection slow.
    gc.freeze()


@pytest.fixture
async def idle_world(tmp_path):
    """The simulators are up, and the service is not yet."""
    async with World(tmp_path / "data") as world:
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
