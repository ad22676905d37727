"""A stream may be stopped at any moment, as when a replica loses its accounts, and must leave nothing behind."""

import asyncio
import gc
from contextlib import aclosing
from itertools import count

import pytest
from aiohttp import web
from engineio.base_client import connected_clients

from botsvc.domain.markets import MarketKind, Pair
from botsvc.exchanges.coindcx.stream import channel_events
from botsvc.sandbox.loopback import serve_on_loopback
from tests.world import until

BTC = Pair("BTC", "USDT")
# More turns of the event loop than a connection takes to open, or to close.
TURNS = 45

every_stream = pytest.mark.parametrize(
    ("exchange", "kind", "style", "is_private"),
    [
        ("coindcx", MarketKind.SPOT, "notes", True),
        ("coinstore", MarketKind.SPOT, "notes", True),
        ("cobidex", MarketKind.SPOT, "notes", False),
    ],
)


async def read(rig, is_private, joined):
    async with aclosing(rig.session.stream() if is_private else rig.venue.mark_stream([BTC])) as stream:
        async for _ in stream:
            joined.set()


async def cancel_after(turns, task):
    for _ in range(turns):
        await asyncio.sleep(0)
    task.cancel()
    await asyncio.wait([task], timeout=5)
    assert not task.cancel(), f"The stream went on after a cancellation at turn {turns}."


def clients_tasks():
    return [task for task in asyncio.all_tasks() if "AsyncClient." in repr(task.get_coro())]


@pytest.fixture
async def nothing_left():
    loop_errors, of_other_tests = [], set(connected_clients)
    asyncio.get_running_loop().set_exception_handler(lambda _, context: loop_errors.append(context["message"]))

    async def check():
        await until(lambda: not clients_tasks(), "the client's tasks to end")
        gc.collect()
        assert loop_errors == []
        assert set(connected_clients) <= of_other_tests

    return check


@every_stream
async def test_stream_stopped_while_it_opens(rig, is_private, nothing_left):
    await rig.venue.markets()
    for turns in range(TURNS):
        await cancel_after(turns, asyncio.create_task(read(rig, is_private, asyncio.Event())))
    await nothing_left()


@every_stream
async def test_stream_stopped_again_while_it_closes(rig, is_private, nothing_left):
    joins = [asyncio.Event() for _ in range(12)]
    readers = [asyncio.create_task(read(rig, is_private, joined)) for joined in joins]
    await until(lambda: all(joined.is_set() for joined in joins), "the streams to open")
    for turns, reader in zip(count(1), readers):
        reader.cancel()
        await cancel_after(turns, reader)
    await nothing_left()


async def test_stream_stopped_while_the_server_has_not_yet_greeted_it(nothing_left):
    accepted = asyncio.Event()

    async def say_nothing(request):
        socket = web.WebSocketResponse()
        await socket.prepare(request)
        accepted.set()
        await socket.receive()
        return socket

    app = web.Application()
    app.router.add_get("/socket.io/", say_nothing)
    async with serve_on_loopback(app) as url:
        reader = asyncio.ensure_future(anext(channel_events(url, {})))
        await accepted.wait()
        await cancel_after(TURNS, reader)
        # In a cycle, as tasks often are, so that it is the collector that finds what the reader dropped.
        reader.cycle = reader
        del reader
        await nothing_left()
