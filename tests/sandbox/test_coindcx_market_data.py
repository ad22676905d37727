import json

import pytest

from botsvc.sandbox.exchanges import CoinDcxSim
from tests.sandbox.exchange_clients import coindcx_client, exact, http_client, now_ms, sign, until

PAIR = {"pair": "B-BTC_USDT"}


@pytest.fixture
async def dcx():
    async with coindcx_client(CoinDcxSim()) as client:
        client.sim.set_price("BTCUSDT", 50000)
        yield client


@pytest.fixture
async def public(dcx):
    async with http_client(dcx.sim.settings["COINDCX_PUBLIC_URL"]) as http:

        async def get(route, **query):
            return exact(await http.get(f"/market_data/{route}", params=PAIR | query))

        yield get


async def test_spot_candles_come_newest_first_and_futures_oldest_first(public):
    spot = await public("candles", interval="1d", limit=5)
    assert (len(spot), spot[0]["close"], spot[0]["time"] - spot[1]["time"]) == (5, 50000, 86_400_000)
    assert await public("candles", interval="1d", startTime=spot[2]["time"], endTime=spot[1]["time"]) == spot[1:3]
    span = {"from": spot[2]["time"] // 1000, "to": now_ms() // 1000}
    futures = (await public("candlesticks", resolution="1D", pcode="f", **span))["data"]
    assert [each["time"] for each in futures] == [each["time"] for each in spot[2::-1]]
    assert futures[-1]["close"] == 50000
    assert (await public("candles", interval="7m"))["code"] == 400
    assert (await public("candlesticks", resolution="1D", **span))["code"] == 400


async def test_recent_trades(dcx, public):
    spot = await public("trade_history", limit=7)
    futures = exact(await dcx.http.get("/exchange/v1/derivatives/futures/data/trades", params=PAIR))
    assert (len(spot), spot[0]["s"], len(futures)) == (7, "BTCUSDT", 30)
    assert all(abs(price - 50000) < 30 for price in [t["p"] for t in spot] + [t["price"] for t in futures])
    assert 0 <= now_ms() - spot[0]["T"] < 10_000


@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_pair_statistics(dcx, method):
    body = json.dumps({"timestamp": now_ms()})
    headers = {
        "Content-Type": "application/json",
        "X-AUTH-APIKEY": dcx.account.key,
        "X-AUTH-SIGNATURE": sign(dcx.account.secret, body),
    }
    path = "/api/v1/derivatives/futures/data/stats"
    stats = exact(await dcx.http.request(method, path, params=PAIR, content=body, headers=headers))
    day, week = stats["high_and_low"]["1D"], stats["high_and_low"]["1W"]
    assert week["l"] <= day["l"] <= 50000 <= day["h"] <= week["h"]
    assert list(stats["price_change_percent"]) == ["1H", "1D", "1W", "1M"]
    assert sum(stats["position"]["value_percent"].values()) == 100


async def test_spot_prices_hold_only_what_has_moved(dcx):
    stream = dcx.sim.stream
    async with dcx.socket() as (socket, events):
        await socket.emit("join", {"channelName": "currentPrices@spot@10s"})
        await until(lambda: stream.price_listeners == 1)
        stream.prices_silent = True
        dcx.sim.set_price("BTCUSDT", 59000)
        stream.prices_silent = False
        dcx.sim.set_price("ETHUSDT", 2600)
        await until(lambda: events)
        name, argument = events[0]
        assert (name, json.loads(argument["data"])["prices"]) == ("currentPrices@spot#update", {"ETHUSDT": 2600})
        await socket.emit("leave", {"channelName": "currentPrices@spot@10s"})
        await until(lambda: stream.price_listeners == 0)
        assert stream.connections == 1
