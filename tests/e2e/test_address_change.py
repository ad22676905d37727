"""The owners of hooks and callback URLs are told when the public address changes."""

import asyncio
from contextlib import AsyncExitStack

import pytest

from botsvc.config import load_settings
from handlers.app import running
from tests.world import QUICK

OLD, NEW = "https://old.example.com", "https://new.example.com"
CHANGED = "My public address has changed"


def notified(world):
    return [
        user_id for (user_id,) in world.query("select user_id from outbox where kind = 'AddressChanged' order by 1")
    ]


@pytest.fixture
async def url(idle_world, user):
    await idle_world.start(PUBLIC_URL=OLD)
    await user.ask("/connect paper play")
    return await idle_world.hook()


async def test_owners_are_told_once_and_the_rest_of_the_url_still_works(idle_world, user, url):
    await idle_world.hook("swing")
    with_callback, _with_neither = await idle_world.invite(77), await idle_world.invite(78)
    await idle_world.link("bitdax", "dax", user=with_callback, callbacks=False)
    await idle_world.start(PUBLIC_URL=NEW)
    assert "callback" not in (await user.expect(CHANGED, OLD, NEW, "trend and swing", "stays the same")).text
    assert "TradingView" not in (await with_callback.expect(CHANGED, OLD, NEW, "callback URL for dax")).text
    await idle_world.start(PUBLIC_URL=f"{NEW}/")
    assert notified(idle_world) == [77, user.id]
    assert (await idle_world.fire(url.replace(OLD, idle_world.url))).status_code == 200


async def test_nobody_is_told_at_an_upgrade_with_no_stored_address(idle_world, url):
    idle_world.query("delete from facts where name = 'public_url'")
    await idle_world.start(PUBLIC_URL=NEW)
    assert notified(idle_world) == []


async def test_address_that_is_taken_out_of_the_settings_or_put_back_is_told(idle_world, user, url):
    await idle_world.start(PUBLIC_URL="")
    await user.expect(CHANGED, OLD, "none is set", "hook trend", "BOTSVC_PUBLIC_URL")
    await idle_world.start(PUBLIC_URL=NEW)
    await user.expect(CHANGED, "none was set", NEW)


@pytest.mark.parametrize("database_kind", ["postgres"])
async def test_replicas_that_start_together_tell_once(idle_world, user, url):
    await idle_world.stop()
    settings = load_settings(idle_world.environment | {"BOTSVC_PUBLIC_URL": NEW, "BOTSVC_PORT": "0"})
    async with AsyncExitStack() as stack:
        await asyncio.gather(*(stack.enter_async_context(running(settings, idle_world.now, QUICK)) for _ in range(2)))
        assert notified(idle_world) == [user.id]
