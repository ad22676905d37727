"""The routes behind the demo's chat page."""

import asyncio
import re

import aiohttp
import pytest
from aiogram.types import BufferedInputFile, InputMediaPhoto

from botsvc.sandbox.loopback import serve_on_loopback
from botsvc.sandbox.telegram import chat_page
from tests.sandbox.test_telegram import keyboard
from tests.sandbox.test_telegram_files import photo, png


@pytest.fixture
async def page(user):
    async def move_price():
        return "BTC is up 2%"

    app = chat_page(user, suggestions=["/help"], actions={"Move the price": move_price})
    async with serve_on_loopback(app) as url, aiohttp.ClientSession(url, headers={"Origin": url}) as page:
        yield page


async def chat(page, seen=""):
    return await (await page.get("/chat", params={"seen": seen})).json()


async def test_page_says_it_is_a_simulation_and_loads_only_its_own_files(page):
    response = await page.get("/")
    html = await response.text()
    assert "This is a simulation" in html
    assert "default-src 'none'; script-src 'self'" in response.headers["Content-Security-Policy"]
    paths = re.findall(r'(?:src|href)="([^"]+)"', html)
    assert all(path.startswith("/static/") for path in paths)
    assert {(await page.get(path)).status for path in paths} == {200}


async def test_typed_lines_reach_the_bot_and_blank_or_overlong_ones_do_not(page, bot):
    for text, status in (("one\n<b>two</b>", 200), (" \n", 400), ("x" * 4097, 400)):
        assert (await page.post("/say", json={"text": text})).status == status
    assert [update.message.text for update in await bot.get_updates()] == ["/start", "one\n<b>two</b>"]


async def test_waiting_browser_gets_a_new_message_as_text_and_entities(page, bot, user):
    waiting = asyncio.create_task(chat(page, (await chat(page))["version"]))
    await bot.get_me()
    assert not waiting.done()
    await bot.send_message(user.id, "<b>&lt;script&gt;</b>", parse_mode="HTML")
    message = (await waiting)["messages"][-1]
    assert (message["text"], message["entities"]) == ("<script>", [{"type": "bold", "offset": 0, "length": 8}])


async def test_deleted_message_loses_its_text(page, bot, user):
    key = user.say("my secret key")
    await bot.delete_message(user.id, key.id)
    assert (await chat(page))["messages"][-1] == {"id": key.id, "deleted": True}


async def test_tap_returns_the_bots_answer_and_only_real_buttons_work(page, bot, user):
    sent = await bot.send_message(user.id, "Sure?", reply_markup=keyboard(Yes="yes"))
    assert (await page.post("/tap", json={"message": sent.message_id, "data": "other"})).status == 404
    tapping = asyncio.create_task(page.post("/tap", json={"message": sent.message_id, "data": "yes"}))
    (update,) = await bot.get_updates(offset=user.messages[0].update["update_id"] + 1, timeout=5)
    await bot.answer_callback_query(update.callback_query.id, "Placed")
    assert await (await tapping).json() == {"toast": "Placed"}


async def test_action_is_offered_and_returns_its_line(page):
    offered = await chat(page)
    assert (offered["suggestions"], offered["actions"]) == (["/help"], ["Move the price"])
    assert await (await page.post("/action", json={"label": "Move the price"})).json() == {"toast": "BTC is up 2%"}
    assert (await page.post("/action", json={"label": "Other"})).status == 404


async def test_other_sites_can_neither_write_nor_read(page, user):
    rebound = {"Host": "site.invalid", "Origin": "http://site.invalid"}
    for headers in ({"Origin": "http://site.invalid"}, {"Origin": "null"}, {"Content-Type": "text/plain"}, rebound):
        for path in ("/say", "/tap", "/action"):
            assert (await page.post(path, json={"text": "/panic"}, headers=headers)).status == 403
    assert (await page.get("/chat", headers=rebound)).status == 403
    assert len(user.messages) == 1


async def test_photo_is_served_until_it_is_replaced_or_deleted(page, bot, user):
    sent = await bot.send_photo(user.id, photo())
    first = (await chat(page))["messages"][-1]["attachment"]
    response = await page.get(first["url"])
    assert (first["size"], response.content_type, await response.read()) == ([30, 20], "image/png", png())
    await bot.edit_message_media(InputMediaPhoto(media=photo(40, 40)), chat_id=user.id, message_id=sent.message_id)
    second = (await chat(page))["messages"][-1]["attachment"]
    assert await (await page.get(second["url"])).read() == png(40, 40)
    assert (await page.get(first["url"])).status == 404
    await bot.delete_message(user.id, sent.message_id)
    assert (await page.get(second["url"])).status == 404


async def test_document_is_a_download_and_never_a_page(page, bot, user):
    await bot.send_document(user.id, BufferedInputFile(b"<h1>Hi</h1>", "₹ report.html"))
    response = await page.get((await chat(page))["messages"][-1]["attachment"]["url"])
    assert (response.content_disposition.type, response.content_disposition.filename) == ("attachment", "₹ report.html")
    assert (response.content_type, await response.read()) == ("application/octet-stream", b"<h1>Hi</h1>")
