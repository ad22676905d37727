"""Only a believable price fires an exit, and an exit trades only near one."""

import asyncio
from decimal import Decimal

import pytest

from botsvc.sandbox.exchanges import Fault
from tests.e2e.exit_helpers import (
    NOT_HAPPENED,
    PACE,
    PERPETUALS,
    SPOT,
    everywhere,
    link_market,
    on,
    on_spot_and_a_perpetual,
)
from tests.world import count_told, labels, trade, until

# CoinDCX holds the take-profit of a perpetual itself.
where_the_service_takes_profit = on(*SPOT, "cobidex.P")
# A take-profit at 63,000, less the default slippage of 0.5%.
LOWEST_PROFIT_PRICE = 62685
# A little more than 5% below a market at 57,000.
LOWEST_STOP_PRICE = 54000


def stop_levels(world):
    return [Decimal(price) for (price,) in world.query("select price from held_stops")]


async def gap_into_a_hollow_book(market):
    """Drop the market through a stop with only a bid of 30,000 left. Return the message that says so."""
    await market.enter("sl 58000")
    market.sim.pull_side("BTCUSDT", "bid", 30000)
    market.price(57000)
    return await market.user.expect("Your stop-loss has NOT happened")


@everywhere
async def test_bids_that_vanish_fire_no_stop_and_a_real_fall_then_does(idle_world, user, where):
    market = await link_market(idle_world, where)
    await market.enter("sl 58000")
    for bid in (30000, None):
        market.sim.pull_side("BTCUSDT", "bid", bid)
        await market.watch()
    market.sim.restore_book("BTCUSDT")
    assert (len(market.orders), count_told(user, NOT_HAPPENED)) == (1, 0)
    market.price(57900)
    await market.until_flat()
    assert market.worst_sale > 57800


@pytest.mark.slow
async def test_asks_that_vanish_fire_no_stop_of_a_short(idle_world, user):
    market = await link_market(idle_world, "cobidex.P")
    await trade(user, "/short BTCUSDT 0.1 2x sl 62000")
    await user.expect("Held by me: stop-loss at 62,000")
    await idle_world.settle()
    market.sim.pull_side("BTCUSDT", "ask", 90000)
    await market.watch()
    market.sim.restore_book("BTCUSDT")
    assert len(market.orders) == 1
    market.price(62100)
    await market.until_flat()


@where_the_service_takes_profit
async def test_asks_that_vanish_fire_no_take_profit_and_a_real_rise_then_does(idle_world, user, where):
    market = await link_market(idle_world, where)
    await market.enter("tp 63000")
    market.sim.pull_side("BTCUSDT", "bid", 59000)
    market.sim.pull_side("BTCUSDT", "ask", 68000)
    await market.watch()
    market.sim.restore_book("BTCUSDT")
    assert len(market.orders) == 1
    market.price(63100)
    await market.until_flat()
    assert market.worst_sale > 63000


@everywhere
async def test_stray_print_neither_fires_a_trailing_stop_nor_moves_it(idle_world, user, where):
    market = await link_market(idle_world, where)
    await market.enter("trail 3%")
    for price in (66000, 57000):
        market.sim.stray_print("BTCUSDT", price)
        await market.watch()
    assert len(market.orders) == 1
    assert abs(stop_levels(idle_world)[0] - 58200) < 20
    market.price(62000)
    await until(lambda: abs(stop_levels(idle_world)[0] - 60140) < 20, "the stop to follow a real rise")


@on_spot_and_a_perpetual
async def test_real_gap_fires_a_stop_without_waiting_for_more_evidence(idle_world, user, where):
    market = await link_market(idle_world, where, hollow_seconds=600, explain_seconds=600)
    await market.enter("sl 58000")
    market.price(50000)
    await market.until_flat()
    assert (len(market.sales), market.worst_sale > 49900) == (1, True)


@on("coinstore", "cobidex", *PERPETUALS)
async def test_stop_in_a_hollow_book_rests_at_its_bound_and_sells_when_buyers_return(idle_world, user, where):
    market = await link_market(idle_world, where)
    delayed = await gap_into_a_hollow_book(market)
    assert [label.partition(" ")[2] for label in labels(delayed)] == ["at any price", "trying"]
    resting = await until(
        lambda: [order for order in market.orders if order.status == "open" and order.price < 54200], "a resting order"
    )
    await market.watch()
    assert ([order.status for order in resting], market.sales) == (["open"], [])
    market.sim.restore_book("BTCUSDT")
    await market.until_flat()
    await user.expect("The delayed stop-loss is over")
    assert market.worst_sale > LOWEST_STOP_PRICE
    assert count_told(user, NOT_HAPPENED) == 1


@on("coindcx", "bitdax", "coindcx.P")
async def test_only_its_owner_can_sell_at_any_price_and_only_after_confirming(idle_world, user, where):
    market = await link_market(idle_world, where)
    guest = await idle_world.invite(77)
    delayed = await gap_into_a_hollow_book(market)
    first_button = delayed.buttons[0].data
    user.tap("at any price", delayed)
    question = await user.expect("at any price?")
    for data in (first_button, question.buttons[0].data):
        guest.tap_data(data)
        await guest.expect("already over")
    await market.watch()
    assert market.sales == []
    user.tap("Confirm", question)
    await market.until_flat()
    assert market.worst_sale == 30000


@on("coindcx", "cobidex.P")
async def test_delayed_take_profit_does_not_follow_the_price_down_and_fires_again_later(idle_world, user, where):
    market = await link_market(idle_world, where)
    await market.enter("tp 63000")
    market.fail_exits(Fault.RATE_LIMIT)
    tried = market.exit_requests()
    market.price(63100)
    await until(lambda: market.exit_requests() > tried, "an attempt")
    market.price(61000)
    market.sim.heal()
    await market.watch()
    assert market.sales == []
    market.price(63100)
    await market.until_flat()
    assert market.worst_sale >= LOWEST_PROFIT_PRICE


@on("coindcx", "cobidex.P")
async def test_take_profit_in_a_thin_book_sells_nothing_below_its_level_less_slippage(idle_world, user, where):
    market = await link_market(idle_world, where)
    await market.enter("tp 63000")
    market.sim.set_depth("BTCUSDT", "0.04", 1)
    market.price(63100)
    await market.until_flat()
    assert market.worst_sale >= LOWEST_PROFIT_PRICE


@on("coindcx", "bitdax", *PERPETUALS)
async def test_stop_in_a_thin_book_sells_everything_without_sweeping_past_its_bound(idle_world, user, where):
    market = await link_market(idle_world, where)
    await market.enter("sl 58000")
    market.sim.set_depth("BTCUSDT", "0.04", 4)
    market.price(57000)
    await market.until_flat()
    assert market.worst_sale > LOWEST_STOP_PRICE


@on("coindcx", "bitdax")
async def test_stop_in_a_market_that_is_always_wide_is_judged_on_the_bid(idle_world, user, where):
    idle_world.exchanges[where].set_spread("BTCUSDT", 3)
    market = await link_market(idle_world, where)
    await market.enter("sl 58000")
    market.price(59000)
    await market.watch()
    assert market.sim.bid("BTCUSDT") > 58000 and market.sales == []
    market.price(58700)
    await market.until_flat()
    assert market.worst_sale == market.sim.bid("BTCUSDT")


@pytest.mark.parametrize("verb", ["buy", "long"])
async def test_paper_stop_ignores_a_hollow_book_and_a_stray_print_and_fires_on_a_real_fall(idle_world, user, verb):
    await idle_world.start(PACE)
    sim = idle_world.exchanges["coindcx"]
    await user.ask("/connect paper")
    await trade(user, f"/{verb} BTCUSDT 0.01 sl 58000")
    await user.expect("🛡", "stop-loss at 58,000")
    sim.pull_side("BTCUSDT", "bid", 30000)
    await asyncio.sleep(2 * PACE.mark_seconds)
    sim.restore_book("BTCUSDT")
    await asyncio.sleep(PACE.mark_seconds)
    sim.stray_print("BTCUSDT", 57000)
    await asyncio.sleep(2 * PACE.mark_seconds)
    sim.set_price("BTCUSDT", 57900)
    await user.expect("Stop-loss hit", "0.01 BTC at 57,8")
