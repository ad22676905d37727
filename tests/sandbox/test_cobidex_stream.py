import gzip
import json

import aiohttp
import pytest

from botsvc.sandbox.exchanges import CobidexSim
from tests.sandbox.exchange_clients import until

CHANNEL = "market_btcusdt_ticker"


@pytest.fixture
async def sim():
    async with CobidexSim().running() as sim:
        yield sim


@pytest.fixture
async def connect(sim):
    async with aiohttp.ClientSession() as session:
        yield lambda: session.ws_connect(sim.settings["COBIDEX_STREAM_URL"])


async def read(socket):
    """Return the next message, or None once the connection has closed."""
    frame = await socket.receive(timeout=3)
    return json.loads(gzip.decompress(frame.data)) if frame.type is aiohttp.WSMsgType.BINARY else None


async def test_ticks_follow_the_price_unless_silenced(sim, connect):
    async with connect() as socket:
        await socket.send_json({"event": "sub", "params": {"channel": CHANNEL, "cb_id": "mine"}})
        reply, first = await read(socket), await read(socket)
        assert (reply["status"], reply["cb_id"], first["tick"]["close"]) == ("ok", "mine", 60000)
        assert sim.stream.subscriptions == {"BTCUSDT"}
        sim.stream.silent = True
        sim.set_price("BTCUSDT", 59000)
        sim.stream.silent = False
        sim.set_price("ETHUSDT", 2600)
        sim.set_price("BTCUSDT", 58000)
        while (tick := await read(socket))["tick"]["close"] == 60000:
            pass
        assert (tick["channel"], tick["tick"]["close"]) == (CHANNEL, 58000)
        await socket.send_json({"event": "unsub", "params": {"channel": CHANNEL}})
        await until(lambda: not sim.stream.subscriptions)


async def test_depth_comes_whole_on_subscribing(connect):
    async with connect() as socket:
        await socket.send_json({"event": "sub", "params": {"channel": "market_btcusdt_depth_step0"}})
        reply, book = await read(socket), (await read(socket))["tick"]
        assert (reply["status"], book["buys"][0][0], book["asks"][0][0]) == ("ok", 59994, 60006)


async def test_pings_must_be_answered(sim, connect):
    sim.stream.ping_seconds = 0.05
    async with connect() as socket:
        await socket.send_json({"pong": (await read(socket))["ping"]})
        await until(lambda: sim.stream.pongs == 1)
        while message := await read(socket):
            assert "ping" in message
        assert sim.stream.connections == 0


async def test_a_ping_from_the_client_ends_the_connection(connect):
    async with connect() as socket:
        await socket.send_json({"ping": 1})
        assert await read(socket) is None


async def test_drop_and_refuse(sim, connect):
    async with connect() as socket:
        await socket.send_json({"event": "req", "params": {"channel": "review"}})
        assert (await read(socket))["data"]["ethusdt"]["close"] == "2500"
        await sim.stream.disconnect_all()
        assert await read(socket) is None
    sim.stream.refusing = True
    with pytest.raises(aiohttp.WSServerHandshakeError):
        await connect()
