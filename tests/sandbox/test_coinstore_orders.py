import asyncio
from decimal import Decimal

import pytest

from botsvc.sandbox.exchanges import Fault
from tests.sandbox.coinstore_client import RESTING_BUY, CoinstoreClient, coinstore_client
from tests.sandbox.exchange_clients import until

INFO = "/v2/trade/order/orderInfo"
MATCHES = "/trade/match/accountMatches"


@pytest.fixture
async def store():
    async with coinstore_client() as client:
        client.sim.orders.instant_fill_hidden_seconds = 0
        yield client


async def test_resting_order_holds_funds_and_is_listed_in_both_versions(store):
    number = (await store.place(clOrdId="a" * 32, timestamp=1234))["data"]["ordId"]
    store.sim.place_elsewhere(store.account, "ETHUSDT", "buy", 1, 2000)
    rows = (await store.post("/spot/accountList"))["data"]
    assert {row["type"]: row["balance"] for row in rows if row["currency"] == "USDT"} == {1: "7410", 4: "2590"}
    old, elsewhere = (await store.get("/trade/order/active"))["data"]
    assert (old["ordId"], old["ordPrice"], old["leavesQty"]) == (str(number), 59000, "0")
    [new] = (await store.get("/v2/trade/order/active", symbol="BTCUSDT"))["data"]
    assert (new["ordId"], new["clOrdId"], new["leavesQty"], new["timestamp"]) == (number, "a" * 32, "0.01", 1234)
    assert (await store.get(INFO, clOrdId=elsewhere["clOrdId"]))["data"]["symbol"] == "ETHUSDT"


async def test_market_buy_spends_an_amount_and_fees_come_out_of_what_is_received(store):
    info = await store.info(await store.placed(ordType="MARKET", ordAmt="601", ordQty=None))
    assert (info["ordStatus"], info["ordQty"], info["cumQty"], info["avgPrice"]) == ("FILLED", "0", "0.01001", "60006")
    assert store.account.totals == {"BTC": Decimal("0.50999999"), "USDT": Decimal("9399.33994")}
    await store.placed(ordType="MARKET", side="SELL")
    sell, buy = (await store.get(MATCHES, symbol="BTCUSDT"))["data"]
    assert (buy["fee"], buy["feeCurrencyId"]) == (Decimal("0.00001001"), buy["baseCurrencyId"])
    assert (sell["fee"], sell["feeCurrencyId"]) == (Decimal("0.59994"), sell["quoteCurrencyId"])


@pytest.mark.parametrize(
    ("changes", "state", "filled"),
    [
        ({}, "PARTIAL_FILLED", "0.004"),
        ({"timeInForce": "IOC"}, "CANCELED", "0.004"),
        ({"timeInForce": "FOK"}, "CANCELED", "0"),
        ({"timeInForce": "FOK", "ordQty": "0.004"}, "FILLED", "0.004"),
        ({"ordType": "POST_ONLY"}, "CANCELED", "0"),
        ({"ordType": "POST_ONLY", "ordPrice": 59000}, "SUBMITTED", "0"),
        ({"ordType": "MARKET", "side": "SELL"}, "CANCELED", "0.004"),
    ],
)
async def test_order_types_in_a_thin_market(store, changes, state, filled):
    store.sim.set_liquidity("BTCUSDT", "0.004")
    info = await store.info(await store.placed(**{"ordPrice": 61000} | changes))
    assert (info["ordStatus"], info["cumQty"]) == (state, filled)


async def test_refusals_place_nothing(store):
    store.sim.orders.closed_to_api.add("ETHUSDT")
    refusals = [
        ({"symbol": "btcusdt"}, "3011"),
        ({"symbol": "ETHUSDT"}, "3130"),
        ({"symbol": "LUNAUSDT", "ordQty": 50, "ordPrice": "0.3"}, "400"),
        ({"ordQty": 1}, "3113"),
        ({"ordType": "MARKET", "ordAmt": "10000.01"}, "3113"),
        ({"ordType": "MARKET", "ordAmt": 4}, "400"),
        ({"ordType": "MARKET"}, "400"),
        ({"ordPrice": "59000.001"}, "400"),
        ({"ordQty": "0.010001"}, "400"),
        ({"ordQty": "NaN"}, "400"),
        ({"clOrdId": "with-dashes"}, "400"),
        ({"timestamp": None}, "400"),
    ]
    for changes, code in refusals:
        reply = await store.place(**changes)
        assert (reply["code"], bool(reply["msg"])) == (code, True), changes
    assert store.account.orders == []


async def test_finished_order_loses_its_client_id_and_is_found_by_its_timestamp(store):
    order = await store.placed(clOrdId="mine", timestamp=777)
    assert (await store.place(clOrdId="mine"))["code"] == "3111"
    store.sim.set_price("BTCUSDT", 58000)
    assert (await store.get(INFO, clOrdId="mine"))["code"] == "4003"
    [fill] = (await store.get(MATCHES, symbol="BTCUSDT"))["data"]
    [info] = (await store.get("/trade/order/orderInfo", ordId=fill["orderId"]))["data"]
    assert (info["ordId"], info["clOrdId"], info["timestamp"], info["ordState"]) == (int(order.id), "0", 777, "FILLED")
    assert await store.placed(clOrdId="mine") is not order


async def test_instant_fill_cannot_be_looked_up_for_a_moment(store):
    store.sim.orders.instant_fill_hidden_seconds = 60
    order = await store.placed(ordPrice=61000)
    assert (await store.get(INFO, ordId=order.id))["code"] == "4003"
    store.sim.orders.instant_fill_hidden_seconds = 0.01
    await asyncio.sleep(0.02)
    assert (await store.info(order))["ordStatus"] == "FILLED"


async def test_reference_style_replies():
    async with coinstore_client("reference") as store:
        number = (await store.place(symbol="btcusdt", clOrdId="mine", ordPrice=61000))["data"]["order_id"]
        assert [row["ordId"] for row in (await store.get(INFO, clOrdId="mine"))["data"]] == [number]
        assert (await store.get("/trade/order/orderInfo", ordId=number))["data"]["clOrdId"] == "mine"
        refusal = await store.post("/trade/order/cancel", symbol="BTCUSDT", ordId=number)
        assert refusal == {"code": 3103, "message": "order-not-found"}


async def test_batch_takes_what_it_can_up_to_fifty_open_orders(store):
    orders = [RESTING_BUY | {"ordQty": 9}] + [RESTING_BUY | {"ordQty": "0.001"}] * 51
    rows = (await store.post("/trade/order/placeBatch", symbol="BTCUSDT", timestamp=1, orders=orders))["data"]
    assert [row.get("errno") for row in rows] == [3113] + [None] * 50 + [400]
    assert len(store.account.orders) == 50


async def test_cancelling_many_touches_only_the_market_named(store):
    first, _, third = [await store.placed(clOrdId=name) for name in ("a", "b", "c")]
    ether = await store.placed(symbol="ETHUSDT", ordPrice=2000)
    by_id = await store.post("/trade/order/cancelBatch", symbol="BTCUSDT", orderIds=[int(first.id), int(ether.id)])
    assert by_id["data"] == {"success": [int(first.id)], "reject": [int(ether.id)]}
    by_name = await store.post("/trade/order/cancelBatchByClOrdId", symbol="BTCUSDT", clientOrderIds=["a", "b"])
    assert by_name["data"] == {"success": ["b"], "reject": ["a"]}
    assert [order for order in store.account.orders if order.status == "open"] == [third, ether]


async def test_cancel_reply_proves_nothing(store):
    async def cancel(order):
        reply = await store.post("/trade/order/cancel", symbol="BTCUSDT", ordId=int(order.id))
        return reply["data"]["state"], order.status

    filled, resting = await store.placed(ordPrice=61000), await store.placed()
    assert await cancel(filled) == ("CANCELED", "filled")
    store.sim.orders.ignoring_cancels = True
    assert await cancel(resting) == ("CANCELED", "open")
    store.sim.orders.ignoring_cancels, store.sim.orders.cancel_delay_seconds = False, 0.02
    await cancel(resting)
    await until(lambda: resting.status == "cancelled")


async def test_orders_of_another_account_are_out_of_reach(store):
    order, other = await store.placed(), CoinstoreClient(store.sim, store.http)
    assert (await other.get(INFO, ordId=order.id))["code"] == "4003"
    assert (await other.post("/trade/order/cancel", symbol="BTCUSDT", ordId=order.id))["code"] == "3103"


async def test_fills_are_paged_per_symbol_newest_first(store):
    order = await store.placed()
    for quantity in ("0.001", "0.002", "0.007"):
        store.sim.fill(order, quantity)
    store.sim.place_elsewhere(store.account, "BTCUSDT", "sell", "0.1")

    async def fills(**query):
        rows = (await store.get(MATCHES, symbol="BTCUSDT", **query))["data"]
        return [(str(row["execQty"]), row["orderState"], row["matchRole"]) for row in rows]

    assert await fills(ordId=order.id, pageSize=2) == [("0.007", 50, -1), ("0.002", 12, -1)]
    assert await fills(pageSize=3, pageNum=2) == [("0.001", 12, -1)]
    assert await fills(side=-1) == [("0.1", 50, 1)]
    assert (await store.get(MATCHES))["code"] == "400"


@pytest.mark.parametrize("code", [500, 10001])
async def test_server_error_can_hide_an_order_that_was_taken(store, code):
    store.sim.server_error_code = code
    store.sim.fail("place", Fault.ERROR_AFTER)
    assert (int((await store.place())["code"]), len(store.account.orders)) == (code, 1)
