"""Notifications that waited out a Telegram outage."""

from datetime import timedelta, timezone

import pytest

from botsvc.sandbox.telegram import TelegramFault
from tests.world import labels, until

HOURS_3 = 3 * 3600


async def warning_held_up(world, user, linked):
    position = linked.open_elsewhere()
    await user.expect("placed elsewhere")
    await world.settle(linked)
    world.telegram.fail("sendMessage", TelegramFault.SERVER_ERROR, times=None)
    linked.move_along(position, 92)
    await until(lambda: world.query("select 1 from outbox where kind = 'RiskWarning'"))
    return position


async def recover_telegram(world, seconds_later):
    world.clock_shift = seconds_later
    # A message that is already on its way was worded before this moment.
    await world.start()
    world.telegram.heal()


async def test_late_warning_gives_its_time_and_says_that_it_no_longer_holds(world, user, leveraged):
    await warning_held_up(world, user, leveraged)
    leveraged.sim.set_price("BTCUSDT", 62000)
    await until(lambda: not world.query("select 1 from alarms where step > 0"))
    await recover_telegram(world, HOURS_3 + 60)
    message = await user.expect("of the way", "UTC, 3 hours ago", "no longer holds: the risk has fallen")
    assert labels(message) == []
    assert "I repeat this" not in message.text


@pytest.mark.slow
async def test_late_warning_that_still_holds_keeps_its_buttons(world, user, leveraged):
    await warning_held_up(world, user, leveraged)
    await recover_telegram(world, 200)
    message = await user.expect("of the way", "3 minutes ago", "figures are from then")
    assert "no longer holds" not in message.text
    assert "Acknowledge" in labels(message)


@pytest.mark.slow
async def test_warning_about_a_position_that_is_gone_says_so(world, user, leveraged):
    position = await warning_held_up(world, user, leveraged)
    leveraged.move_along(position, 105)
    await until(lambda: not world.query("select 1 from positions where gone_at is null"))
    await recover_telegram(world, 0)
    assert "Delayed" not in (await user.expect("of the way", "the position is no longer open")).text


async def test_late_fill_gives_its_time_in_the_users_zone_and_a_prompt_one_does_not(world, user, coindcx):
    await user.ask("/zone UTC+5:30")
    url = await world.hook()
    await world.fire(url, signal_id="prompt")
    assert "Delayed" not in (await user.expect("Filled")).text
    await world.settle(coindcx)
    world.telegram.fail("sendMessage", TelegramFault.SERVER_ERROR, times=None)
    before = world.now()
    await world.fire(url, signal_id="late", quantity="0.005")
    await until(lambda: len(world.query("select 1 from orders where state = 'filled'")) == 2)
    times = [each.astimezone(timezone(timedelta(hours=5.5))) for each in (before, world.now())]
    await recover_telegram(world, HOURS_3 + 60)
    message = await user.expect("bought 0.005 BTC")
    assert any(f"this is from {each:%d %b %H:%M} UTC+05:30, 3 hours ago" in message.text for each in times)
