"""Failures in the part of a start in which alerts and stops already work, and the chat is still loading."""

# ruff: noqa: F811

import asyncio

import pytest

from botsvc.errors import DatabaseUnavailable, StartupError
from botsvc.services.notifications.outbox import Outbox
from handlers import app
from tests.e2e.health_helpers import WATCHFUL, away, hold_stop
from tests.e2e.test_downtime import WAS_DOWN, stay_down
from tests.e2e.test_http_server import chat_import, restart_up_to_the_chat  # noqa: F401
from tests.world import count_told, until


@pytest.mark.slow
@pytest.mark.parametrize("database_kind", ["postgres"])
async def test_database_that_goes_away_while_the_chat_is_loading_ends_no_start(idle_world, user, chat_import):
    world = idle_world
    await world.start(WATCHFUL)
    linked = await hold_stop(world, user)
    starting = await restart_up_to_the_chat(world, chat_import)
    with away(world):
        chat_import.set()
        await starting
        await user.expect("The bot cannot trade")
    linked.sim.set_price("BTCUSDT", 54000)
    await user.expect("sold 0.01 BTC")


async def test_fill_from_before_the_chat_is_delivered_after_a_failed_read_of_the_outbox(
    world, user, coindcx, chat_import, monkeypatch
):
    url, waiting_users, failures = await world.hook(), Outbox.waiting_users, [DatabaseUnavailable("away")] * 3

    async def fail_at_first(outbox):
        if failures:
            raise failures.pop()
        return await waiting_users(outbox)

    starting = await restart_up_to_the_chat(world, chat_import)
    await world.fire(url)
    await until(lambda: world.query("select 1 from orders where state = 'filled'"))
    monkeypatch.setattr(Outbox, "waiting_users", fail_at_first)
    chat_import.set()
    await starting
    await user.expect("Filled: bought 0.01")


async def test_starts_that_keep_failing_count_as_time_down(world, user):
    await hold_stop(world, user)
    token = world.telegram.token
    # Two minutes apart, which is less than a gap that is reported.
    for minutes in (2, 4):
        await stay_down(world, minutes / 60)
        with pytest.raises(StartupError, match="Telegram refuses"):
            await world.start(TELEGRAM_TOKEN=token[:-4] + "gone")
    await stay_down(world, 6 / 60)
    await world.start(TELEGRAM_TOKEN=token)
    await user.expect(f"{WAS_DOWN} for 6 minutes", "55,000")
    await world.settle()
    assert count_told(user, WAS_DOWN) == 1


async def test_start_with_a_revoked_token_takes_no_alert(world, coindcx, monkeypatch):
    # Longer than a busy machine needs for the answer.
    monkeypatch.setattr(app, "_TOKEN_WAIT_SECONDS", 60)
    await world.stop()
    with pytest.raises(StartupError, match="Telegram refuses"):
        await world.start(TELEGRAM_TOKEN="1:revoked")
    assert world.log.getvalue().count("listening") == 1


async def test_telegram_that_is_slow_to_refuse_holds_up_no_alert_and_still_fails_the_start(world, coindcx, monkeypatch):
    url, may_answer, check = await world.hook(), asyncio.Event(), app.check_bot_token

    async def check_slowly(settings):
        await may_answer.wait()
        await check(settings)

    monkeypatch.setattr(app, "check_bot_token", check_slowly)
    monkeypatch.setattr(app, "_TOKEN_WAIT_SECONDS", 0.01)
    starting = asyncio.create_task(world.start(TELEGRAM_TOKEN="1:revoked"))
    await until(lambda: world.log.getvalue().count("listening") == 2)
    assert (await world.fire(url)).status_code == 200
    may_answer.set()
    with pytest.raises(StartupError, match="Telegram refuses"):
        await starting
