"""What users with stops watched by the bot are told when the service stops, and when it starts again."""

import asyncio
from contextlib import AsyncExitStack
from dataclasses import replace
from decimal import Decimal

import pytest

from botsvc.config import load_settings
from botsvc.sandbox.exchanges import Fault
from botsvc.sandbox.exchanges.coinstore.periods import ZONE_SECONDS
from botsvc.sandbox.exchanges.history import History
from botsvc.sandbox.telegram import TelegramFault
from botsvc.services.base.shards import SHARD_COUNT
from handlers.app import running
from tests.world import QUICK, count_told, trade, until

HOUR = 3600
STOPPING, WAS_DOWN = "The bot is shutting down", "The bot was down"
on_postgres = pytest.mark.parametrize("database_kind", ["postgres"])


async def with_stop(world, user, exchange="coindcx", line="/buy BTCUSDT 0.01 sl 55000 tp 70000"):
    linked = await world.link(exchange, user=user)
    await trade(user, line)
    await user.expect("🛡")
    await world.settle()
    return linked


async def stay_down(world, hours):
    await world.stop()
    world.clock_shift = hours * HOUR
    for sim in world.exchanges.values():
        sim.clock_offset_seconds = hours * HOUR


def add_dip(monkeypatch, at, low):
    """Make every candle that contains the time `at` reach down to `low`."""
    plain = History.candles

    def candles(self, market, interval, *arguments, **options):
        return [
            each._replace(low=Decimal(low)) if each.start <= at < each.start + interval else each
            for each in plain(self, market, interval, *arguments, **options)
        ]

    monkeypatch.setattr(History, "candles", candles)


async def test_planned_stop_warns_only_users_with_watched_stops_and_a_quick_restart_adds_nothing(world, user):
    guest = await world.invite(77)
    await world.link("coindcx", user=guest)
    linked = await with_stop(world, user)
    await world.stop()
    assert count_told(user, STOPPING, "watched by the bot", "stop-loss at 55,000", "take-profit at 70,000") == 1
    await world.start()
    await world.settle(linked)
    assert (count_told(user, WAS_DOWN), count_told(guest, "The bot")) == (0, 0)


@pytest.mark.parametrize(
    ("exchange", "command"),
    [("coindcx", "buy"), ("cobidex", "buy"), ("coinstore", "buy"), ("cobidex", "long")],
)
async def test_start_after_a_gap_says_how_long_and_what_was_crossed_and_trades_nothing(
    world, user, monkeypatch, exchange, command
):
    linked = await with_stop(world, user, exchange, f"/{command} BTCUSDT 0.01 sl 55000 tp 70000")
    # Coinstore's simulator generates its history in the exchange's own time zone.
    add_dip(monkeypatch, world.now().timestamp() + 2 * HOUR + ZONE_SECONDS * (exchange == "coinstore"), 54000)
    await stay_down(world, 6)
    await world.start()
    await user.expect(
        f"{WAS_DOWN} for 6 hours", "55,000: crossed at about", "a low of 54,000", "take-profit at 70,000: not crossed"
    )
    await world.settle(linked)
    await world.start()
    await world.settle(linked)
    assert count_told(user, WAS_DOWN) == 1
    assert len(world.query("select id from orders")) == 1


async def test_user_with_only_a_leveraged_position_is_warned_and_told_and_an_admin_is_told(world, user):
    leveraged, idle = await world.invite(77), await world.invite(78)
    await world.link("bitdax", user=idle)
    (await world.link("cobidex", user=leveraged)).open_elsewhere()
    await until(lambda: world.query("select 1 from positions"))
    await stay_down(world, 3)
    await leveraged.expect(STOPPING, "no liquidation warning")
    await world.start()
    for each in (leveraged, user):
        await each.expect(f"{WAS_DOWN} for 3 hours", "took no alert")
    await world.settle()
    assert (count_told(user, STOPPING), count_told(idle, "The bot")) == (0, 0)


async def test_dip_from_before_the_gap_is_not_a_crossing(world, user, monkeypatch):
    await with_stop(world, user)
    add_dip(monkeypatch, world.now().timestamp() - 400, 54000)
    await stay_down(world, 2)
    await world.start()
    await user.expect(WAS_DOWN, "55,000: not crossed")


async def test_stop_that_fires_at_the_start_is_still_reported(world, user):
    linked = await with_stop(world, user)
    await stay_down(world, 2)
    linked.sim.set_price("BTCUSDT", 54000)
    await world.start()
    await until(lambda: count_told(user, WAS_DOWN, "55,000: crossed") and len(linked.orders) == 2)


async def test_exchange_without_candles_is_not_said_to_be_uncrossed(world, user):
    await with_stop(world, user, "bitdax")
    await stay_down(world, 2)
    await world.start()
    await user.expect(f"{WAS_DOWN} for 2 hours", "55,000: no price history")


async def test_slow_candles_delay_no_start_and_an_interrupted_report_is_made_by_the_next(world, user):
    linked = await with_stop(world, user)
    await stay_down(world, 2)
    linked.sim.fail("candles", Fault.HANG_BEFORE, times=None, seconds=60)
    await world.start()
    await until(lambda: linked.sim.count("candles"))
    assert (await world.http.get(f"{world.url}/readyz")).status_code == 200
    await world.stop()
    assert count_told(user, WAS_DOWN) == 0
    linked.sim.heal()
    await world.start()
    await user.expect(f"{WAS_DOWN} for 2 hours")


async def test_warning_that_could_not_be_sent_is_dropped_once_the_service_is_back(world, user):
    linked = await with_stop(world, user)
    world.telegram.fail("sendMessage", TelegramFault.SERVER_ERROR, times=None)
    await world.stop()
    world.telegram.heal()
    await world.start()
    await world.settle(linked)
    assert count_told(user, STOPPING) == 0


async def second_replica(world, stack):
    timings = replace(QUICK, lease_seconds=4)
    await world.start(timings)
    settings = load_settings(world.environment | {"BOTSVC_PORT": "0"})
    second = await stack.enter_async_context(running(settings, world.now, timings))
    await until(lambda: len(second.runtime.context.shards.owned.numbers) == SHARD_COUNT // 2, "an even split")


@on_postgres
async def test_only_the_last_replica_to_stop_warns(idle_world, user):
    async with AsyncExitStack() as stack:
        await second_replica(idle_world, stack)
        await with_stop(idle_world, user)
        await idle_world.stop()
        assert idle_world.query("select 1 from outbox where kind = 'ServiceStopping'") == []
    assert count_told(user, STOPPING) == 1


@on_postgres
async def test_replicas_that_stop_together_warn_the_users_of_both_once(idle_world, user):
    async with AsyncExitStack() as stack:
        await second_replica(idle_world, stack)
        # One id is odd and the other even, so each replica has one of them.
        guest = await idle_world.invite(78)
        for each in (user, guest):
            await with_stop(idle_world, each)
        await asyncio.gather(idle_world.stop(), stack.aclose())
    assert (count_told(user, STOPPING), count_told(guest, STOPPING)) == (1, 1)
