"""What the simulated Telegram accepts from a bot and what it refuses, seen through a real aiogram client."""

import asyncio

import aiohttp
import pytest
from aiogram import Bot
from aiogram import exceptions as errors
from aiogram.types import (
    BotCommand,
    BotCommandScopeAllPrivateChats,
    BotCommandScopeChat,
    InlineKeyboardButton,
    InlineKeyboardMarkup,
)

from botsvc.sandbox.telegram import TelegramFault


def keyboard(**data_by_label):
    row = [InlineKeyboardButton(text=label, callback_data=data) for label, data in data_by_label.items()]
    return InlineKeyboardMarkup(inline_keyboard=[row])


async def test_only_the_right_token_is_served(telegram, bot):
    assert (await bot.get_me()).username == "sandbox_bot"
    with pytest.raises(errors.TelegramUnauthorizedError):
        await Bot("1:wrong", session=bot.session).get_me()
    assert telegram.count("getMe") == 1


async def test_form_multipart_and_json_bodies_are_read_alike(telegram, user):
    url = f"{telegram.settings['TELEGRAM_API_URL']}/bot{telegram.token}/sendMessage"
    multipart = aiohttp.FormData({"chat_id": str(user.id), "text": "multipart"}, default_to_multipart=True)
    async with aiohttp.ClientSession() as http:
        await http.post(url, data={"chat_id": str(user.id), "text": "form"})
        await http.post(url, data=multipart)
        await http.post(url, json={"chat_id": user.id, "text": "json", "disable_notification": True})
        assert (await http.post(url, json=["not an object"])).status == 400
    assert [(sent.text, sent.silent) for sent in user.received] == [
        ("form", False),
        ("multipart", False),
        ("json", True),
    ]


async def test_html_becomes_plain_text_and_utf16_entities(bot, user):
    html = ' 🚀 <b>P&L <i>1 &lt; 2</i></b> <a href="https://example.com/?a=1&amp;b=2">chart</a> &#39;&nbsp;\n'
    sent = await bot.send_message(user.id, html, parse_mode="HTML")
    assert (user.received[0].text, user.received[0].html) == ("🚀 P&L 1 < 2 chart '&nbsp;", html)
    assert [(entity.type, entity.extract_from(sent.text), entity.url) for entity in sent.entities] == [
        ("bold", "P&L 1 < 2", None),
        ("italic", "1 < 2", None),
        ("text_link", "chart", "https://example.com/?a=1&b=2"),
    ]


async def test_markup_that_telegram_would_refuse_is_refused(telegram, bot, user):
    broken = ["1 < 2", "a<", "<br>", "<b>open", "shut</b>", "<b><i>x</b></i>", "<span>x</span>", '<a href="x>y</a>']
    for html in broken:
        with pytest.raises(errors.TelegramBadRequest, match="can't parse entities"):
            await bot.send_message(user.id, html, parse_mode="HTML")
    assert len(telegram.refused) == len(broken)
    assert (await bot.send_message(user.id, "1 < 2")).text == "1 < 2"


async def test_length_is_measured_after_parsing(bot, user):
    await bot.send_message(user.id, f"<b>{'&lt;' * 4096}</b>", parse_mode="HTML")
    with pytest.raises(errors.TelegramBadRequest, match="too long"):
        await bot.send_message(user.id, "x" * 4097)
    with pytest.raises(errors.TelegramBadRequest, match="empty"):
        await bot.send_message(user.id, "<b> </b>", parse_mode="HTML")


async def test_callback_data_holds_1_to_64_bytes(bot, user):
    await bot.send_message(user.id, "Sure?", reply_markup=keyboard(Yes="é" * 32))
    for data in ("", "é" * 33):
        with pytest.raises(errors.TelegramBadRequest, match="BUTTON_DATA_INVALID"):
            await bot.send_message(user.id, "Sure?", reply_markup=keyboard(Yes=data))


async def test_bot_cannot_write_first_or_while_blocked(telegram, bot, user):
    with pytest.raises(errors.TelegramBadRequest, match="chat not found"):
        await bot.send_message(telegram.user(8).id, "Hello")
    user.block()
    with pytest.raises(errors.TelegramForbiddenError):
        await bot.send_message(user.id, "Hello")
    user.unblock()
    assert await bot.send_chat_action(user.id, "typing")


async def test_edit_without_markup_removes_the_buttons_and_must_change_something(bot, user):
    sent = await bot.send_message(user.id, "Sure?", reply_markup=keyboard(Yes="y"))
    where = {"chat_id": user.id, "message_id": sent.message_id}
    await bot.edit_message_reply_markup(**where, reply_markup=keyboard(No="n"))
    (message,) = user.received
    assert (message.text, [(button.label, button.data) for button in message.buttons]) == ("Sure?", [("No", "n")])
    await bot.edit_message_text("Done", **where)
    assert (message.text, message.buttons, message.edited) == ("Done", [], True)
    with pytest.raises(errors.TelegramBadRequest, match="message is not modified"):
        await bot.edit_message_text("Done", **where)


async def test_users_message_can_be_deleted_once_in_private_and_within_48_hours(bot, user):
    key = user.say("my key")
    await bot.delete_message(user.id, key.id)
    assert key.deleted
    for message in (key, user.say("old", age_seconds=49 * 3600), user.say("public", group=True)):
        with pytest.raises(errors.TelegramBadRequest, match="delete"):
            await bot.delete_message(message.chat["id"], message.id)


async def test_tap_presses_the_newest_such_button_and_holds_the_answer(bot, user):
    await bot.send_message(user.id, "First", reply_markup=keyboard(Confirm="old"))
    await bot.send_message(user.id, "Second", reply_markup=keyboard(Confirm="new"))
    tap = user.tap("Conf")
    query = (await bot.get_updates())[-1].callback_query
    assert (query.data, query.message.text, tap.answered) == ("new", "Second", False)
    with pytest.raises(errors.TelegramBadRequest, match="MESSAGE_TOO_LONG"):
        await bot.answer_callback_query(query.id, "x" * 201)
    await bot.answer_callback_query(query.id, "Placed")
    assert (tap.answered, tap.answer) == (True, "Placed")
    assert user.tap("Conf", user.received[0]).update["callback_query"]["data"] == "old"
    with pytest.raises(LookupError):
        user.tap("Cancel")


async def test_menu_is_validated_and_shown_by_scope(telegram, bot, user):
    await bot.set_my_commands([BotCommand(command="help", description="Help")])
    await bot.set_my_commands([BotCommand(command="users", description="Users")], BotCommandScopeChat(chat_id=user.id))
    assert telegram.commands == ["help"]
    await bot.set_my_commands([BotCommand(command="buy", description="Buy")], BotCommandScopeAllPrivateChats())
    assert telegram.commands == ["buy"]
    for command in (BotCommand(command="Buy", description="Buy"), BotCommand(command="buy", description="")):
        with pytest.raises(errors.TelegramBadRequest, match="BOT_COMMAND"):
            await bot.set_my_commands([command])


async def test_busy_chat_is_rate_limited_and_others_are_not(telegram, bot, user):
    telegram.user(8).say("Hi")
    telegram.chat_limit = (1, 30.0)
    await bot.send_message(user.id, "One")
    with pytest.raises(errors.TelegramRetryAfter) as refusal:
        await bot.send_message(user.id, "Two")
    await bot.send_message(8, "One")
    assert 20 < refusal.value.retry_after <= 30
    assert (telegram.rate_limited, len(user.received)) == (1, 1)
    telegram.chat_limit = None
    await bot.send_message(user.id, "Two")


async def test_global_limit_spans_chats_and_passes_with_time(telegram, bot, user):
    telegram.user(8).say("Hi")
    telegram.global_limit = (1, 30.0)
    await bot.send_message(user.id, "One")
    with pytest.raises(errors.TelegramRetryAfter):
        await bot.send_message(8, "Two")
    telegram.global_limit = (1, 0.01)
    await asyncio.sleep(0.02)
    await bot.send_message(8, "Two")


@pytest.mark.parametrize(
    ("fault", "error"),
    [
        (TelegramFault.SERVER_ERROR, errors.TelegramServerError),
        (TelegramFault.DROP, errors.TelegramNetworkError),
        (TelegramFault.RATE_LIMIT, errors.TelegramRetryAfter),
        (TelegramFault.CONFLICT, errors.TelegramConflictError),
        (TelegramFault.BAD_MARKUP, errors.TelegramBadRequest),
        (TelegramFault.BAD_REQUEST, errors.TelegramBadRequest),
    ],
)
async def test_fault_strikes_once_does_nothing_and_is_not_blamed_on_the_bot(telegram, bot, user, fault, error):
    telegram.fail("sendMessage", fault)
    with pytest.raises(error):
        await bot.send_message(user.id, "Lost", parse_mode="HTML")
    await bot.send_message(user.id, "Sent", parse_mode="HTML")
    assert [message.text for message in user.received] == ["Sent"]
    assert (telegram.refused, telegram.rate_limited, telegram.count("sendMessage")) == ([], 0, 2)


async def test_lasting_markup_fault_spares_plain_text_and_ends_when_healed(telegram, bot, user):
    telegram.fail("*", TelegramFault.BAD_MARKUP, times=None)
    for _ in range(2):
        with pytest.raises(errors.TelegramBadRequest, match="can't parse entities"):
            await bot.send_message(user.id, "<b>Rich</b>", parse_mode="HTML")
    await bot.send_message(user.id, "Plain")
    telegram.heal()
    await bot.send_message(user.id, "<b>Rich</b>", parse_mode="HTML")
    assert [message.text for message in user.received] == ["Plain", "Rich"]


async def test_expect_returns_each_message_once_until_it_is_edited(bot, user):
    await bot.send_message(user.id, "Order 1 open", reply_markup=keyboard(Cancel="c"))
    await bot.send_message(user.id, "Order 2 open")
    first, second = await user.expect("Order", "open"), await user.expect("Order", "open")
    assert (first.text, second.text) == ("Order 1 open", "Order 2 open")
    assert user.transcript() == "Trader: /start\nbot: Order 1 open\n    [Cancel]\nbot: Order 2 open"
    with pytest.raises(AssertionError, match="bot: Order 2 open"):
        await user.expect("Order", timeout=0.01)
    waiting = asyncio.create_task(user.expect("Order"))
    await bot.edit_message_text("Order 1 filled", chat_id=user.id, message_id=first.id)
    assert await waiting is first


async def test_ask_passes_over_earlier_messages(bot, user):
    await bot.send_message(user.id, "Earlier")
    reply, _ = await asyncio.gather(user.ask("/balance"), bot.send_message(user.id, "100 USDT"))
    assert reply.text == "100 USDT"
    assert (await user.expect()).text == "Earlier"
