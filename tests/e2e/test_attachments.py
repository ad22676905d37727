"""How `MessageSender` delivers pictures and files to a chat."""

from dataclasses import replace

import pytest
from aiogram.exceptions import TelegramServerError
from aiogram.utils.formatting import Bold

from botsvc.common.throttle import Priority
from botsvc.sandbox.telegram import TelegramFault
from handlers.telegram.buttons import command_buttons
from handlers.telegram.screen import Attachment, Screen
from handlers.telegram.sender import MessageSender
from tests.sandbox import conftest as bare
from tests.sandbox.test_telegram_files import png
from tests.world import QUICK

telegram, bot, user = bare.telegram, bare.bot, bare.user

HOURLY = Screen([Bold("BTC <1h>")], command_buttons({"1d": "/chart 1d"}), attachment=Attachment("1h.png", png()))
DAILY = Screen(["BTC 1d"], command_buttons({"1h": "/chart 1h"}), attachment=Attachment("1d.png", png(40, 40)))
EXPORT = Screen(["2 trades"], attachment=Attachment("trades.csv", b"a,b\r\n1,2\r\n"))
WORDS = Screen(["No candles"], command_buttons({"Back": "/chart"}))


@pytest.fixture
def courier(bot):
    return MessageSender(bot, QUICK)


def received(user):
    return [
        (each.attachment and each.attachment.name, each.text, [button.label for button in each.buttons])
        for each in user.received
    ]


async def test_png_goes_as_a_photo_and_any_other_file_as_a_document(courier, user):
    await courier.reply(user.id, HOURLY)
    await courier.send(user.id, replace(EXPORT, silent=True), Priority.POLL)
    assert received(user) == [("1h.png", "BTC <1h>", ["1d"]), ("trades.csv", "2 trades", [])]
    assert [(each.attachment.kind, each.attachment.content, each.silent) for each in user.received] == [
        ("photo", HOURLY.attachment.content, False),
        ("document", EXPORT.attachment.content, True),
    ]
    assert user.received[0].content.entities == [{"type": "bold", "offset": 0, "length": 8}]


async def test_lines_are_the_caption_up_to_1024_by_telegrams_count_and_then_follow_with_the_buttons(courier, user):
    for lines in ([], ["😀" * 511, "<"], ["😀" * 511, "<<"], ["a" * 3000, "b" * 3000]):
        await courier.reply(user.id, replace(HOURLY, lines=lines))
    assert [(name, len(text), buttons) for name, text, buttons in received(user)] == [
        *[("1h.png", 0, ["1d"])],
        *[("1h.png", 513, ["1d"])],
        *[("1h.png", 0, []), (None, 514, ["1d"])],
        *[("1h.png", 0, []), (None, 3000, []), (None, 3000, ["1d"])],
    ]


async def test_file_name_may_hold_users_text(courier, user):
    await courier.reply(user.id, Screen(attachment=Attachment('my "₹"\r\nhook.csv', b"a")))
    assert received(user) == [('my "₹"__hook.csv', "", [])]


@pytest.mark.parametrize("fault", [TelegramFault.SERVER_ERROR, TelegramFault.DROP, TelegramFault.RATE_LIMIT])
async def test_each_message_is_tried_again_whole_and_arrives_once(telegram, courier, user, fault):
    telegram.fail("sendPhoto", fault, seconds=0)
    telegram.fail("sendMessage", fault, seconds=0)
    await courier.reply(user.id, replace(HOURLY, lines=["x" * 2000]))
    assert received(user) == [("1h.png", "", []), (None, "x" * 2000, ["1d"])]
    assert user.received[0].attachment.content == HOURLY.attachment.content


async def test_send_tries_once_and_leaves_the_failure_to_its_caller(telegram, courier, user):
    telegram.fail("sendDocument", TelegramFault.SERVER_ERROR)
    with pytest.raises(TelegramServerError):
        await courier.send(user.id, EXPORT, Priority.POLL)
    assert received(user) == []


async def test_caption_whose_markup_is_refused_goes_as_plain_text(telegram, courier, user):
    telegram.fail("*", TelegramFault.BAD_MARKUP, times=None)
    await courier.reply(user.id, HOURLY)
    await courier.reply(user.id, HOURLY, replacing=user.received[0].id)
    assert received(user) == [("1h.png", "BTC <1h>", ["1d"])]
    assert (user.received[0].edited, user.received[0].content.entities) == (True, [])


async def test_user_is_notified_of_an_attachment_that_does_not_get_through_and_still_gets_the_rest(
    telegram, courier, user
):
    telegram.fail("sendPhoto", TelegramFault.SERVER_ERROR, times=None)
    await courier.reply(user.id, HOURLY)
    await courier.reply(user.id, Screen(attachment=Attachment("huge.csv", bytes(51 * 2**20))))
    assert received(user) == [
        (None, "⚠️ Telegram did not take the picture.\nBTC <1h>", ["1d"]),
        (None, "⚠️ Telegram did not take the file.", []),
    ]
    assert telegram.count("sendDocument") == 1


@pytest.mark.parametrize("tapped", [HOURLY, EXPORT, WORDS])
async def test_picture_takes_the_place_of_any_tapped_message(telegram, courier, user, tapped):
    await courier.reply(user.id, tapped)
    telegram.fail("editMessageMedia", TelegramFault.DROP)
    await courier.reply(user.id, DAILY, replacing=user.received[0].id)
    assert received(user) == [("1d.png", "BTC 1d", ["1h"])]
    assert (user.received[0].attachment.content, telegram.refused) == (DAILY.attachment.content, [])


@pytest.mark.parametrize("restarted", [False, True])
async def test_text_goes_below_a_tapped_picture_which_loses_its_buttons(telegram, bot, courier, user, restarted):
    await courier.reply(user.id, HOURLY)
    await (MessageSender(bot, QUICK) if restarted else courier).reply(user.id, WORDS, replacing=user.received[0].id)
    assert received(user) == [("1h.png", "BTC <1h>", []), (None, "No candles", ["Back"])]
    assert len(telegram.refused) == (1 if restarted else 0)


async def test_picture_with_long_lines_goes_below_the_tapped_message(courier, user):
    await courier.reply(user.id, HOURLY)
    await courier.reply(user.id, replace(DAILY, lines=["x" * 2000]), replacing=user.received[0].id)
    assert received(user) == [("1h.png", "BTC <1h>", []), ("1d.png", "", []), (None, "x" * 2000, ["1h"])]


async def test_picture_is_sent_anew_when_the_tapped_message_is_gone(bot, courier, user):
    await courier.reply(user.id, HOURLY)
    await bot.delete_message(user.id, user.received[0].id)
    await courier.reply(user.id, DAILY, replacing=user.received[0].id)
    assert received(user)[1:] == [("1d.png", "BTC 1d", ["1h"])]


async def test_tapped_picture_keeps_its_buttons_when_no_answer_arrives(telegram, courier, user):
    await courier.reply(user.id, HOURLY)
    await courier.reply(user.id, Screen(toast="Not yours"), replacing=user.received[0].id)
    telegram.fail("sendMessage", TelegramFault.BAD_REQUEST, times=None)
    await courier.reply(user.id, WORDS, replacing=user.received[0].id)
    assert received(user) == [("1h.png", "BTC <1h>", ["1d"])]
