import time
from decimal import Decimal
from email.utils import parsedate_to_datetime

import pytest

from botsvc.sandbox.exchanges import BitdaxSim, Fault
from tests.sandbox.exchange_clients import bitdax_client, exact, now_ms, until


@pytest.fixture
async def dax():
    async with bitdax_client(BitdaxSim()) as client:
        yield client


@pytest.fixture
async def reference():
    async with bitdax_client(BitdaxSim("reference")) as client:
        client.sim.rate_limit_per_second = 100
        yield client


async def test_summary_has_the_true_ask_which_the_book_rounds_down(dax):
    summary = exact(await dax.http.get("summary"))["data"]
    book = exact(await dax.http.get("orderbook/XRP-USDT"))
    assert (summary["XRP_USDT"]["lowest_ask"], book["asks"][0][0]) == (Decimal("2.50025"), Decimal("2.5"))
    assert exact(await dax.http.get("ticker"))["TRX_USDT"]["is_frozen"] == 1
    assert {"id": "BTC-USDT", "base": "BTC", "quote": "USDT"} in exact(await dax.http.get("markets"))


@pytest.mark.parametrize("route", ["orderbook", "trades"])
async def test_each_style_serves_market_data_on_its_own_path_only(dax, reference, route):
    paths = [f"{route}/BTC-USDT", f"{route}/?pair=BTC-USDT"]
    assert [(await dax.http.get(path)).status_code for path in paths] == [200, 404]
    assert [(await reference.http.get(path)).status_code for path in paths] == [404, 200]


async def test_trailing_slash_is_not_found(dax):
    assert (await dax.call("GET", "balance/")).status_code == 404


async def test_bad_credentials_are_403_or_401(dax, reference):
    assert (await dax.call("GET", "balance", secret="wrong")).status_code == 403
    reference.sim.revoke(reference.account)
    assert (await reference.call("GET", "balance")).status_code == 401


async def test_nonce_three_below_the_last_is_refused_for_that_url_only(dax):
    statuses = [(await dax.call("GET", "balance", nonce=nonce)).status_code for nonce in (1000, 1000, 998, 997)]
    assert statuses == [200, 200, 200, 403]
    assert (await dax.call("GET", "order", nonce=5)).status_code == 200


async def test_crossing_order_is_first_reported_open_then_fills(dax):
    response = await dax.place(price=61000)
    assert (response.status_code, exact(response)["state"], exact(response)["executed"]) == (201, 0, False)
    [order] = dax.account.orders
    await until(lambda: order.status == "filled")
    read = await dax.details(order)
    assert (read["state"], read["quantity_left"], read["vwap"]) == (1, 0, 60006)
    assert "matches" not in read
    assert exact(await dax.call("GET", "balance"))["BTC"] == {"actual": Decimal("0.50999"), "orders": 0}


async def test_vwap_is_zero_until_a_part_filled_order_is_cancelled(dax):
    order = dax.sim.place_elsewhere(dax.account, "BTCUSDT", "buy", "0.01", 59000)
    dax.sim.fill(order, "0.004")
    read = await dax.details(order)
    assert (read["state"], read["executed"], read["vwap"]) == (0, True, 0)
    assert exact(await dax.call("GET", "balance/USDT"))["orders"] == 354

    assert (await dax.call("DELETE", f"order/{order.id}")).status_code == 204
    await until(lambda: order.status == "cancelled")
    read = await dax.details(order)
    assert (read["state"], read["quantity_left"], read["vwap"]) == (2, Decimal("0.006"), 59000)
    assert (await dax.call("DELETE", f"order/{order.id}")).status_code == 400


async def test_order_can_fill_after_its_cancel_was_accepted(dax):
    dax.sim.match_delay_seconds = 60
    order = dax.sim.place_elsewhere(dax.account, "BTCUSDT", "buy", "0.01", 59000)
    await dax.call("DELETE", f"order/{order.id}")
    dax.sim.set_price("BTCUSDT", 58000)
    assert (await dax.details(order))["state"] == 1


async def test_reference_details_show_matches_but_no_remainder_or_times(reference):
    response = await reference.place()
    assert (response.status_code, response.json()["quantity_left"]) == (200, "0.01000000")
    [order] = reference.account.orders
    reference.sim.fill(order)
    read = await reference.details(order)
    assert [(match["order_price"], match["quantity"]) for match in read["matches"]] == [
        ("59000.00000000", "0.01000000")
    ]
    assert not {"quantity_left", "created", "updated", "vwap"} & read.keys()
    [listed] = exact(await reference.call("GET", "order"))
    assert listed["quantity_left"] == "0E-8"


async def test_list_is_newest_first_and_five_rows_unless_asked(dax):
    ids = [int(dax.sim.place_elsewhere(dax.account, "BTCUSDT", "buy", "0.001", 59000).id) for _ in range(7)]
    first = exact(await dax.call("GET", "order"))
    second = exact(await dax.call("GET", first["next"]))
    assert (first["count"], len(first["results"]), second["next"]) == (7, 5, None)
    assert [row["id"] for row in first["results"] + second["results"]] == ids[::-1]

    dax.sim.reverse(dax.account.orders[0])
    assert len(exact(await dax.call("GET", "order?limit=50&state=0&pair=BTC-USDT&operation=0"))["results"]) == 6
    assert (await dax.details(dax.account.orders[0]))["state"] == 3


async def test_each_style_amends_on_its_own_route_to_a_new_total(dax, reference):
    for client, expected in ((dax, [405, 200]), (reference, [200, 404])):
        order = client.sim.place_elsewhere(client.account, "BTCUSDT", "buy", "0.01", 59000)
        client.sim.fill(order, "0.004")
        change = {"quantity": 0.02, "price": 58000}
        put = await client.call("PUT", f"order/{order.id}", change)
        post = await client.call("POST", "order/update/", change | {"id": int(order.id)})
        assert [put.status_code, post.status_code] == expected
        assert (order.quantity, order.price, client.account.locked("USDT")) == (Decimal("0.02"), 58000, 928)


async def test_refusals_come_in_three_shapes(dax):
    changes = [{"quantity": 1}, {"pair": "TRX-USDT"}, {"quantity": 0.010000001}, {"type": 1}, {"quantity": 0.00001}]
    replies = [await dax.place(**change) for change in changes]
    funds, frozen, decimals, kind, small = (reply.json() for reply in replies)
    assert (funds["type"]["message"], frozen["type"]["message"]) == ("NotEnoughFunds", "PairDisabled")
    assert (decimals["quantity"][0]["code"], kind["type"][0]["code"]) == ("max_decimal_places", "invalid_choice")
    assert small[0]["code"] == "min_order_size"
    assert ({reply.status_code for reply in replies}, dax.account.orders) == ({400}, [])


async def test_another_accounts_order_is_not_found(dax):
    theirs = dax.sim.place_elsewhere(dax.sim.open_account(), "BTCUSDT", "buy", "0.01", 59000)
    assert (await dax.call("DELETE", f"order/{theirs.id}")).status_code == 404


async def test_429_says_how_long_to_wait():
    async with bitdax_client(BitdaxSim("reference")) as dax:
        dax.sim.fail("balances", Fault.RATE_LIMIT, seconds=7)
        replies = [await dax.call("GET", "balance") for _ in range(3)]
    assert [(r.status_code, r.headers.get("Retry-After")) for r in replies] == [(429, "7"), (200, None), (429, "1")]
    assert dax.sim.rate_limited == 1


async def test_clock_offset_shifts_the_date_header_and_order_times(dax):
    dax.sim.clock_offset_seconds = -3600
    response = await dax.place()
    assert parsedate_to_datetime(response.headers["Date"]).timestamp() == pytest.approx(time.time() - 3600, abs=5)
    assert response.json()["created"] == pytest.approx(now_ms() - 3_600_000, abs=5000)
