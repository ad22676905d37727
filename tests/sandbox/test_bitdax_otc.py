from decimal import Decimal as D

import pytest

from botsvc.sandbox.exchanges import BitdaxSim
from tests.sandbox.exchange_clients import bitdax_client, exact, until

SELL = {"type": 2, "pair": "BTC-USDT", "operation": 1, "quantity": 0.01, "otc_percent": 2, "otc_limit": 58000}


@pytest.fixture(params=["notes", "reference"])
async def dax(request):
    async with bitdax_client(BitdaxSim(request.param)) as client:
        client.sim.rate_limit_per_second = 1000
        client.sim.allow_otc(client.account)
        yield client


async def test_an_otc_order_follows_the_outside_price_down_to_its_limit(dax):
    row = exact(await dax.call("POST", "order", SELL))
    assert (row["type"], D(row["price"]), D(row["otc_percent"]), D(row["otc_limit"])) == (2, 61200, 2, 58000)
    [order] = dax.account.orders
    for outside, price in [(70000, 71400), (50000, 58000)]:
        dax.sim.set_price("BTCUSDT", outside)
        assert exact(await dax.http.get("otcprice")) == {"price": outside}
        assert (order.status, D((await dax.details(order))["price"])) == ("open", price)


async def test_amending_takes_new_terms_and_may_cross(dax):
    await dax.call("POST", "order", SELL)
    [order] = dax.account.orders
    method, route = ("POST", "order/update/") if dax.sim.style == "notes" else ("PUT", f"order/{order.id}")
    change = {"id": int(order.id), "quantity": 0.02}
    assert "otc_percent" in (await dax.call(method, route, change | {"price": 61000})).json()
    assert (await dax.call(method, route, change | {"otc_percent": -1, "otc_limit": 59500})).json()["status"] == 1
    await until(lambda: order.status == "filled")
    assert (order.price, order.filled, D((await dax.details(order))["otc_percent"])) == (59500, D("0.02"), -1)


async def test_refusals(dax):
    for percent in ("much", "NaN", -100, None):
        assert "otc_percent" in (await dax.call("POST", "order", SELL | {"otc_percent": percent})).json()
    dax.sim.allow_otc(dax.account, False)
    response = await dax.call("POST", "order", SELL)
    assert (response.status_code, response.json()["type"]["message"]) == (400, "AutoOrdersDisabled")
    assert dax.account.orders == []


async def test_recent_trades_mix_ours_with_those_of_strangers(dax):
    order = dax.sim.place_elsewhere(dax.account, "BTCUSDT", "buy", "0.01")
    rows = exact(await dax.http.get("trades/BTC-USDT" if dax.sim.style == "notes" else "trades/?pair=BTC-USDT"))
    assert len(rows) == 100
    assert order.trades[0].id in [row["trade_id"] for row in rows[:3]]
    assert all(abs(row["price"] - 60000) < 30 for row in rows)
