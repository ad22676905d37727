import asyncio
from dataclasses import replace

import pytest

from botsvc.domain.markets import MarketKind
from botsvc.exchanges.ports import Credentials
from botsvc.sandbox.exchanges import Fault
from tests.world import NO_POLLS, QUICK, count_told, trade, until


@pytest.fixture
async def unstreamed(world):
    """Only polls can find anything."""
    world.exchanges["coinstore"].stream.refusing = True
    return await world.link("coinstore")


async def streaming(world):
    sync, *_ = await until(lambda: world.service.runtime.sync_supervisor.of(1))
    await until(lambda: sync.stream.is_up, "the stream")


async def test_stream_alone_reports_each_fill_with_its_fee(idle_world, user):
    await idle_world.start(NO_POLLS)
    linked = await idle_world.link("coinstore")
    await streaming(idle_world)
    await trade(user, "/sell BTCUSDT 0.01 @ 70000")
    await user.expect("Placed")
    async with linked.sim.offline():
        linked.sim.fill(linked.orders[0], "0.004")
        await user.expect("Partly filled: sold 0.004 of 0.01 BTC")
        linked.sim.fill(linked.orders[0])
        await user.expect("Filled: sold 0.01 BTC at 70,000.00 USDT", "fee 0.70 USDT")


@pytest.mark.parametrize("line", ["/sell BTCUSDT 0.01", "/buy BTCUSDT 0.01 @ 61000"])
async def test_instant_fill_whose_reply_was_lost_joins_its_order(world, user, unstreamed, line):
    unstreamed.sim.fail("place", Fault.DROP_AFTER)
    await trade(user, line)
    await user.expect("Filled", "#1 ")
    await world.settle(unstreamed)
    assert (unstreamed.sim.count("place"), count_told(user, "Filled")) == (1, 1)
    assert world.query("select id, state from orders") == [(1, "filled")]


async def test_after_a_restart_the_unknown_order_is_distinguished_from_an_identical_manual_one(world, user, unstreamed):
    sim = unstreamed.sim
    sim.fail("place", Fault.DROP_AFTER)
    for operation in ("order", "list"):
        sim.fail(operation, Fault.ERROR_BEFORE, times=None)
    await trade(user, "/sell BTCUSDT 0.01 @ 70000")
    await user.expect("Unknown")
    await world.stop()
    [ours] = unstreamed.orders
    by_hand = sim.place_elsewhere(unstreamed.account, "BTCUSDT", "sell", "0.01", 70000)
    by_hand.created_at = int(by_hand.created_at)
    sim.fill(by_hand)
    sim.fill(ours, "0.004")
    sim.cancel_elsewhere(ours)
    sim.heal()
    await world.start()
    await world.settle(unstreamed)
    assert world.query("select exchange_id, origin, state, filled from orders order by id") == [
        (ours.id, "chat", "cancelled", "0.004"),
        (by_hand.id, "elsewhere", "filled", "0.01"),
    ]


async def test_dead_server_is_left_and_no_fill_is_lost_meanwhile(idle_world, user):
    await idle_world.start(replace(QUICK, request_timeout_seconds=1))
    stream = idle_world.exchanges["coinstore"].stream
    stream.use_dead_servers()
    linked = await idle_world.link("coinstore")
    linked.sim.place_elsewhere(linked.account, "ETHUSDT", "buy", "0.5")
    await user.expect("Filled: bought 0.5 ETH")
    await streaming(idle_world)
    assert stream.servers[0] not in stream.servers[1:]


async def test_flood_from_one_key_starves_no_other_user_and_earns_no_ban(idle_world, user):
    await idle_world.start(replace(QUICK, rate_window_share=0.05))
    sim = idle_world.exchanges["coinstore"]
    sim.stream.refusing = True
    sim.rate_limit_per_second, sim.limits.window_seconds, sim.limits.order_gap_seconds = 2, 0.5, 0.05
    guest = await idle_world.invite(77)
    greedy = (await idle_world.link("coinstore")).account
    await idle_world.link("coinstore", user=guest)
    exchange = idle_world.service.runtime.context.exchanges["coinstore"]
    session = exchange.sessions(Credentials(greedy.key, greedy.secret))[MarketKind.SPOT]
    flood = [asyncio.create_task(session.balances()) for _ in range(200)]
    await trade(guest, "/sell BTCUSDT 0.01")
    await guest.expect("Filled: sold 0.01 BTC")
    still_waiting = [task for task in flood if task.cancel()]
    await asyncio.gather(*flood, return_exceptions=True)
    await session.close()
    assert still_waiting and sim.rate_limited == 0
