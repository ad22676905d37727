"""Ladders, bulk cancels, and the order types that only some exchanges have."""

from decimal import Decimal

import pytest

from botsvc.sandbox.exchanges import Fault
from tests.world import SIMULATORS, count_told, trade, until


@pytest.mark.parametrize(("exchange", "requests"), [("bitdax", 5), ("cobidex", 5), ("coinstore", 1), ("coindcx", 5)])
async def test_ladder_is_split_evenly_and_cancelled_together(world, user, linked, requests):
    preview = await user.ask("/buy BTCUSDT 0.1 @ 58000..59000 x5")
    assert "Buy 0.1 BTC in 5 orders" in preview.text
    assert "Value: 5,850.00 USDT" in preview.text
    user.tap("Confirm", preview)
    user.tap_data(preview.buttons[0].data, preview)
    await until(lambda: count_told(user, "Placed") == 5)
    assert [(order.quantity, order.price) for order in linked.orders] == [
        (Decimal("0.02"), price) for price in (59000, 58750, 58500, 58250, 58000)
    ]
    assert linked.sim.count("place") == requests
    await user.ask("/cancel all")
    await until(lambda: count_told(user, "Cancelled") == 5)
    assert {order.status for order in linked.orders} == {"cancelled"}


async def test_coindcx_takes_a_ladder_and_its_cancel_by_the_batch(world, user, coindcx):
    await trade(user, "/buy BTCINR ₹60,000.00 @ 50,00,000..51,10,000 x12")
    await until(lambda: count_told(user, "Placed") == 12)
    assert sum(order.quantity * order.price for order in coindcx.orders) <= 60_000
    await user.ask("/cancel BTCINR")
    await until(lambda: count_told(user, "Cancelled") == 12)
    assert [coindcx.sim.count(each) for each in ("batch", "place", "cancel")] == [2, 0, 2]


@pytest.mark.parametrize("exchange", ["coinstore"])
async def test_batch_with_no_answer_is_found_and_not_sent_again(world, user, linked):
    linked.sim.fail("place", Fault.DROP_AFTER)
    await trade(user, "/sell BTCUSDT 0.03 @ 61k..63k x3")
    await until(lambda: world.query("select state from orders") == [("open",)] * 3)
    await world.settle(linked)
    assert (len(linked.orders), linked.sim.count("place")) == (3, 1)


async def test_ladder_stops_at_an_order_of_unknown_outcome_and_says_which_are_left(world, user, bitdax):
    bitdax.sim.fail("place", Fault.DROP_BEFORE)
    await trade(user, "/buy BTCUSDT 0.02 @ 58000..59000 x2")
    await user.expect("Not placed: buy BTCUSDT 0.02 @ 58,000..59,000 x2, at 58,000", "not yet known")
    assert bitdax.sim.count("place") == 1


async def test_leveraged_ladder_goes_on_after_its_first_order_has_filled(world, user, leveraged):
    await trade(user, "/long BTCUSDT 0.03 @ 58100..60100 x3 5x")
    await until(lambda: len(leveraged.perp_orders) == 3)
    assert leveraged.sizes == ["0.01"]


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("/buy BTCUSDT 0.1 @ 58000..60000", "2 to 20 rungs"),
        ("/buy BTCUSDT 0.1 @ 58000..60000 x21", "2 to 20 rungs"),
        ("/buy BTCUSDT 0.1 @ 58..60k x5", "Only one end"),
        ("/buy BTCUSDT 0.1 @ 58000..58000.02 x5", "too narrow"),
        ("/buy BTCUSDT 20 usdt @ 58000..59000 x10", "Each of the 10 rungs is an order of its own"),
        ("/buy BTCUSDT 1 @ 58000..59000 x10", "needs 58,500.00 USDT"),
        ("/buy BTCUSDT 0.1 @ 58000..59000 x2 sl 2%", "takes no stop"),
        ("/buy BTCUSDT 0.01 @ 59000 fok", "has no fill-or-kill orders"),
        ("/buy BTCUSDT 0.01 ioc", "Only a plain limit order"),
        ("/buy BTCUSDT 0.01 otc 1% @ 59000", "has no OTC orders"),
    ],
)
async def test_what_cannot_be_split_or_placed_is_refused_by_name(user, coindcx, line, reason):
    assert reason in (await user.ask(line)).text


@pytest.mark.parametrize("exchange", ["coinstore"])
@pytest.mark.parametrize(("manner", "filled"), [("ioc", "0.004"), ("FOK", "0"), ("post only", "0")])
async def test_time_in_force_reaches_the_exchange(world, user, linked, manner, filled):
    linked.sim.set_liquidity("BTCUSDT", "0.004")
    await trade(user, f"/buy BTCUSDT 0.01 @ 60100 {manner}")
    await user.expect("Cancelled")
    assert [order.filled for order in linked.orders] == [Decimal(filled)]


@pytest.mark.parametrize("exchange", ["coinstore", "cobidex"])
@pytest.mark.parametrize("fault", [None, Fault.DROP_AFTER])
async def test_market_buy_by_value_spends_that_value_once(world, user, linked, fault):
    if fault:
        linked.sim.fail("place", fault)
    await trade(user, "/buy ETHUSDT 100 usdt")
    await user.expect("Filled: bought 0.0399", "fee 0.0000", "#1 ")
    await world.settle(linked)
    assert 9900 <= linked.account.totals["USDT"] < 9901
    assert [count_told(user, each) for each in ("Amended", "Cancelled", "elsewhere", "Partly")] == [0, 0, 0, 0]


@pytest.mark.parametrize("exchange", SIMULATORS)
async def test_hook_buys_exact_coins_and_closes_net_of_fees_on_every_exchange(world, user, linked):
    url = await world.hook()
    await world.fire(url, "buy ETHUSDT 0.3\nclose ETHUSDT")
    await user.expect("Filled: sold")
    assert [order.filled for order in linked.orders][:1] == [Decimal("0.3")]
    assert 0 <= linked.account.totals["ETH"] < Decimal("0.0001")


async def test_otc_order_is_placed_listed_and_amended(world, user, bitdax):
    bitdax.sim.allow_otc(bitdax.account)
    assert "Reference price for OTC orders: 60,000" in (await user.ask("/price BTCUSDT on main")).text
    await trade(user, "/buy BTCUSDT 0.01 otc -1% @ 59900")
    await user.expect("Placed: buy 0.01 BTC OTC, 1% below the reference price, but at most 59,900 USDT")
    await trade(user, "/amend 1 otc -2%")
    await user.expect("Amended", "2% below the reference price")
    assert [order.price for order in bitdax.orders] == [58800]
    bitdax.sim.set_price("BTCUSDT", 61000)
    await world.settle(bitdax)
    assert count_told(user, "Amended") == 1


async def test_cancel_all_also_stops_the_ladder_orders_that_are_not_yet_sent(world, user, bitdax):
    bitdax.sim.fail("place", Fault.HANG_BEFORE, seconds=1)
    await trade(user, "/buy BTCUSDT 0.1 @ 50000..59000 x10")
    await until(lambda: bitdax.sim.count("place"))
    assert "9 orders that waited to be sent will not be" in (await user.ask("/cancel all")).text
    await user.expect("Cancelled")
    await world.settle(bitdax)
    assert [order.status for order in bitdax.orders] == ["cancelled"]


async def test_ladder_with_more_orders_than_the_rate_allows_is_refused_whole(user, bitdax):
    await user.ask("/limits rate 3")
    assert "3 entries a minute" in (await user.ask("/buy BTCUSDT 0.1 @ 50000..59000 x4")).text
