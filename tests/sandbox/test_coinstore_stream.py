import asyncio

import aiohttp
import pytest

from tests.sandbox.coinstore_client import coinstore_client, signature
from tests.sandbox.exchange_clients import now_ms, until


class Socket:
    def __init__(self, socket):
        self.raw = socket

    async def frame(self):
        return await self.raw.receive_json(timeout=3)

    async def command(self, op, **fields):
        """Returns the answer, and keeps the echo."""
        await self.raw.send_json({"op": op, "id": 1} | fields)
        self.echo = await self.frame()
        return await self.frame()

    async def log_in(self, account, secret=None):
        expires = now_ms()
        signed = signature(secret or account.secret, expires, str(expires))
        auth = {"token": account.key, "type": "apikey", "expires": str(expires), "signature": signed}
        return await self.command("LOGIN", channel=["trade"], auth=auth)

    async def pushes(self):
        """Return all the pushes sent so far. The echo of a LIST command marks their end."""
        await self.raw.send_json({"op": "LIST"})
        frames = []
        while (frame := await self.frame())["T"] != "echo":
            frames.append(frame)
        await self.frame()
        return frames


@pytest.fixture
async def store():
    async with coinstore_client() as client:
        client.sim.stream.refresh_seconds = 60
        yield client


@pytest.fixture
async def session():
    # Without `unsafe`, a jar ignores cookies from a bare address.
    async with aiohttp.ClientSession(cookie_jar=aiohttp.CookieJar(unsafe=True)) as session:
        yield session


@pytest.fixture
def connect(store, session):
    async def connect(*channels, **options):
        socket = Socket(await session.ws_connect(store.sim.settings["COINSTORE_STREAM_URL"], **options))
        greeting = await socket.frame()
        assert (greeting["S"], greeting["M"]) == (1, "established")
        if channels:
            assert (await socket.log_in(store.account))["M"] == "login.success"
            assert (await socket.command("SUB", channel=channels))["C"] == 200
        return socket

    return connect


async def test_login_is_echoed_with_its_key_and_guards_private_channels(store, connect):
    socket = await connect()
    assert store.sim.stream.url.endswith("/s/ws")
    assert (await socket.log_in(store.account, secret="wrong"))["C"] == 503
    assert socket.echo["echo"]["auth"]["token"] == store.account.key
    assert (await socket.command("SUB", channel=["!@order"]))["C"] == 401
    assert (store.sim.stream.joins, store.sim.stream.connections) == (1, 0)


async def test_order_pushes_carry_totals_and_the_fill_but_never_what_remains(store, connect):
    socket = await connect("!@order")
    order = await store.placed(clOrdId="mine")
    store.sim.place_elsewhere(store.sim.open_account(), "BTCUSDT", "buy", "0.01")
    store.sim.fill(order, "0.004")
    store.sim.fill(order)
    pushes = await socket.pushes()
    assert [(each["S"], each["ordState"], each["execQty"], each["matchQty"]) for each in pushes] == [
        (6, 11, "0", "0"),
        (7, 12, "0.004", "0.004"),
        (8, 50, "0.01", "0.006"),
    ]
    constant = {(each["T"], each["symbol"], each["clOrdId"], each["side"], each["remainingQty"]) for each in pushes}
    assert constant == {("order", 11, "mine", 1, "0")}


async def test_account_pushes_follow_orders_and_deposits(store, connect):
    socket = await connect("!@account")
    await store.placed()
    store.sim.funding.add_deposit(store.account, "BTC", 1, "completed")
    shown = [(each["currency"], each["available"], each["frozen"]) for each in await socket.pushes()]
    assert shown == [("USDT", "9410", "590"), ("BTC", "1.5", "0")]


async def test_lost_pushes_leave_a_gap_and_muted_ones_do_not(store, connect):
    socket, stream = await connect("!@order", "!@account"), store.sim.stream
    stream.lose(1, "order")
    await store.placed()
    stream.muted, stream.repeat = {"account"}, True
    await store.placed()
    stream.silent = True
    await store.placed()
    assert [(each["S"], each["T"]) for each in await socket.pushes()] == [(7, "account"), (8, "order"), (9, "order")]


async def test_cookie_pins_a_reconnect_to_a_server_that_never_pushes(store, session, connect):
    store.sim.stream.use_dead_servers(1)
    first, pinned = await connect("!@order"), await connect("!@order")
    session.cookie_jar.clear()
    fresh = await connect("!@order")
    await store.placed()
    assert [len(await socket.pushes()) for socket in (first, pinned, fresh)] == [0, 0, 1]
    assert store.sim.stream.servers == ["server1", "server1", "server2"]


async def test_public_channels_start_with_a_snapshot_and_follow_the_price(store, connect):
    socket = await connect()
    assert (await socket.command("SUB", channel=["BTCUSDT@ticker"]))["C"] == 400
    channels = ["btcusdt@ticker", "11@depth@5", "11@kline@mon_1", "btcusdt@trade", "!@ticker"]
    await socket.command("SUB", channel=channels, param={"size": 3})
    assert [len(each.get("data", "")) for each in await socket.pushes()] == [0, 0, 0, 3, 5]
    store.sim.set_price("BTCUSDT", 70000)
    ticker, depth, kline, trade, everything = await socket.pushes()
    assert {ticker["close"], kline["close"], everything["data"][0]["close"]} == {"70000"}
    assert round(float(trade["price"]), -2) == 70000
    assert depth["b"][0][0] == "69993"
    await socket.command("UNSUB", channel=channels[1:])
    assert [each["name"] for each in (await socket.command("LIST"))["subs"]] == ["11@ticker"]


async def test_candles_are_pushed_at_intervals_and_can_be_asked_for(store, connect):
    store.sim.stream.refresh_seconds = 0.01
    socket = await connect()
    end = now_ms() // 60_000 * 60
    await socket.command("REQ", param={"channel": "11@kline@min_1", "endTime": end, "limit": 2})
    assert [item["startTime"] for item in (await socket.frame())["item"]] == [end - 60, end - 120]
    await socket.command("SUB", channel=["11@kline@min_1"])
    assert [(await socket.frame())["T"] for _ in range(3)] == ["kline"] * 3


async def test_connection_ends_without_pongs_or_with_age(store, connect):
    stream = store.sim.stream
    stream.ping_seconds, stream.pong_timeout_seconds = 0.01, 0.2
    answering, mute = await connect(), await connect(autoping=False)
    reading = asyncio.create_task(answering.raw.receive())
    assert (await mute.raw.receive()).type is aiohttp.WSMsgType.PING
    await until(lambda: stream.sockets == 1)
    assert not reading.done()
    await stream.disconnect_all()
    await reading
    stream.pong_timeout_seconds, stream.lifetime_seconds = 60, 0.05
    await connect()
    await until(lambda: stream.sockets == 0)


async def test_revoking_closes_the_connection_and_the_host_can_refuse(store, connect):
    socket = await connect("!@order")
    assert store.sim.stream.connections == 1
    store.sim.revoke(store.account)
    assert (await socket.raw.receive()).type is aiohttp.WSMsgType.CLOSED
    assert store.sim.stream.connections == 0
    store.sim.stream.refusing = True
    with pytest.raises(aiohttp.WSServerHandshakeError):
        await connect()
