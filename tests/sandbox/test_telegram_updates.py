"""How updates reach a bot, by long polling and by webhook."""

import asyncio
import time

import pytest
from aiogram import exceptions as errors
from aiohttp import web

from botsvc.sandbox.loopback import serve_on_loopback
from botsvc.sandbox.telegram import TelegramFault


async def held_poll(telegram, bot):
    poll = asyncio.create_task(bot.get_updates(timeout=5))
    for _ in range(500):
        if telegram.count("getUpdates"):
            break
        await asyncio.sleep(0.01)
    await bot.get_me()  # By the end of a round trip, the poll's body has been read too.
    assert not poll.done()
    return poll


async def test_held_poll_returns_a_command_as_soon_as_it_is_sent(telegram, bot):
    poll = await held_poll(telegram, bot)
    telegram.user(7, "Asha", "asha").say("/buy@sandbox_bot 1 BTC", age_seconds=600)
    (message,) = [update.message for update in await poll]
    assert (message.from_user.username, message.chat.type) == ("asha", "private")
    assert [(entity.type, entity.extract_from(message.text)) for entity in message.entities] == [
        ("bot_command", "/buy@sandbox_bot")
    ]
    assert time.time() - message.date.timestamp() == pytest.approx(600, abs=10)


async def test_update_is_repeated_until_an_offset_confirms_it(telegram, bot):
    telegram.user(7).say("Hi")
    (update,) = await bot.get_updates()
    assert [again.update_id for again in await bot.get_updates()] == [update.update_id]
    assert await bot.get_updates(offset=update.update_id + 1) == []
    assert await bot.get_updates() == []


async def test_edits_forged_taps_and_blocks_are_updates_of_their_own_kind(telegram, bot):
    user = telegram.user(7)
    user.edit(user.say("/buy 1"), "/buy 2")
    user.tap_data("forged")
    user.block()
    said, edited, tapped, blocked = await bot.get_updates()
    assert (said.message.text, edited.edited_message.text) == ("/buy 1", "/buy 2")
    assert (tapped.callback_query.data, tapped.callback_query.message.chat.id) == ("forged", 7)
    assert blocked.my_chat_member.new_chat_member.status == "kicked"


async def test_group_is_a_chat_of_its_own(telegram, bot):
    user = telegram.user(7)
    user.say("/balance", group=True)
    (update,) = await bot.get_updates()
    await bot.send_message(update.message.chat.id, "Not here")
    assert update.message.chat.type == "group"
    assert ([message.text for message in user.group_messages], user.messages) == (["/balance", "Not here"], [])


async def test_kinds_that_the_bot_did_not_ask_for_are_left_out(telegram, bot):
    await bot.get_updates(allowed_updates=["message"])
    user = telegram.user(7)
    user.edit(user.say("One"), "Two")
    assert [update.event_type for update in await bot.get_updates()] == ["message"]


async def test_redelivered_update_comes_exactly_once_more_despite_the_offset(telegram, bot):
    user = telegram.user(7)
    first = user.say("One")
    user.say("Two")
    telegram.redeliver(first.update)
    seen, offset = [], None
    while updates := await bot.get_updates(offset=offset):
        seen += updates
        offset = updates[-1].update_id + 1
    assert [update.message.text for update in seen] == ["One", "Two", "One"]
    assert seen[0].update_id == seen[2].update_id


async def test_second_poller_ends_the_first_with_a_conflict(telegram, bot):
    first = await held_poll(telegram, bot)
    assert await bot.get_updates() == []
    with pytest.raises(errors.TelegramConflictError):
        await first


async def test_outage_holds_updates_back_even_from_a_poll_already_open(telegram, bot):
    poll = await held_poll(telegram, bot)
    telegram.fail("*", TelegramFault.SERVER_ERROR, times=None)
    telegram.user(7).say("Hi")
    assert await poll == []
    telegram.heal()
    assert len(await bot.get_updates()) == 1


async def test_webhook_gets_updates_in_order_with_the_secret_until_it_accepts_them(telegram, bot):
    posts, statuses = asyncio.Queue(), [500, 307]

    async def receive(request):
        text = (await request.json())["message"]["text"]
        posts.put_nowait((request.path, request.headers["X-Telegram-Bot-Api-Secret-Token"], text))
        return web.Response(status=statuses.pop(0) if statuses else 200, headers={"Location": "/moved"})

    app = web.Application()
    app.router.add_post("/{path}", receive)
    async with serve_on_loopback(app) as url, asyncio.timeout(5):
        first = telegram.user(7).say("One")
        await bot.set_webhook(f"{url}/hook", secret_token="s3cret")
        telegram.user(7).say("Two")
        telegram.redeliver(first.update)
        expected = [("/hook", "s3cret", text) for text in ("One", "One", "One", "Two", "One")]
        assert [await posts.get() for _ in expected] == expected
        assert (telegram.webhook_url, telegram.webhook_secret) == (f"{url}/hook", "s3cret")
        with pytest.raises(errors.TelegramConflictError):
            await bot.get_updates()
        await bot.delete_webhook(drop_pending_updates=True)
        assert await bot.get_updates() == []


async def test_webhook_needs_a_loopback_url_and_a_well_formed_secret(telegram, bot):
    # No update is queued, so nothing would be posted even if one of these were accepted.
    for url in ("https://bot.invalid/hook", "http://127.0.0.1@bot.invalid/", "http://127.0.0.1.invalid/", "hook"):
        with pytest.raises(errors.TelegramBadRequest, match="loopback"):
            await bot.set_webhook(url)
    with pytest.raises(errors.TelegramBadRequest, match="secret token"):
        await bot.set_webhook(telegram.settings["TELEGRAM_API_URL"], secret_token="no spaces")
    assert telegram.webhook_url is None
