import json
from decimal import Decimal as D

import pytest

from botsvc.sandbox.exchanges import CoinDcxSim
from tests.sandbox.exchange_clients import coindcx_client, exact


@pytest.fixture
async def dcx():
    async with coindcx_client(CoinDcxSim()) as client:
        client.sim.rate_limit_per_second = 1000
        client.sim.margin.offer("BTCUSDT")
        yield client


async def create(dcx, **changes):
    order = {"market": "BTCUSDT", "side": "buy", "order_type": "market_order", "quantity": 0.01, "ecode": "B"}
    return await dcx.call("margin/create", **order | {"leverage": 5} | changes)


async def placed(dcx, **changes):
    assert exact(await create(dcx, **changes))[0]["status"] == "init"
    return dcx.sim.margin.orders(dcx.account)[-1]


async def status_of(dcx, route, order, **fields):
    return (await dcx.call(f"margin/{route}", id=order.id, **fields)).status_code


async def read(dcx, order):
    return exact(await dcx.call("margin/order", id=order.id, details=True))[0]


async def test_only_an_offered_market_takes_margin_orders(dcx):
    markets = {each["coindcx_name"]: each for each in exact(await dcx.http.get("/exchange/v1/markets_details"))}
    assert (markets["BTCUSDT"]["max_leverage"], markets["BTCUSDT"]["max_leverage_short"]) == (5, 3)
    assert (markets["ETHUSDT"]["max_leverage"], "max_leverage" in markets["PEPEUSDT"]) == (0, False)
    for changes in ({"market": "ETHUSDT"}, {"side": "sell"}, {"quantity": 1}, {"target_price": 59000}):
        assert (await create(dcx, **changes)).status_code == 400, changes
    assert dcx.account.free("USDT") == 10_000


async def test_order_draws_on_the_spot_wallet_and_closes_at_its_target(dcx):
    order = await placed(dcx, target_price=63000)
    assert (order.status, order.entry, order.stop_loss) == ("open", 60006, D("48904.89"))
    assert dcx.account.locked("USDT") == order.margin == D("120.252024")
    entry, target = (await read(dcx, order))["orders"]
    assert await status_of(dcx, "edit_price_of_target_order", order, itpo_id=entry["id"], target_price=62000) == 404
    await status_of(dcx, "edit_price_of_target_order", order, itpo_id=str(target["id"]), target_price=62000)
    dcx.sim.set_price("BTCUSDT", 62500)
    row = await read(dcx, order)
    assert (row["status"], row["avg_exit"], row["pnl"], row["active_pos"]) == ("close", 62000, D("19.94"), 0)
    assert dcx.account.free("USDT") == D("10018.71994")


async def test_margin_moves_the_automatic_stop_and_the_stop_closes_a_short(dcx):
    order = dcx.sim.margin.open_elsewhere(dcx.account, "BTCUSDT", "sell", "0.01", 2)
    assert order.stop_loss == D("87741.22")
    await status_of(dcx, "remove_margin", order, amount=100)
    assert (order.stop_loss, order.leverage) == (D("78509.68"), 3)
    assert await status_of(dcx, "remove_margin", order, amount=1) == 422
    await status_of(dcx, "add_margin", order, amount=100)
    assert order.stop_loss == D("87741.22")
    assert [await status_of(dcx, "edit_sl", order, sl_price=each) for each in (90000, 59000, 61000)] == [400, 400, 200]
    dcx.sim.set_price("BTCUSDT", 61000)
    assert (order.status, order.exit) == ("close", D("61006.1"))


async def test_trailing_stop_follows_the_price_one_way(dcx):
    order = await placed(dcx, trailing_sl=True)
    assert await status_of(dcx, "edit_sl", order, sl_price=57000) == 422
    await status_of(dcx, "edit_trailing_sl", order, sl_price=57000)
    for price in (70000, 67000):
        dcx.sim.set_price("BTCUSDT", price)
    assert (order.stop_loss, (await read(dcx, order))["trail_percent"]) == (66500, 5)
    assert [await status_of(dcx, route, order) for route in ("cancel", "exit", "exit")] == [422, 200, 422]


async def test_waiting_orders_enter_as_the_price_moves_or_are_cancelled(dcx):
    limit = await placed(dcx, order_type="limit_order", price=59000)
    stop = await placed(dcx, order_type="stop_limit", stop_price=61000, price=61100)
    await status_of(dcx, "edit_target", stop, target_price=65000)
    assert [await status_of(dcx, route, limit) for route in ("exit", "cancel")] == [422, 200]
    dcx.sim.set_price("BTCUSDT", 61000)
    assert (stop.entry, stop.resting_target.price, dcx.account.locked("USDT")) == (D("61006.1"), 65000, stop.margin)
    response = await dcx.call("margin/fetch_orders", status="open,cancelled", size=1, page=2)
    assert [(row["id"], "orders" in row) for row in exact(response)] == [(limit.id, False)]
    assert json.loads(response.headers["x-pagination"])["total"] == 2


async def test_reference_style_calls_a_resting_order_open():
    async with coindcx_client(CoinDcxSim("reference")) as dcx:
        dcx.sim.margin.offer("BTCUSDT")
        row = await read(dcx, await placed(dcx, order_type="limit_order", price=59000))
    assert (row["status"], row["active_pos"]) == ("open", 0)
