"""Two replicas on one PostgreSQL. Kills and freezes of real processes are in the fault campaign."""

import asyncio
from contextlib import AsyncExitStack
from dataclasses import replace

import pytest

from botsvc.config import load_settings
from botsvc.errors import DatabaseUnavailable
from botsvc.sandbox.exchanges import Fault
from botsvc.services.base.shards import SHARD_COUNT
from botsvc.storage.repositories import db_metadata
from handlers.app import running
from tests.world import NO_POLLS, QUICK, count_told, trade, until

FAST_TIMINGS = replace(QUICK, lease_seconds=4)


pytestmark = pytest.mark.parametrize("database_kind", ["postgres"])


class ReplicaPair:
    def __init__(self, world):
        self.world, self.stack, self.second = world, AsyncExitStack(), None

    async def start(self, timings=FAST_TIMINGS):
        await self.world.start(timings)
        await self.join(timings)

    async def join(self, timings=FAST_TIMINGS):
        settings = load_settings(self.world.environment | {"BOTSVC_PORT": "0"})
        self.second = await self.stack.enter_async_context(running(settings, self.world.now, timings))
        await until(
            lambda: [len(shards.owned.numbers) for shards in self.shards] == [SHARD_COUNT // 2] * 2, "an even split"
        )

    @property
    def services(self):
        return [self.world.service, self.second]

    @property
    def shards(self):
        return [service.runtime.context.shards for service in self.services]

    def owner(self, account_id):
        [owner] = [service for service in self.services if account_id in service.runtime.context.shards.owned]
        return owner

    def non_owner(self, account_id):
        return next(service for service in self.services if service is not self.owner(account_id))

    def at(self, service, url):
        return f"http://127.0.0.1:{service.port}/{url.split('/', 3)[3]}"


@pytest.fixture
async def pair(idle_world):
    pair = ReplicaPair(idle_world)
    async with pair.stack:
        yield pair


async def test_accounts_are_spread_and_any_replica_takes_any_alert_once(idle_world, user, pair):
    world = idle_world
    await pair.start()
    accounts = [await world.link("coindcx", "one"), await world.link("bitdax", "two")]
    url = await world.hook("both one two")
    await until(lambda: all(pair.owner(each).runtime.sync_supervisor.of(each) for each in (1, 2)))
    assert pair.owner(1) is pair.non_owner(2)
    assert not any(pair.non_owner(each).runtime.sync_supervisor.of(each) for each in (1, 2))

    sends = [
        world.fire(pair.at(each, url), signal_id=f"n{n}", quantity="0.001")
        for n in range(5)
        for each in pair.services * 2
    ]
    statuses = [response.json()["status"] for response in await asyncio.gather(*sends)]
    assert statuses.count("accepted") == 5
    await until(lambda: count_told(user, "Filled") >= 10)
    await world.settle()
    assert ([len(each.orders) for each in accounts], count_told(user, "Filled")) == ([5, 5], 10)
    assert (await user.ask("/status")).text.count("Read ") == 2
    assert count_told(user, "Another program") == 0


async def test_callback_to_any_replica_reaches_the_accounts_owner(idle_world, user, pair):
    await pair.start(replace(NO_POLLS, lease_seconds=4))
    bitdax = await idle_world.link("bitdax")
    bitdax.account.callback_url = pair.at(pair.non_owner(1), bitdax.account.callback_url)
    await trade(user, "/buy BTCUSDT 0.01 @ 50000")
    await user.expect("Placed")
    await asyncio.sleep(0.3)
    bitdax.sim.fill(bitdax.orders[0])
    await user.expect("Filled")


async def test_chat_on_one_replica_operates_the_accounts_of_the_other(idle_world, user, pair):
    await pair.start()
    coindcx = await idle_world.link("coindcx")
    await user.ask("/connect paper spare")
    await user.ask("/connect paper play")
    # The leader owns the even shards, and so answers the chat for accounts 1 and 3 without owning them.
    assert pair.owner(0) is pair.non_owner(1) is pair.non_owner(3)
    coindcx.open_elsewhere(leverage=2)
    assert "p1" in (await user.ask("/positions on main")).text
    for line in ("/buy ETHUSDT 1 on play", "/sell ETHUSDT all on play"):
        await trade(user, line)
        await user.expect("Filled", "1 ETH")

    coindcx.sim.stream.silent = True
    coindcx.sim.fail("place", Fault.HANG_AFTER)
    coindcx.sim.place_elsewhere(coindcx.account, "ETHUSDT", "buy", "0.1", 2000)
    await trade(user, "/buy BTCUSDT 0.01 @ 50000 on main")
    await until(lambda: len(coindcx.orders) == 2)
    await user.ask("/orders on main")
    coindcx.sim.heal()
    await trade(user, "/panic")
    await user.expect("Panic: all clear", "main (CoinDCX): 1 position closed")
    assert idle_world.query("select count(*) from orders where base = 'BTC' and market_kind = 'spot'") == [(1,)]


async def test_replica_that_stops_hands_over_its_accounts_stops_and_chat(idle_world, user, pair):
    world = idle_world
    await pair.start()
    for name in ("one", "two"):
        linked = await world.link("bitdax", name, callbacks=False)
        await trade(user, f"/buy BTCUSDT 0.01 sl 58000 on {name}")
        await user.expect("Held by me", name)
    await world.stop()
    linked.sim.set_price("BTCUSDT", 57000)
    await until(lambda: count_told(user, "Stop-loss hit") == 2)
    assert "I hold no stops" in (await user.ask("/stops")).text


async def test_replica_that_joins_does_not_take_a_slow_command_for_an_interrupted_one(idle_world, user, pair):
    world = idle_world
    await world.start(replace(FAST_TIMINGS, request_timeout_seconds=60))
    coindcx = await world.link("coindcx")
    coindcx.sim.fail("balances", Fault.HANG_BEFORE, times=None)
    user.say("/buy BTCUSDT 50%")
    await until(lambda: world.query("select command from unanswered_updates") == [("buy",)])
    await pair.join()
    coindcx.sim.heal()
    await user.expect("Buy", "BTC")
    await world.settle()
    assert count_told(user, "I was interrupted") == 0


async def test_replica_that_lost_its_lease_can_write_nothing_as_the_owner(idle_world, user, pair):
    world = idle_world
    await pair.start()
    coindcx = await world.link("coindcx")
    owner = pair.owner(1)
    context = owner.runtime.context
    coindcx.sim.stream.silent = True
    coindcx.sim.fail("place", Fault.HANG_AFTER)
    url = await world.hook()
    await world.fire(url)
    await until(lambda: coindcx.orders)
    with context.shards.acting_for(user.id):
        with world.database.away():
            await until(lambda: not context.shards.holds_lease)
            assert (await world.http.get(pair.at(owner, f"{world.url}/readyz"))).status_code == 503
        await until(lambda: world.query("select state from orders") == [("filled",)], "the new owner to find it")
        with pytest.raises(DatabaseUnavailable, match="lost its accounts"):
            await context.db.write(db_metadata.put, "late", "write")
    coindcx.sim.heal()
    await user.expect("Filled")
    assert (coindcx.sim.count("place"), world.query("select count(*) from orders")) == (1, [(1,)])
