"""What users and admins are told, without the outbox, while the database takes no writes."""

from contextlib import AsyncExitStack
from dataclasses import replace

import pytest

from botsvc.config import load_settings
from botsvc.sandbox.exchanges import Fault
from botsvc.sandbox.telegram import TelegramFault
from botsvc.services.base.shards import SHARD_COUNT
from botsvc.services.maintenance.outages import OutageNotices
from handlers.app import running
from tests.e2e.health_helpers import METRICS_TOKEN, WATCHFUL, away, count_calls, hold_stop, metrics, more, read_only
from tests.world import count_told, trade, until

CANNOT_TRADE, OVER = "The bot cannot trade", "database works again"
each_outage = pytest.mark.parametrize(("database_kind", "outage"), [("sqlite", read_only), ("postgres", away)])


@pytest.fixture
def checks(monkeypatch):
    return count_calls(monkeypatch, OutageNotices, "check")


@pytest.fixture
async def world(idle_world, checks):
    await idle_world.start(replace(WATCHFUL, lease_seconds=4), METRICS_TOKEN=METRICS_TOKEN)
    # Telegram lets a bot write only to someone who has written to it.
    await idle_world.admin.ask("/status")
    return idle_world


async def known_at_risk(service, *users):
    await until(lambda: service.runtime.health.recipients.at_risk == {each.id for each in users}, "the list of users")


async def test_admins_and_users_at_risk_are_told_once_and_again_when_it_is_over(world, user, checks):
    stopped, leveraged, idle = [await world.invite(number) for number in (71, 72, 73)]
    await hold_stop(world, stopped)
    (await world.link("cobidex", user=leveraged)).open_elsewhere()
    await world.link("bitdax", user=idle)
    await known_at_risk(world.service, stopped, leveraged)
    assert (await metrics(world))["database_writable"] == 1
    with read_only(world):
        assert "Run botsvc doctor" in (await user.expect(CANNOT_TRADE, "The cause:", "read")).text
        for each in (stopped, leveraged):
            assert "The cause" not in (await each.expect(CANNOT_TRADE, "Watch your positions")).text
        gauges = await metrics(world)
        assert (gauges["database_writable"], gauges["database_up"]) == (0, 1)
        await more(checks)
    for each in (user, stopped, leveraged):
        await each.expect(OVER)
    await more(checks)
    told = [(count_told(each, CANNOT_TRADE), count_told(each, OVER)) for each in (user, stopped, leveraged, idle)]
    assert told == [(1, 1), (1, 1), (1, 1), (0, 0)]


async def test_user_whose_exit_is_under_way_is_at_risk(world):
    guest = await world.invite(71)
    linked = await world.link("coindcx", user=guest)
    url = await world.hook(user=guest)
    await world.fire(url)
    await guest.expect("Filled")
    linked.sim.fail("place", Fault.RATE_LIMIT, times=None)
    await world.fire(url, action="close", quantity="")
    await known_at_risk(world.service, guest)


async def test_brief_failure_is_not_announced(idle_world, user, checks):
    await idle_world.start(replace(WATCHFUL, outage_seconds=600))
    await user.ask("/status")
    with read_only(idle_world):
        await more(checks)
    await more(checks)
    await idle_world.stop()
    assert count_told(user, "database") == 0


@each_outage
async def test_stop_reached_in_an_outage_is_told_at_once_and_fires_after_it(world, user, outage):
    linked = await hold_stop(world, user)
    with outage(world):
        linked.sim.set_price("BTCUSDT", 54000)
        await user.expect(CANNOT_TRADE)
        await user.expect("stop-loss at 55,000", "was reached at", "cannot fire")
        assert len(linked.orders) == 1
    await user.expect(OVER)
    await until(lambda: [order.side for order in linked.orders if order.filled] == ["buy", "sell"])
    await world.settle()
    await until(lambda: not world.service.runtime.health._outages._missed)
    assert (count_told(user, "cannot fire, because"), count_told(user, "NOT fired")) == (1, 0)


@each_outage
async def test_stop_whose_price_came_back_is_told_as_not_fired_and_still_works(world, user, outage):
    linked = await hold_stop(world, user)
    with outage(world):
        linked.sim.set_price("BTCUSDT", 54000)
        await user.expect("was reached at", "cannot fire")
        linked.sim.set_price("BTCUSDT", 60000)
        missed = world.service.runtime.health._outages._missed
        feed = world.service.runtime.guard._feeds.of(world.service.runtime.context.exchanges["coindcx"].venues["spot"])
        pair = next(iter(missed.values())).missed.stop.position.pair
        await until(lambda: feed.usable([pair]).get(pair, 0) > 59000, "the new price")
    await user.expect("stop-loss at 55,000", "It has NOT fired", "still set")
    assert len(linked.orders) == 1
    linked.sim.set_price("BTCUSDT", 54000)
    await until(lambda: len(linked.orders) == 2)


async def test_message_is_retried_until_telegram_takes_it_and_a_blocked_user_holds_up_nobody(world, user):
    guest = await world.invite(71)
    await hold_stop(world, guest)
    await known_at_risk(world.service, guest)
    for fault in (TelegramFault.DROP, TelegramFault.SERVER_ERROR, TelegramFault.BAD_REQUEST):
        world.telegram.fail("sendMessage", fault, times=2)
    with read_only(world):
        guest.block()
        await user.expect(CANNOT_TRADE)
        await until(lambda: "a direct message was dropped" in world.log.getvalue())
    assert "direct message not delivered yet" in world.log.getvalue()
    assert count_told(user, CANNOT_TRADE) == 1


async def test_stop_during_an_outage_is_told_too(world, user):
    with read_only(world):
        await user.expect(CANNOT_TRADE)
        await world.stop()
    assert count_told(user, "shutting down, and its database still takes no writes") == 1


@pytest.mark.slow
@pytest.mark.parametrize("database_kind", ["postgres"])
async def test_with_two_replicas_each_user_is_told_once(world, user, checks):
    settings = load_settings(world.environment | {"BOTSVC_PORT": "0"})
    async with AsyncExitStack() as stack:
        second = await stack.enter_async_context(running(settings, world.now, replace(WATCHFUL, lease_seconds=4)))
        await until(lambda: len(second.runtime.context.shards.owned.numbers) == SHARD_COUNT // 2, "an even split")
        # The admin's id is odd, so each replica has one of the two.
        guest = await world.invite(78)
        await world.link("coindcx", user=guest)
        await trade(guest, "/buy BTCUSDT 0.01 sl 55000")
        await until(lambda: any(each.runtime.health.recipients.at_risk for each in (world.service, second)))
        with world.database.away():
            for each in (user, guest):
                await each.expect(CANNOT_TRADE, "another replica")
            await more(checks, 20)
        for each in (user, guest):
            await each.expect(OVER)
    assert [(count_told(each, CANNOT_TRADE), count_told(each, OVER)) for each in (user, guest)] == [(1, 1), (1, 1)]
