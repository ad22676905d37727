"""An entry whose alert price is far from the market's is refused."""

import pytest

from tests.e2e.test_requests_before_order import requests_before_order
from tests.world import NO_POLLS, SIMULATORS, until

TOO_FAR = "more than 20% from the price"


@pytest.mark.parametrize("exchange", SIMULATORS)
async def test_far_price_refuses_an_entry_and_never_an_exit(world, user, linked):
    url = await world.hook()
    await world.fire(url, price="45000")
    await user.expect("The alert's price, 45,000", TOO_FAR, "/hook trend deviation")
    assert linked.orders == []
    await world.fire(url, price="50000")
    await user.expect("Filled: bought")
    await world.settle(linked)
    await world.fire(url, action="close", quantity=None, price="60")
    await until(lambda: len(linked.orders) == 2)


async def test_chart_mapped_to_a_contract_of_a_thousand_coins_is_refused(world, user, leveraged):
    # The simulators list no 1000PEPE contract, so BTC stands for a thousand of the chart's coin.
    url = await world.hook("tv", "map PEPEUSDT=BTCUSDT.P")
    await world.fire(url, symbol="PEPEUSDT", price="60")
    await user.expect("60 on PEPEUSDT", TOO_FAR, "BTCUSDT.P")
    assert leveraged.perp_orders == []


@pytest.mark.parametrize(
    ("chart", "market", "price", "wrong"),
    [
        ("BTCUSDT", "BTCINR", "60000", "5400000"),
        ("BTCINR", "BTCUSDT", "5400000", "60000"),
        ("XBTUSD", "BTCINR", "60000", "60"),
        ("BTCUSD", "BTCUSDT", "60000", "60"),
        ("BITCOIN", "BTCINR", "60000", "60"),
    ],
)
async def test_chart_in_another_currency_is_converted(world, user, coindcx, chart, market, price, wrong):
    url = await world.hook("tv", f"map {chart}={market}")
    await world.fire(url, symbol=chart, quantity="0.001", price=wrong)
    await user.expect(TOO_FAR)
    await world.fire(url, symbol=chart, quantity="0.001", price=price)
    await user.expect("Filled: bought 0.001 BTC")


async def test_chart_in_a_currency_with_no_rate_is_not_refused(world, user, coindcx):
    await world.fire(await world.hook("tv", "map BTCJPY=BTCUSDT"), symbol="BTCJPY", price="9000000")
    await user.expect("Filled: bought")


async def test_reversal_with_a_far_price_closes_and_opens_nothing(world, user, leveraged):
    url = await world.hook()
    await world.fire(url, action="long", price="60000")
    await user.expect("Filled")
    await world.settle(leveraged)
    await world.fire(url, action="short", price="60")
    await user.expect(TOO_FAR)
    assert leveraged.sizes == []


async def test_price_that_is_a_limit_is_checked_only_if_it_would_fill_at_once(world, user, coindcx):
    url = await world.hook()
    await world.settle(coindcx)
    await world.fire(url, order_type="limit", price="30000")
    await user.expect("Placed: buy")
    await world.fire(url, order_type="limit", price="90000")
    await user.expect(TOO_FAR)


async def test_setting_is_shown_changed_and_turned_off(world, user, coindcx):
    url = await world.hook()
    assert "deviation: 20%" in (await user.ask("/hook trend settings")).text
    for bad in ("0", "100%", "-5", "soon"):
        assert "Settings of" not in (await user.ask(f"/hook trend deviation {bad}")).text
    assert "deviation: 2.5%" in (await user.ask("/hook trend deviation 2.5%")).text
    await world.fire(url, price="58000")
    await user.expect("more than 2.5%")
    assert "deviation: off" in (await user.ask("/hook trend deviation off")).text
    await world.fire(url, price="60")
    await user.expect("Filled: bought")


async def test_check_adds_no_request_before_the_order(idle_world):
    await idle_world.start(NO_POLLS)
    linked, url = await idle_world.link("coindcx"), await idle_world.hook("tv", "map BTCUSD=BTCUSDT")
    assert await requests_before_order(idle_world, linked, url, symbol="BTCUSD", price="60000") == {}
