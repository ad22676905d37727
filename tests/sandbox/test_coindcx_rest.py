import json
from datetime import datetime
from decimal import Decimal
from uuid import UUID

import pytest

from botsvc.sandbox.exchanges import CoinDcxSim
from tests.sandbox.exchange_clients import CoinDcxClient, coindcx_client, exact, http_client, now_ms


@pytest.fixture
async def reference():
    async with coindcx_client(CoinDcxSim("reference")) as client:
        yield client


async def test_listing_reverses_base_and_target_and_writes_small_numbers_with_exponents(dcx):
    response = await dcx.http.get("/exchange/v1/markets_details")
    markets = {market["coindcx_name"]: market for market in exact(response)}
    inr = markets["BTCINR"]
    assert (inr["base_currency_short_name"], inr["pair"], inr["order_types"]) == ("INR", "I-BTC_INR", ["limit_order"])
    assert markets["PEPEUSDT"]["symbol"] != "PEPEUSDT"
    assert '"min_price":9.12e-8' in response.text
    assert markets["LUNAUSDT"]["status"] == "inactive"
    assert "LUNAUSDT" not in exact(await dcx.http.get("/exchange/v1/markets"))


async def test_ticker_is_cached_and_lacks_some_quotes(dcx):
    await dcx.http.get("/exchange/ticker")
    dcx.sim.set_price("BTCUSDT", 50000)
    tickers = {ticker["market"]: ticker for ticker in exact(await dcx.http.get("/exchange/ticker"))}
    assert (tickers["BTCUSDT"]["bid"], tickers["XRPUSDT"]["bid"]) == ("59994", 0)
    assert "ask" not in tickers["PEPEUSDT"]
    assert abs(tickers["BTCUSDT"]["timestamp"] - now_ms() / 1000) < 5


async def test_book_is_unsorted_and_only_on_the_public_host(dcx):
    route = "/market_data/orderbook?pair=B-BTC_USDT"
    async with http_client(dcx.sim.settings["COINDCX_PUBLIC_URL"]) as public:
        asks = [Decimal(price) for price in exact(await public.get(route))["asks"]]
        assert (await public.get("/exchange/ticker")).status_code == 404
    assert min(asks) == dcx.sim.ask("BTCUSDT")
    assert min(asks) not in (asks[0], asks[-1])
    assert (await dcx.http.get(route)).status_code == 404


async def test_signature_must_cover_the_bytes_sent_and_the_key_must_be_live(dcx):
    text = json.dumps({"timestamp": now_ms()})
    assert (await dcx.send("users/balances", text)).status_code == 200
    assert (await dcx.send("users/balances", text, signed_text=text.replace(" ", ""))).status_code == 401
    dcx.account.revoked = True
    assert (await dcx.send("users/balances", text)).status_code == 401


async def test_timestamp_must_be_recent_milliseconds_on_the_exchanges_clock(dcx):
    assert (await dcx.call("users/balances", timestamp=now_ms() // 1000)).status_code == 400
    assert (await dcx.send("users/balances", "{}")).status_code == 400
    dcx.sim.clock_offset_seconds = 60
    assert (await dcx.call("users/balances")).status_code == 400
    assert (await dcx.call("users/balances", timestamp=now_ms() + 60_000)).status_code == 200


async def test_request_without_a_user_agent_gets_an_html_refusal(dcx):
    del dcx.http.headers["User-Agent"]
    response = await dcx.http.get("/exchange/ticker")
    assert (response.status_code, response.text[:9]) == (403, "<!DOCTYPE")


async def test_market_order_is_reported_open_then_reads_filled_with_its_fee(dcx):
    [placed] = exact(await dcx.place(order_type="market_order", client_order_id="mine"))["orders"]
    read = exact(await dcx.call("orders/status", client_order_id="mine"))
    assert (placed["status"], read["status"]) == ("open", "filled")
    assert (read["avg_price"], read["fee_amount"]) == (60006, Decimal("0.60006"))
    assert placed["id"].isdigit()
    assert abs(datetime.fromisoformat(placed["created_at"]).timestamp() * 1000 - read["created_at"]) < 2
    balances = exact(await dcx.call("users/balances"))
    assert {"currency": "USDT", "balance": "9399.33994", "locked_balance": "0"} in balances


async def test_market_order_loses_what_the_liquidity_cannot_fill(dcx):
    dcx.sim.set_liquidity("BTCUSDT", "0.004")
    await dcx.place(order_type="market_order")
    [order] = dcx.account.orders
    read = await dcx.status(order)
    assert (order.filled, dcx.account.locked("USDT")) == (Decimal("0.004"), 0)
    assert (read["status"], read["remaining_quantity"]) == ("partially_cancelled", 0)


async def test_reference_style_has_uuids_bare_lists_and_keeps_a_cancelled_remainder(reference):
    await reference.place(price_per_unit="59000")
    [order] = reference.account.orders
    [active] = exact(await reference.call("orders/active_orders", market="BTCUSDT"))
    assert UUID(active["id"]) == UUID(order.id)
    reference.sim.fill(order, "0.004")
    assert (await reference.status(order))["status"] == "partially_filled"

    assert (await reference.call("orders/cancel", id=order.id)).text == ""
    read = await reference.status(order)
    assert (read["status"], read["remaining_quantity"]) == ("cancelled", Decimal("0.006"))
    assert (await reference.call("orders/cancel", id=order.id)).status_code == 400


@pytest.mark.parametrize(
    ("changes", "status", "words"),
    [
        ({"total_quantity": "0.01"}, 422, "Invalid Request"),
        ({"market": "PEPEUSDT", "total_quantity": 10**6, "price_per_unit": 9e-06}, 422, "Invalid Request"),
        ({"total_quantity": float("nan")}, 422, "Invalid Request"),
        ({"market": "PEPEUSD"}, 422, "Invalid Request"),
        ({"total_quantity": 0.010001}, 400, "BTC precision"),
        ({"price_per_unit": 59000.001}, 400, "USDT precision"),
        ({"price_per_unit": 1}, 400, "Price should be between"),
        ({"market": "XRPUSDT", "total_quantity": 10.25, "price_per_unit": 2}, 400, "multiple of 0.1"),
        ({"market": "XRPUSDT", "total_quantity": 10, "order_type": "market_order"}, 400, "between 0 and 0"),
        ({"market": "XRPUSDT", "total_quantity": 1, "price_per_unit": 2}, 400, "Minimum order value"),
        ({"market": "BTCINR", "order_type": "market_order"}, 400, "Order type not allowed"),
        ({"market": "LUNAUSDT"}, 400, "not active"),
        ({"client_order_id": "x" * 37}, 400, "longer than 36"),
        ({"total_quantity": 1}, 422, "Insufficient funds"),
    ],
)
async def test_order_that_breaks_a_rule_is_refused(dcx, changes, status, words):
    response = await dcx.place(**changes)
    assert (response.status_code, response.json()["status"]) == (status, "error")
    assert words in response.json()["message"]
    assert dcx.account.orders == []


async def test_client_id_stays_used_after_its_order_ends(dcx):
    await dcx.place(client_order_id="once", order_type="market_order")
    assert (await dcx.place(client_order_id="once")).status_code == 400
    assert len(dcx.account.orders) == 1


async def test_unknown_order_and_wrong_path_are_different_404s(dcx):
    theirs = dcx.sim.place_elsewhere(dcx.sim.open_account(), "BTCUSDT", "buy", "0.01")
    replies = [await dcx.call("orders/status", id=theirs.id), await dcx.call("orders/state", id=theirs.id)]
    assert [(r.status_code, r.json()["message"]) for r in replies] == [(404, "Order not found"), (404, "not_found")]


async def test_cancelling_a_finished_order_is_a_422_with_no_reason(dcx):
    order = dcx.sim.place_elsewhere(dcx.account, "BTCUSDT", "buy", "0.01", 59000)
    dcx.sim.reject(order)
    response = await dcx.call("orders/cancel", id=order.id)
    assert (response.status_code, response.json()["message"]) == (422, "Invalid Request")
    assert (await dcx.status(order))["status"] == "rejected"


async def test_order_edited_across_the_spread_fills(dcx):
    await dcx.place()
    [order] = dcx.account.orders
    assert exact(await dcx.call("orders/edit", id=order.id, price_per_unit=61000))["price_per_unit"] == 61000
    assert (order.status, order.average_price) == ("filled", 60006)


async def test_batches_take_ten_ids_and_skip_unknown_ones(dcx):
    ids = [dcx.sim.place_elsewhere(dcx.account, "BTCUSDT", "buy", "0.001", 59000).id for _ in range(11)]
    assert (await dcx.call("orders/status_multiple", ids=ids)).status_code == 422
    assert [row["id"] for row in exact(await dcx.call("orders/status_multiple", ids=["1", ids[0]]))] == ids[:1]
    await dcx.send("orders/cancel_by_ids", json.dumps({"ids": ids[:10]}))
    assert [order.status for order in dcx.account.orders] == ["cancelled"] * 10 + ["open"]


async def test_active_orders_need_a_market_and_come_200_a_page_at_most(dcx):
    for _ in range(201):
        dcx.sim.place_elsewhere(dcx.account, "BTCUSDT", "sell", "0.001", 70000)
    assert (await dcx.call("orders/active_orders")).status_code == 422
    pages = [await dcx.call("orders/active_orders", market="BTCUSDT", size=1000, page=page) for page in (1, 2)]
    assert [len(page.json()["orders"]) for page in pages] == [200, 1]
    assert [json.loads(page.headers["x-pagination"])["next_page"] for page in pages] == [2, None]


async def test_trade_history_covers_all_markets_500_at_a_time(dcx):
    for _ in range(500):
        dcx.sim.place_elsewhere(dcx.account, "BTCUSDT", "buy", "0.0001")
    last = dcx.sim.place_elsewhere(dcx.account, "USDTINR", "buy", 10)
    first_page = exact(await dcx.call("orders/trade_history", limit=5000))
    [rest] = exact(await dcx.call("orders/trade_history", from_id=first_page[-1]["id"]))
    assert (len(first_page), rest["order_id"], rest["fee_amount"]) == (500, last.id, "4.5005")
    assert exact(await dcx.call("orders/trade_history", sort="desc", limit=1)) == [rest]
    assert exact(await dcx.call("orders/trade_history", from_timestamp=rest["timestamp"] + 1)) == []


async def test_rate_limit_is_per_key_and_gives_no_retry_after(dcx):
    dcx.sim.rate_limit_per_second = 2
    replies = [await dcx.call("users/balances") for _ in range(3)]
    assert [reply.status_code for reply in replies] == [200, 200, 429]
    assert "Retry-After" not in replies[-1].headers
    assert (await CoinDcxClient(dcx.sim, dcx.http).call("users/balances")).status_code == 200
    assert (await dcx.http.get("/exchange/ticker")).status_code == 200
    assert dcx.sim.rate_limited == 1


async def test_cancel_all_has_its_own_limit_of_30_a_minute(dcx):
    dcx.sim.rate_limit_per_second = 1000
    buy = dcx.sim.place_elsewhere(dcx.account, "BTCUSDT", "buy", "0.01", 59000)
    sell = dcx.sim.place_elsewhere(dcx.account, "BTCUSDT", "sell", "0.01", 61000)
    replies = [await dcx.call("orders/cancel_all", market="BTCUSDT", side="buy") for _ in range(31)]
    assert [reply.status_code for reply in replies] == [200] * 30 + [429]
    assert (buy.status, sell.status) == ("cancelled", "open")
