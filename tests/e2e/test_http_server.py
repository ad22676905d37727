import asyncio
import threading

import pytest

from handlers import app
from handlers.server import connections
from tests.floods import count_open, flood
from tests.world import count_told, until

UNFINISHED = b"POST /hooks/tradingview/nobody HTTP/1.1\r\nHost: a\r\n"


@pytest.fixture
async def small_world(idle_world, monkeypatch):
    """A world whose service keeps 20 inbound connections."""
    monkeypatch.setattr(app, "raise_file_limit", lambda: 80)
    await idle_world.start()
    return idle_world


@pytest.fixture
async def chat_import(monkeypatch):
    """An event that, while it is clear, holds the import of the chat."""
    may_finish, import_chat = threading.Event(), app._import_chat
    may_finish.set()
    monkeypatch.setattr(app, "_import_chat", lambda: may_finish.wait(60) and import_chat())
    yield may_finish
    may_finish.set()


@pytest.mark.parametrize("sending", [b"", UNFINISHED, UNFINISHED + b"Content-Length: 9\r\n\r\nbuy"])
async def test_connections_with_no_whole_request_make_room_for_an_alert(small_world, user, sending):
    world = small_world
    await world.link("coindcx")
    url = await world.hook()
    async with flood(world.url, 60, sending) as idle:
        await until(lambda: count_open(idle) <= 20, "the oldest connections to be closed")
        assert count_open(idle[:40]) == 0
        assert (await world.fire(url)).status_code == 200
        await user.expect("Filled")
    assert world.log.getvalue().count("closing idle ones") == 1


async def test_alert_that_is_being_stored_is_not_closed_for_a_flood(small_world, monkeypatch):
    world = small_world
    await world.link("coindcx")
    url, intake = await world.hook(), world.service.runtime.alert_intake
    has_arrived, may_go_on, receive = asyncio.Event(), asyncio.Event(), intake.receive

    async def receive_slowly(*arguments):
        has_arrived.set()
        await may_go_on.wait()
        return await receive(*arguments)

    monkeypatch.setattr(intake, "receive", receive_slowly)
    alert = asyncio.create_task(world.fire(url))
    await has_arrived.wait()
    async with flood(world.url, 60) as idle:
        await until(lambda: count_open(idle) < 20)
        may_go_on.set()
        assert (await alert).status_code == 200


async def test_unfinished_requests_are_closed_when_together_they_are_too_large(world, monkeypatch):
    monkeypatch.setattr(connections, "MAX_UNANSWERED_BYTES", 100_000)
    headers = b"".join(b"X-%d: %s\r\n" % (number, b"a" * 5000) for number in range(4))
    async with flood(world.url, 3) as idle, flood(world.url, 30, UNFINISHED + headers) as large:
        await until(lambda: count_open(large) <= 5)
        assert count_open(idle) == 3


async def test_malformed_request_is_not_logged(world, coindcx):
    path = (await world.hook()).removeprefix(world.url).encode()
    for request in (b"POST %s HTTP/9\r\n\r\n", b"POST %s\x01 HTTP/1.1\r\n\r\n", b"GET / HTTP/1.1\r\nBad %s\r\n\r\n"):
        async with flood(world.url, 1, request % path) as (connection,):
            assert b" 400 " in await asyncio.to_thread(connection.recv, 100)
    world.check_nothing_leaked_or_broke()


async def restart_up_to_the_chat(world, chat_import):
    """Restart the service with the chat's import held, and return the task of the start."""
    await world.stop()
    chat_import.clear()
    starts = world.log.getvalue().count("listening")
    starting = asyncio.create_task(world.start())
    await until(lambda: world.log.getvalue().count("listening") > starts)
    return starting


async def test_alerts_trade_and_stops_fire_before_the_chat_is_loaded(world, user, coindcx, chat_import):
    url = await world.hook()
    starting = await restart_up_to_the_chat(world, chat_import)
    page = asyncio.create_task(world.http.get(f"{world.url}/app/telegram", timeout=60))
    user.say("/pause")
    assert (await world.http.get(f"{world.url}/readyz")).is_success
    assert (await world.fire(url, stop_loss="58000")).is_success
    await until(lambda: world.query("select 1 from held_stops"))
    coindcx.sim.set_price("BTCUSDT", 57000)
    await until(lambda: world.query("select count(*) from orders where state = 'filled'") == [(2,)])
    assert (count_told(user, "Filled"), page.done()) == (0, False)

    chat_import.set()
    await starting
    assert (await page).is_success
    await until(lambda: count_told(user, "bought") and count_told(user, "sold") and count_told(user, "Paused"))


async def test_stop_while_the_chat_is_loading_still_warns_of_unwatched_stops(world, user, coindcx, chat_import):
    await world.fire(await world.hook(), stop_loss="58000")
    await until(lambda: world.query("select 1 from held_stops"))
    starting = await restart_up_to_the_chat(world, chat_import)
    assert count_told(user, "The bot is shutting down") == 1
    starting.cancel()
    await until(lambda: "stopping once the chat is loaded" in world.log.getvalue())
    chat_import.set()
    await asyncio.wait([starting])
    assert (starting.cancelled(), count_told(user, "The bot is shutting down")) == (True, 2)
