from decimal import Decimal as D

import pytest

from botsvc.sandbox.exchanges import CoinDcxSim
from tests.sandbox.exchange_clients import coindcx_client, exact, http_client

BTC = "B-BTC_USDT"
PAGE = {"page": "1", "size": "10"}
BOTH = {"margin_currency_short_name": ["USDT", "INR"]}


@pytest.fixture
async def dcx():
    async with coindcx_client(CoinDcxSim()) as client:
        client.sim.rate_limit_per_second = 1000
        yield client


async def place(dcx, **changes):
    order = {"pair": BTC, "side": "buy", "order_type": "market_order", "notification": "no_notification"}
    return await dcx.futures("orders/create", order=order | {"total_quantity": 0.01} | changes)


async def orders(dcx, side, status, **more):
    return exact(await dcx.futures("orders", side=side, status=status, **PAGE | more))


async def position(dcx):
    return exact(await dcx.futures("positions", **PAGE | BOTH))[0]


def go_long(dcx, **options):
    return dcx.sim.perps.open_elsewhere(dcx.account, "BTCUSDT", "long", "0.01", **options)


def refusal(response):
    return response.status_code, response.json()["message"]


async def test_public_data_and_another_pairs_rules_for_an_unknown_pair(dcx):
    data = "/exchange/v1/derivatives/futures/data"
    assert exact(await dcx.http.get(f"{data}/active_instruments")) == [BTC, "B-ETH_USDT", "B-LUNA_USDT"]
    rules = exact(await dcx.http.get(f"{data}/instrument?pair={BTC}"))["instrument"]
    assert (rules["price_increment"], rules["dynamic_position_leverage_details"]["50"]) == (D("0.1"), 100_000)
    assert exact(await dcx.http.get(f"{data}/instrument?pair=B-NO_USDT"))["instrument"]["pair"] == "B-ETH_USDT"
    dcx.sim.set_price("BTCUSDT", 50000)
    async with http_client(dcx.sim.settings["COINDCX_PUBLIC_URL"]) as public:
        assert exact(await public.get("/market_data/v3/current_prices/futures/rt"))["prices"][BTC]["mp"] == 50000
        book = exact(await public.get(f"/market_data/v3/orderbook/{BTC}-futures/10"))
    assert (max(map(D, book["bids"])), min(map(D, book["asks"]))) == (49995, 50005)


async def test_round_trip_at_the_positions_leverage(dcx):
    assert (await place(dcx, leverage=10)).status_code == 422
    await dcx.futures("positions/update_leverage", pair=BTC, leverage="10")
    [order] = exact(await place(dcx, leverage=10, client_order_id="mine"))
    assert (order["status"], "client_order_id" in order) == ("initial", False)
    dcx.sim.set_price("BTCUSDT", 61000)
    row = await position(dcx)
    assert (row["avg_price"], row["mark_price"], row["liquidation_price"]) == (60006, 60000, D("54350.5"))
    assert (row["locked_user_margin"], row["locked_margin"]) == (D("60.006"), D("59.555955"))
    dcx.sim.perps.exit_parts = 3
    group_id = exact(await dcx.futures("positions/exit", id=row["id"]))["data"]["group_id"]
    parts = [(each["total_quantity"], each["group_id"]) for each in await orders(dcx, "sell", "filled")]
    assert parts == [(D("0.004"), group_id), (D("0.003"), group_id), (D("0.003"), group_id)]
    assert exact(await dcx.futures("wallets", "GET"))[0]["balance"] == "10008.97150074"
    history = exact(await dcx.futures("positions/transactions", position_ids=row["id"], stage="exit", **PAGE))
    assert sum(each["amount"] for each in history) == D("9.879")
    dates = {"from_date": "2020-01-01", "to_date": "2100-01-01"}
    [trade] = exact(await dcx.futures("trades", pair=BTC, order_id=order["id"], **dates | PAGE))
    assert (trade["fee_amount"], len(trade["fill_id"])) == (D("0.450045"), 36)


async def test_refused_orders(dcx):
    limit = {"order_type": "limit_order"}
    for changes, status, words in [
        ({"reduce_only": True}, 400, "limit orders only"),
        ({"price": 60000}, 422, "no price"),
        ({"total_quantity": 1}, 400, "Insufficient funds"),
        ({"total_quantity": 0.0105}, 400, "divisible by 0.001"),
        ({"pair": "B-ETH_USDT", "total_quantity": 0.001}, 400, "Minimum order value"),
        ({"pair": "B-LUNA_USDT", "total_quantity": 100}, 400, "exit-only"),
        ({"stop_loss_price": 61000}, 400, "less than the current"),
        ({"order_type": "stop_market", "stop_price": 59000}, 400, "greater than the current"),
        (limit | {"price": 64800.1}, 400, "lower than 64800"),
        (limit | {"price": 59000.05}, 400, "divisible by 0.1"),
        (limit | {"price": 59000, "reduce_only": True}, 400, "no position"),
    ]:
        code, message = refusal(await place(dcx, **changes))
        assert (code, words in message) == (status, True), changes
    await dcx.futures("positions/update_leverage", pair=BTC, leverage=50)
    assert "100000 USDT" in refusal(await place(dcx, total_quantity=2))[1]
    assert dcx.sim.perps.orders(dcx.account) == []


async def test_inr_position_is_hidden_by_default_and_takes_margin_in_rupees(dcx):
    opened = go_long(dcx, currency="INR")
    assert exact(await dcx.futures("positions", **PAGE)) == await orders(dcx, "buy", "filled") == []
    row = await position(dcx)
    assert (row["margin_currency_short_name"], row["settlement_currency_avg_price"]) == ("INR", 90)
    await dcx.futures("positions/add_margin", id=row["id"], amount=900)
    assert (opened.margin, dcx.sim.perps.free(dcx.account, "INR")) == (D("69.555955"), D("493699.46"))
    too_much = await dcx.futures("positions/remove_margin", id=row["id"], amount=6000)
    assert refusal(too_much) == (422, "Max 5174.52 INR can be removed")
    await dcx.futures("positions/remove_margin", id=row["id"], amount=900)
    assert opened.liquidation_price == D("54350.5")


async def test_reduce_only_is_clamped_and_a_plain_order_flips(dcx):
    opened = go_long(dcx)
    await place(dcx, side="sell", order_type="limit_order", price=59000, total_quantity=0.03, reduce_only=True)
    [order] = await orders(dcx, "sell", "partially_cancelled")
    assert (opened.quantity, order["cancelled_quantity"]) == (0, D("0.02"))
    await place(dcx, stop_loss_price=58000)
    await place(dcx, side="sell", total_quantity=0.03, stop_loss_price=62000)
    assert (opened.quantity, opened.entry, opened.stop_loss) == (D("-0.02"), 59994, None)


async def test_resting_order_is_edited_outlives_an_exit_and_is_cancelled_once(dcx):
    go_long(dcx)
    [order] = exact(await place(dcx, order_type="limit_order", price=50000))
    [edited] = exact(await dcx.futures("orders/edit", id=order["id"], price=51000, total_quantity=0.02))
    assert edited["locked_margin"] == 102
    await dcx.futures("positions/exit", id=(await position(dcx))["id"])
    assert (await position(dcx))["inactive_pos_buy"] == D("0.02")
    assert [(await dcx.futures("orders/cancel", id=order["id"])).status_code for _ in range(2)] == [200, 422]


async def test_whole_position_stops_half_fail_and_gain_a_quantity_when_they_fire(dcx):
    dcx.sim.perps.refusing_stop_loss = True
    await place(dcx, stop_loss_price=58000, take_profit_price=65000)
    row = await position(dcx)
    assert (row["stop_loss_trigger"], row["take_profit_trigger"]) == (None, 65000)
    stop = {"stop_loss": {"stop_price": "58000", "order_type": "stop_market"}}
    assert exact(await dcx.futures("positions/create_tpsl", id=row["id"], **stop))["stop_loss"]["success"] is False
    dcx.sim.perps.refusing_stop_loss = False
    target = {"take_profit": {"stop_price": "66000", "order_type": "take_profit_market"}}
    reply = exact(await dcx.futures("positions/create_tpsl", id=row["id"], **stop | target))
    assert (reply["take_profit"]["error"], reply["stop_loss"]["total_quantity"]) == ("TP already exists", 0)
    dcx.sim.set_price("BTCUSDT", 58000)
    fired, dropped = await orders(dcx, "sell", "filled,cancelled")
    assert (fired["stage"], fired["total_quantity"], fired["avg_price"]) == ("tpsl_exit", D("0.01"), D("57994.2"))
    assert (dropped["status"], dropped["total_quantity"]) == ("cancelled", 0)


async def test_stop_limit_waits_and_immediate_orders_take_only_what_is_there(dcx):
    dcx.sim.perps.set_liquidity("BTCUSDT", "0.004")
    await place(dcx, order_type="stop_limit", stop_price=61000, price=61100)
    for rule in ("immediate_or_cancel", "fill_or_kill"):
        await place(dcx, order_type="limit_order", price=60100, time_in_force=rule)
    placed = dcx.sim.perps.orders(dcx.account)
    expected = [("untriggered", 0), ("cancelled", D("0.004")), ("cancelled", 0)]
    assert [(order.status, order.filled) for order in placed] == expected
    dcx.sim.set_price("BTCUSDT", 61000)
    assert (placed[0].status, placed[0].average_price) == ("open", D("61006.1"))


async def test_cross_position_lives_on_the_wallet_whatever_its_row_says(dcx):
    dcx.sim.perps.fund(dcx.account, 200)
    opened = go_long(dcx, cross=True)
    assert (await dcx.futures("positions/margin_type", pair=BTC, margin_type="isolated")).status_code == 422
    assert ((await position(dcx))["liquidation_price"], opened.liquidation_price) == (D("54305.5"), D("40351.1"))
    dcx.sim.set_price("BTCUSDT", 41000)
    details = exact(await dcx.futures("positions/cross_margin_details", "GET"))
    assert (details["total_account_equity"], details["margin_ratio_cross"]) == (D("9.489955"), D("0.31615535"))
    dcx.sim.set_price("BTCUSDT", 40351)
    assert (opened.quantity, dcx.sim.perps.free(dcx.account)) == (0, 0)


async def test_funding_and_leverage_move_an_isolated_positions_margin(dcx):
    opened = go_long(dcx)
    dcx.sim.perps.charge_funding("BTCUSDT", "0.001")
    await dcx.futures("positions/update_leverage", pair=BTC, leverage=5)
    assert opened.margin == D("118.961955")
    dcx.sim.set_price("BTCUSDT", 57000)
    assert (await dcx.futures("positions/update_leverage", pair=BTC, leverage=50)).status_code == 422
    assert (opened.leverage, opened.margin, dcx.sim.perps.free(dcx.account)) == (5, D("118.961955"), D("9879.988"))
