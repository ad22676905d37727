from decimal import Decimal as D

import pytest

from botsvc.sandbox.exchanges import CobidexSim, Fault
from tests.sandbox.exchange_clients import cobidex_client, now_ms


@pytest.fixture
async def cobi():
    async with cobidex_client(CobidexSim()) as client:
        client.sim.rate_limit_per_second = 1000
        yield client


@pytest.fixture
async def reference():
    async with cobidex_client(CobidexSim("reference")) as client:
        yield client


async def positions(cobi):
    [account] = (await cobi.get("account"))["account"]
    return [position for group in account["positionVos"] for position in group["positions"]]


async def test_public_data(cobi, reference):
    contracts = [(c["symbol"], c["multiplier"], c["status"], c["side"]) for c in await cobi.get("contracts")]
    assert contracts[:3] == [
        ("E-BTC-USDT", D("0.001"), 1, 1),
        ("E-ETH-USDT", D("0.01"), 1, 1),
        ("E-LUNA-USDT", 10, 0, 1),
    ]
    assert contracts[3:] == [("S-BTC-USDT", D("0.1"), 1, 1), ("E-BTC-USD", 100, 1, 0)]
    cobi.sim.set_price("BTCUSDT", 50000)
    assert ((await cobi.get("index"))["tagPrice"], (await reference.get("index"))["markPrice"]) == (50000, 60000)
    assert (await cobi.get("depth", limit=1))["asks"] == [["50005.00000000", "2000.00000000"]]
    assert ((await cobi.get("ticker"))["last"], await cobi.get("ping")) == ("50000", {})


async def test_signature_key_and_clock_window(cobi):
    response = await cobi.call("GET", "account", secret="wrong")
    assert (response.status_code, response.json()["code"]) == (200, "-1022")
    for offset, code in [(4, None), (6, "-1021"), (-0.5, None), (-3, "-1021")]:
        cobi.sim.clock_offset_seconds = offset
        assert (await cobi.get("account")).get("code") == code
    assert abs((await cobi.get("time"))["serverTime"] - (now_ms() - 3000)) < 1000
    cobi.sim.revoke(cobi.account)
    assert (await cobi.get("account"))["code"] == "-2015"


async def test_long_and_short_coexist_and_close_never_flips(cobi):
    await cobi.place()
    await cobi.place(side="SELL", price=59900, volume=5, positionType=1)
    short, long = await positions(cobi)
    assert (long["side"], long["volume"], long["leverageLevel"], long["reducePrice"]) == ("BUY", 10, 20, D("57350.8"))
    assert (short["side"], short["volume"], short["positionType"]) == ("SELL", 5, 1)
    reply = await cobi.place(side="SELL", open="CLOSE", type="MARKET", volume=30)
    order = await cobi.get("order", **reply)
    assert (order["status"], order["executedQty"], order["orderId"] > 2**53) == ("CANCELED", 10, True)
    assert [each.quantity for each in cobi.sim.perps.positions(cobi.account)] == [D("-0.005")]
    assert (await cobi.place(side="SELL", open="CLOSE"))["code"] == "-2100"
    [trade] = await cobi.get("myTrades", limit=1)
    assert (trade["askId"], trade["qty"], trade["price"]) == (order["orderId"], "10", "59994")


async def test_market_order_that_opens_reads_its_volume_by_style(cobi, reference):
    for client, coins in [(cobi, "0.002"), (reference, "0.13")]:
        await client.place(type="MARKET", volume=130)
        assert client.sim.perps.positions(client.account)[0].quantity == D(coins)


async def test_resting_and_immediate_orders(cobi):
    assert (await cobi.get("openOrders"))["data"] is (await cobi.get("order", orderId=1))["data"] is None
    assert (await cobi.get("order", **await cobi.place(price=59000, timeInForce="IOC")))["status"] == "EXPIRED"
    reply = await cobi.place(price=59000)
    cobi.sim.perps.fill(cobi.sim.perps.orders(cobi.account)[-1], "0.004")
    assert [(each["status"], each["executedQty"]) for each in await cobi.get("openOrders")] == [("PART_FILLED", 4)]
    assert await cobi.post("cancel", **reply) == reply
    assert [(await cobi.post("cancel", orderId=each))["code"] for each in (reply["orderId"], 1)] == ["-1145", "-2013"]


async def test_refused_orders(cobi):
    for changes, code in [
        ({"volume": 1.5}, "-1111"),
        ({"price": 60100.05}, "-1111"),
        ({"volume": 4000}, "-2017"),
        ({"contractName": "E-LUNA-USDT"}, "-1121"),
        ({"clientOrderId": "x" * 32}, "-1102"),
    ]:
        assert (await cobi.place(**changes))["code"] == code, changes


async def test_leverage_can_be_edited_only_where_the_route_exists(cobi):
    assert (await cobi.post("edit_lever", nowLevel=51))["code"] == "-2103"
    assert (await cobi.post("edit_lever", nowLevel=5))["code"] == "0"
    cobi.sim.has_edit_lever = False
    assert (await cobi.call("POST", "edit_lever", contractName="E-BTC-USDT", nowLevel=9)).status_code == 404
    await cobi.place(side="SELL", price=59900)
    assert (await positions(cobi))[0]["leverageLevel"] == 5


async def test_liquidated_position_vanishes_without_an_order_or_a_trade(cobi):
    position = cobi.sim.perps.open_elsewhere(cobi.account, "BTCUSDT", "long", "0.01")
    cobi.sim.perps.freeze(position)
    assert (await positions(cobi))[0]["freezeLock"] == 1
    cobi.sim.set_price("BTCUSDT", 50000)
    assert (await positions(cobi), cobi.sim.perps.free(cobi.account)) == ([], D("9939.994"))
    assert len(await cobi.get("myTrades")) == len(cobi.sim.perps.orders(cobi.account)) == 1


async def test_unknown_outcomes_by_style(cobi, reference):
    cobi.sim.fail("perp_place", Fault.ERROR_AFTER, times=2)
    assert [(await cobi.place(clientOrderId="same"))["code"] for _ in range(2)] == ["-1006", "-1007"]
    assert (await positions(cobi))[0]["volume"] == 20
    reference.sim.fail("positions", Fault.ERROR_BEFORE)
    assert (await reference.call("GET", "account")).status_code == 504


async def test_six_calls_in_two_seconds_and_more_on_the_fast_routes(reference):
    replies = [await reference.call("GET", "openOrders", contractName="E-BTC-USDT") for _ in range(7)]
    assert [reply.status_code for reply in replies] == [200] * 6 + [429]
    assert (await reference.call("GET", "account")).status_code == 200
