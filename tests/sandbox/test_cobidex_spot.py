import hashlib
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta
from decimal import Decimal as D

import pytest

from botsvc.sandbox.exchanges import CobidexSim, Fault
from tests.sandbox.exchange_clients import CobidexClient, exact, http_client, now_ms


class SpotClient:
    def __init__(self, sim, http):
        self.sim, self.http, self.account = sim, http, sim.open_account()

    def signed(self, secret=None, **fields):
        fields = {"symbol": "btcusdt", "api_key": self.account.key, "time": now_ms()} | fields
        text = "".join(f"{name}{fields[name]}" for name in sorted(fields)) + (secret or self.account.secret)
        return fields | {"sign": hashlib.md5(text.encode()).hexdigest()}

    async def get(self, route, **fields):
        return exact(await self.http.get(route, params=self.signed(**fields)))

    async def post(self, route, **fields):
        return exact(await self.http.post(route, data=self.signed(**fields)))

    async def data(self, route, **fields):
        return (await self.get(route, **fields))["data"]

    async def place(self, **changes):
        """By default, a buy that rests."""
        return await self.post("create_order", **{"side": "BUY", "type": 1, "volume": "0.01", "price": 59000} | changes)


@asynccontextmanager
async def spot_client(style):
    async with CobidexSim(style).running() as sim, http_client(sim.settings["COBIDEX_SPOT_URL"] + "/open/api") as http:
        sim.rate_limit_per_second = 1000
        yield SpotClient(sim, http)


@pytest.fixture
async def spot():
    async with spot_client("notes") as client:
        yield client


@pytest.fixture
async def reference():
    async with spot_client("reference") as client:
        yield client


async def test_signature_form_and_clock(spot):
    response = await spot.http.get("user/account", params=spot.signed(secret="wrong"))
    assert (response.status_code, response.json()["code"]) == (200, "100005")
    assert (await spot.get("user/account", page=""))["code"] == "100004"
    assert (await spot.http.post("cancel_order_all", json=spot.signed())).json()["code"] == "100004"
    assert (await spot.get("user/account", time=now_ms() // 1000))["code"] == "100008"
    spot.sim.bind_elsewhere(spot.account)
    assert (await spot.get("user/account"))["code"] == "100007"
    spot.sim.revoke(spot.account)
    assert (await spot.get("user/account"))["code"] == "100005"


async def test_limit_order_holds_fills_and_cancels(spot):
    order_id = (await spot.place())["data"]["order_id"]
    spot.sim.fill(spot.account.orders[0], "0.004")
    coins = {row["coin"]: (row["normal"], row["locked"]) for row in (await spot.data("user/account"))["coin_list"]}
    assert coins == {"usdt": ("9410", "354"), "btc": ("0.503996", "0")}
    [row] = (await spot.data("v2/new_order"))["resultList"]
    assert (row["id"], row["status"], row["remain_volume"]) == (order_id, 3, "0.00600000")
    [fill] = (await spot.data("all_trade"))["resultList"]
    assert (fill["bid_id"], fill["deal_price"], fill["feeCoin"]) == (order_id, "236.00000000", "BTC")
    assert (await spot.post("cancel_order", order_id=order_id, symbol="ethusdt"))["code"] == "22"
    assert [(await spot.post("cancel_order", order_id=order_id))["code"] for _ in range(2)] == ["0", "8"]
    assert (await spot.data("order_info", order_id=order_id))["order_info"]["status"] == 4


async def test_a_market_buy_spends_its_volume_and_a_sell_counts_coins(spot):
    order_id = (await spot.place(type=2, volume=100))["data"]["order_id"]
    info = (await spot.data("order_info", order_id=order_id))["order_info"]
    assert (info["status"], D(info["volume"]), D(info["deal_volume"])) == (2, 100, D("0.00166"))
    assert spot.account.free("USDT") == 10000 - D("0.00166") * spot.sim.ask("BTCUSDT")
    spot.sim.set_liquidity("BTCUSDT", "0.1")
    await spot.place(type=2, side="SELL", volume="0.3")
    assert (spot.account.orders[1].status, spot.account.orders[1].filled) == ("cancelled", D("0.1"))


async def test_refusals(spot):
    bad = [{"volume": 1}, {"price": "59000.01"}, {"symbol": "BTCUSDT"}, {"type": 2, "volume": "0.01"}]
    assert [(await spot.place(**changes))["code"] for changes in bad] == ["19", "100004", "100004", "6"]
    assert spot.account.orders == []


async def test_order_info_in_both_styles(spot, reference):
    unknown = await spot.get("order_info", order_id=1)
    assert (unknown["code"], unknown["data"]["order_info"]) == ("0", None)
    assert (await reference.get("order_info", order_id=1))["code"] == "22"
    order = reference.sim.place_elsewhere(reference.account, "BTCUSDT", "sell", "0.01")
    details = await reference.data("order_info", order_id=order.id)
    assert "status" not in details["order_info"]
    assert (details["order_info"]["side"], details["trade_list"][0]["volume"]) == ("sell", D("0.01"))


async def test_lists_are_paged_and_cancel_all_keeps_to_its_market(spot):
    for _ in range(12):
        spot.sim.place_elsewhere(spot.account, "BTCUSDT", "buy", "0.001", 50000)
    other = spot.sim.place_elsewhere(spot.account, "ETHUSDT", "buy", "0.1", 2000)
    second = await spot.data("v2/new_order", page=2)
    assert (second["count"], len(second["resultList"])) == (12, 2)
    await spot.post("cancel_order_all")
    assert [order for order in spot.account.orders if order.status == "open"] == [other]


async def test_all_orders_spans_ten_minutes_in_its_own_zone(spot):
    async def found(hours, minutes=5):
        now, half = datetime.now(UTC) + timedelta(hours=hours), timedelta(minutes=minutes)
        reply = await spot.get("v2/all_order", startDate=f"{now - half:%F %T}", endDate=f"{now + half:%F %T}")
        return reply["data"]["count"] if reply["data"] else reply["code"]

    await spot.place()
    assert [await found(0), await found(8), await found(8, minutes=6)] == [0, 1, "100004"]
    assert len((await spot.data("v2/all_order"))["orderList"]) == 1
    spot.account.orders[0].created_at -= 700
    assert (await spot.data("v2/all_order"))["orderList"] == []


async def test_a_deposit_is_listed_once_credited(spot):
    users, uid = spot.sim.users, spot.sim.users.uid(spot.account)
    deposit = users.add_deposit(spot.account, "ETH", 2, "pending")
    assert (await spot.post("user_balance_info", uid=uid))["data"]["deposit_list"] == []
    users.move_deposit(deposit, "credited")
    [row] = (await spot.post("user_balance_info", email=users.email(spot.account)))["data"]["deposit_list"]
    assert (row["uid"], row["symbol"], row["amount"], spot.account.free("ETH")) == (uid, "ETH", 2, 2)
    asks = [{}, {"uid": 1}, {"uid": users.uid(spot.sim.open_account())}]
    assert [(await spot.post("user_balance_info", **each))["code"] for each in asks] == ["100004", "110020", "110032"]


async def test_public_data(spot):
    async def public(route, **query):
        return exact(await spot.http.get(route, params={"symbol": "btcusdt"} | query))["data"]

    spot.sim.set_price("BTCUSDT", 50000)
    btc = (await public("common/symbols"))[0]
    assert (btc["symbol"], btc["price_precision"], btc["amount_precision"]) == ("btcusdt", 1, 5)
    assert (await public("get_ticker"))["sell"] == "50005.00000000"
    assert {"symbol": "lunausdt", "last": D("0.4")} in (await public("get_allticker"))["ticker"]
    assert [(await public("market_dept", type=s))["tick"]["bids"][0][0] for s in ("step0", "step2")] == [49995, 49990]
    assert abs((await public("get_trades"))[0]["price"] - 50000) < 30
    *_, earlier, latest = await public("get_records", period=60)
    assert (latest[0] - earlier[0], latest[4]) == (3600, 50000)
    assert await public("get_records", period=7) is None


async def test_both_hosts_share_the_key_and_the_controls(spot):
    spot.sim.fail("place", Fault.ERROR_AFTER)
    order = spot.signed(side="BUY", type=2, volume=50)
    assert (await spot.http.post("create_order", data=order)).status_code == 500
    assert (len(spot.account.orders), spot.sim.count("place"), spot.sim.requests[-1].key) == (1, 1, spot.account.key)
    async with http_client(spot.sim.settings["COBIDEX_FUTURES_URL"]) as http:
        futures = CobidexClient(spot.sim, http)
        futures.account = spot.account
        assert (await futures.get("account"))["account"][0]["accountNormal"] == 10000
        latest, earlier = await futures.get("klines", interval="5min", limit=2)
        assert (latest["close"], latest["idx"] - earlier["idx"]) == ("60000", 300_000)
    spot.sim.rate_limit_per_second = 0
    assert ((await spot.http.get("get_allticker")).status_code, spot.sim.rate_limited) == (429, 1)
