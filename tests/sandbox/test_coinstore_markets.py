import time
from decimal import Decimal
from itertools import pairwise

import pytest

from botsvc.sandbox.exchanges import Fault

SYMBOLS = "/v2/public/config/spot/symbols"


async def public(store, path, **query):
    return (await store.http.get(f"/v1/market/{path}", params=query)).json()["data"]


async def candles(store, period, size):
    items = (await public(store, "kline/BTCUSDT", period=period, size=size))["item"]
    return sorted(items, key=lambda item: item["startTime"])


async def test_rules_count_decimals_and_symbols_come_in_mixed_case(store):
    rows = (await store.http.post(SYMBOLS, json={})).json()["data"]
    assert [(row["symbolCode"], row["tickSz"], row["lotSz"]) for row in rows[:2]] == [
        ("btcusdt", 2, 5),
        ("ETHUSDT", 2, 4),
    ]
    chosen = (await store.http.post(SYMBOLS, json={"symbolCodes": ["LUNAUSDT"], "symbolIds": [11]})).json()["data"]
    assert [(row["tradeCurrencyCode"], row["openTrade"]) for row in chosen] == [("btc", True), ("luna", False)]


async def test_ticker_book_and_trades_follow_the_price(store):
    store.sim.set_price("BTCUSDT", 70000)
    ticker = (await public(store, "tickers"))[0]
    assert (ticker["close"], ticker["bid"], ticker["ask"]) == ("70000", "69993", "70007")
    assert Decimal(ticker["low"]) <= 70000 <= Decimal(ticker["high"])
    book = await public(store, "depth/BTCUSDT", depth=5)
    assert (book["b"][0], book["a"][0]) == (["69993", ticker["bidSize"], 1], ["70007", ticker["askSize"], -1])
    trades = await public(store, "trade/BTCUSDT", size=2)
    assert [round(Decimal(trade["price"]), -2) for trade in trades] == [70000, 70000]
    assert trades[1]["ts"] < trades[0]["ts"] <= time.time() * 1000 < trades[0]["ts"] + 60_000


@pytest.mark.parametrize(("period", "seconds"), [("1min", 60), ("4hour", 4 * 3600), ("1week", 7 * 86400)])
async def test_candles_join_up_and_end_at_the_current_price(store, period, seconds):
    before = await candles(store, period, 100)
    store.sim.set_price("BTCUSDT", 61000)
    after = await candles(store, period, 100)
    assert (len(after), before[-1]["close"], after[-1]["close"]) == (100, "60000", "61000")
    assert 0 <= time.time() - after[-1]["startTime"] < seconds + 5
    assert time.gmtime(after[-1]["startTime"] + 8 * 3600)[3:7] == (0, 0, 0, 0) or period != "1week"
    assert len({candle["close"] for candle in after}) > 90
    for earlier, later in pairwise(after):
        assert (later["open"], later["startTime"]) == (earlier["close"], earlier["startTime"] + seconds)
        low, *body, high = (Decimal(later[name]) for name in ("low", "open", "close", "high"))
        assert 0 < low <= min(body) <= max(body) <= high


async def test_gone_routes_and_withdrawing_are_not_served(store):
    assert (await store.http.get("/v1/ticker/price")).status_code == 404
    for path in ("/v1/future/transfer", "/fi/v3/asset/doWithdraw"):
        assert (await store.send("POST", path, body="{}")).status_code == 404
    assert store.sim.count("unknown") == 3


async def test_operations_of_its_own_can_be_spoilt_and_counted(store):
    store.sim.fail("candles", Fault.HTML_FORBIDDEN)
    assert [(await store.http.get("/v1/market/kline/BTCUSDT")).status_code for _ in range(2)] == [403, 200]
    assert (store.sim.count("candles"), store.sim.count("deposits")) == (2, 0)
    with pytest.raises(ValueError, match="unknown operation"):
        store.sim.count("candels")
