"""The photos and documents that the simulated Telegram accepts and refuses."""

import io

import aiohttp
import pytest
from aiogram.exceptions import TelegramBadRequest
from aiogram.types import BufferedInputFile, InputMediaDocument, InputMediaPhoto, InputMediaVideo
from PIL import Image

from tests.sandbox.test_telegram import keyboard


def png(width=30, height=20):
    file = io.BytesIO()
    Image.new("1", (width, height)).save(file, "PNG")
    return file.getvalue()


def photo(width=30, height=20):
    return BufferedInputFile(png(width, height), "chart.png")


async def test_photo_has_a_caption_and_a_size_in_place_of_text(bot, user):
    sent = await bot.send_photo(user.id, photo(), caption="<b>BTC</b> 1h", parse_mode="HTML")
    assert (sent.text, sent.caption, sent.caption_entities[0].type) == (None, "BTC 1h", "bold")
    assert (sent.photo[-1].width, sent.photo[-1].height, sent.document) == (30, 20, None)
    message = await user.expect("BTC 1h")
    assert (message.attachment.name, message.attachment.content) == ("chart.png", png())
    assert user.messages[0].attachment is None
    assert user.transcript().endswith("bot: (photo chart.png)\n    BTC 1h")


async def test_document_of_megabytes_keeps_its_name_and_bytes_and_needs_no_caption(bot, user):
    content = bytes(range(256)) * 8192
    sent = await bot.send_document(user.id, BufferedInputFile(content, "my ₹ trades.csv"))
    assert (sent.document.file_name, sent.document.file_size, sent.caption) == ("my ₹ trades.csv", len(content), None)
    assert (user.received[0].text, user.received[0].attachment.content) == ("", content)


async def test_file_may_be_in_the_part_named_for_its_parameter(telegram, user):
    form = aiohttp.FormData({"chat_id": str(user.id)})
    form.add_field("document", b"a,b", filename="a.csv")
    async with aiohttp.ClientSession() as http:
        await http.post(f"{telegram.settings['TELEGRAM_API_URL']}/bot{telegram.token}/sendDocument", data=form)
    assert user.received[0].attachment.content == b"a,b"


async def test_caption_holds_1024_after_parsing(bot, user):
    for send in (bot.send_photo, bot.send_document):
        await send(user.id, photo(), caption=f"<b>{'&lt;' * 1024}</b>", parse_mode="HTML")
        with pytest.raises(TelegramBadRequest, match="caption is too long"):
            await send(user.id, photo(), caption="x" * 1025)
    assert len(user.received) == 2


async def test_photo_that_telegram_would_refuse_is_refused(bot, user):
    for content, reason in (
        (b"", "non-empty"),
        (b"a,b", "IMAGE_PROCESS_FAILED"),
        (png()[:-5], "IMAGE_PROCESS_FAILED"),
        (png(21, 1), "PHOTO_INVALID_DIMENSIONS"),
        (png(9501, 500), "PHOTO_INVALID_DIMENSIONS"),
        (bytes(10 * 2**20 + 1), "too big for a photo"),
    ):
        with pytest.raises(TelegramBadRequest, match=reason):
            await bot.send_photo(user.id, BufferedInputFile(content, "chart.png"))
    with pytest.raises(TelegramBadRequest, match="no photo in the request"):
        await bot.send_photo(user.id, "a-file-id")
    assert user.received == []


async def test_text_can_become_a_photo_and_then_a_document_but_never_text_again(bot, user):
    where = {"chat_id": user.id, "message_id": (await bot.send_message(user.id, "Which?")).message_id}
    (message,) = user.received
    await bot.edit_message_media(InputMediaPhoto(media=photo(), caption="1h"), **where, reply_markup=keyboard(Day="d"))
    assert (message.text, message.attachment.kind, len(message.buttons)) == ("1h", "photo", 1)
    with pytest.raises(TelegramBadRequest, match="there is no text in the message to edit"):
        await bot.edit_message_text("Done", **where)
    await bot.edit_message_reply_markup(**where)
    assert (message.text, message.attachment.kind, message.buttons) == ("1h", "photo", [])
    await bot.edit_message_media(InputMediaDocument(media=BufferedInputFile(b"a,b", "a.csv")), **where)
    assert (message.text, message.attachment.name) == ("", "a.csv")
    with pytest.raises(TelegramBadRequest, match="only a photo or a document"):
        await bot.edit_message_media(InputMediaVideo(media=photo()), **where)
