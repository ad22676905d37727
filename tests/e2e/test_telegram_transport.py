import asyncio

import pytest

from botsvc.errors import StartupError
from botsvc.sandbox.exchanges import Fault
from botsvc.sandbox.telegram import TelegramFault
from handlers.telegram import update_receiver
from tests.world import count_told, trade, until


@pytest.fixture
async def webhook_world(world):
    await world.start(TELEGRAM_MODE="webhook", PUBLIC_URL=world.url)
    await until(lambda: world.telegram.webhook_url)
    world.secrets.add(world.telegram.webhook_secret)
    return world


async def test_webhook_mode_trades_and_going_back_to_polling_works(webhook_world, user):
    world = webhook_world
    assert world.telegram.webhook_url == f"{world.url}/hooks/telegram"
    polls = world.telegram.count("getUpdates")
    await world.link("coindcx")
    await trade(user, "/buy BTCUSDT 0.01")
    await user.expect("Filled")
    assert world.telegram.count("getUpdates") == polls

    await world.start(TELEGRAM_MODE="polling")
    assert "Trading is on" in (await user.ask("/status")).text
    assert (await world.http.post(f"{world.url}/hooks/telegram", json={})).status_code == 404


async def test_webhook_takes_nothing_without_its_secret(webhook_world, user):
    world = webhook_world
    pause = user.say("/pause")
    await user.expect("Paused")
    await user.ask("/resume")
    forged, url = pause.update | {"update_id": 5}, f"{world.url}/hooks/telegram"
    for headers in ({}, {"X-Telegram-Bot-Api-Secret-Token": "guess"}):
        assert (await world.http.post(url, json=forged, headers=headers)).status_code == 401
    secret = {"X-Telegram-Bot-Api-Secret-Token": world.telegram.webhook_secret}
    assert (await world.http.post(url, json={"update_id": "?"}, headers=secret)).status_code == 200
    assert (await world.http.post(url, content="{", headers=secret)).status_code == 400
    assert "Trading is on" in (await user.ask("/status")).text


async def test_webhook_mode_needs_https(idle_world):
    with pytest.raises(StartupError, match="needs a BOTSVC_PUBLIC_URL that starts with https"):
        await idle_world.start(TELEGRAM_MODE="webhook", PUBLIC_URL="http://bot.example.com")


async def test_update_that_cannot_be_read_does_not_jam_the_rest(world, user):
    world.telegram.redeliver({"update_id": 1, "message": {"text": 5}})
    assert "Commands" in (await user.ask("/help")).text


async def test_telegram_keeps_a_polled_update_until_it_is_stored(world, user, monkeypatch):
    monkeypatch.setattr(update_receiver, "MAX_ACK_DELAY_SECONDS", 60)
    await user.ask("/start")
    await until(lambda: not world.query("select 1 from unanswered_updates"))
    with world.database.locked():
        user.say("/pause")
        await asyncio.sleep(0.3)
        assert world.telegram.unconfirmed
    await user.expect("Paused")
    await until(lambda: not world.telegram.unconfirmed)


async def test_alerts_trade_while_telegram_is_down_even_from_the_start(world, user, coindcx):
    url = await world.hook()
    await world.stop()
    world.telegram.fail("*", TelegramFault.SERVER_ERROR, times=None)
    await world.start()
    await world.fire(url)
    await until(lambda: world.query("select 1 from orders where state = 'filled'"))
    await world.stop()
    world.telegram.heal()
    await world.start()
    await user.expect("Filled: bought 0.01 BTC")


async def test_burst_behind_a_429_is_merged_with_the_urgent_first_and_none_lost(world, user, coindcx):
    url = await world.hook("trend", "sells any")
    world.telegram.fail("sendMessage", TelegramFault.RATE_LIMIT, times=None, seconds=1)
    before = len(user.received)
    for number in range(40):
        coindcx.sim.place_elsewhere(coindcx.account, "BTCUSDT", "buy", f"0.00{number + 100}")
    await until(lambda: world.query("select count(*) from fills") == [(40,)])
    await world.fire(url, action="sell", quantity="5")
    await until(lambda: world.query("select 1 from orders where state = 'rejected'"))
    assert world.telegram.count("sendMessage") < 20
    world.telegram.heal()
    await world.settle()
    assert count_told(user, "Filled") == 40
    assert user.received[before].text.startswith("⛔ Rejected: sell 5 BTC")
    assert len(user.received) - before <= 3


async def test_blocked_bot_keeps_the_messages_until_it_is_unblocked(world, user, coindcx):
    user.chat.blocked = True
    coindcx.sim.place_elsewhere(coindcx.account, "BTCUSDT", "buy", "0.01")
    await until(lambda: world.query("select 1 from users where unreachable"))
    attempts = world.telegram.count("sendMessage")
    coindcx.sim.place_elsewhere(coindcx.account, "BTCUSDT", "buy", "0.02")
    await until(lambda: world.query("select count(*) from fills") == [(2,)])
    assert world.telegram.count("sendMessage") == attempts
    user.unblock()
    await user.expect("bought 0.01 BTC", "bought 0.02 BTC")


async def test_refused_markup_is_sent_as_plain_text(world, user, coindcx):
    world.telegram.fail("sendMessage", TelegramFault.BAD_MARKUP, times=None)
    await world.fire(await world.hook(), note="a < b")
    assert "<b>" not in (await user.expect("Filled: bought 0.01 BTC", "a < b")).text


async def test_unreadable_notification_is_reported_and_blocks_nothing(world, user, coindcx):
    world.query(
        "insert into outbox (user_id, kind, payload, urgency, times, not_before) values (?, 'Gone', '{}', 10, 1, 0)",
        user.id,
    )
    coindcx.sim.place_elsewhere(coindcx.account, "BTCUSDT", "buy", "0.01")
    await world.settle(coindcx)
    assert [count_told(user, "could not read it back"), count_told(user, "Filled")] == [1, 1]


async def test_second_poller_is_backed_off_from_and_reported_to_the_admin_once(world, user):
    world.errors_expected = True
    await user.ask("/start")
    polls = world.telegram.count("getUpdates")
    world.telegram.fail("getUpdates", TelegramFault.CONFLICT, times=3)
    await until(lambda: world.telegram.count("getUpdates") > polls + 3)
    await user.ask("/help")
    assert count_told(user, "Another program is using this bot's token") == 1
    assert "Another program is taking this bot's updates" in world.log.getvalue()


async def test_one_conflict_alone_notifies_nobody(world, user):
    await user.ask("/start")
    polls = world.telegram.count("getUpdates")
    world.telegram.fail("getUpdates", TelegramFault.CONFLICT)
    await user.ask("/help")
    await until(lambda: world.telegram.count("getUpdates") > polls + 1)
    await user.ask("/help")
    assert count_told(user, "Another program") == 0


async def test_reply_is_tried_again_after_a_dropped_connection(world, user, coindcx):
    coindcx.sim.fail("balances", Fault.RATE_LIMIT)
    world.telegram.fail("sendMessage", TelegramFault.DROP, times=2)
    assert "USDT 10,000" in (await user.ask("/balance")).text
