import asyncio
from dataclasses import replace
from decimal import Decimal

import pytest

from botsvc.sandbox.exchanges import CoinDcxSim, Fault
from tests.world import QUICK, count_told, labels, trade, until


def mute(linked):
    """Silence the stream and the callback, so that only a look-up can find an order."""
    linked.account.callback_url = None
    if hasattr(linked.sim, "stream"):
        linked.sim.stream.silent = True


async def pass_time(world, linked, seconds=600):
    """Move the service's clock on, and leave time for more than two reads of the evidence."""
    world.clock_shift = seconds
    for _ in range(3):
        await asyncio.sleep(QUICK.explain_seconds)
        await world.settle(linked)


async def lose_order(world, linked, line):
    """Confirm an order of which no request reaches the exchange, and return the message that calls it unknown."""
    tries, before = 4 if isinstance(linked.sim, CoinDcxSim) else 1, linked.sim.count("place")
    linked.sim.fail("place", Fault.DROP_BEFORE, times=tries)
    await trade(world.admin, line)
    await until(lambda: linked.sim.count("place") == before + tries)
    # The wait for a request starts when its failure is stored, so the clock must not be moved before that.
    await until(lambda: not is_being_repeated(world), "the last repeat to fail")
    return await world.admin.expect("Unknown: ", "will never place it twice")


def is_being_repeated(world):
    """Return whether an unknown order's deadline still includes the time that sending it again may take."""
    latest = (world.now().timestamp() + QUICK.arrival_seconds) * 1000
    return any(
        arrives_by > latest for (arrives_by,) in world.query("select arrives_by from orders where state = 'unknown'")
    )


@pytest.fixture
async def unknown_buy(world, linked):
    return await lose_order(world, linked, "/buy BTCUSDT 0.01 @ 50000")


@pytest.mark.parametrize("fault", [Fault.DROP_AFTER, Fault.ERROR_AFTER, Fault.HTML_AFTER, Fault.HANG_AFTER])
async def test_order_taken_but_not_answered_is_adopted_not_resent(idle_world, user, exchange, fault):
    await idle_world.start(replace(QUICK, placing_timeout_seconds=1))
    linked = await idle_world.link(exchange)
    mute(linked)
    linked.sim.fail("place", fault)
    await trade(user, "/buy BTCUSDT 0.01")
    await user.expect("Filled: bought 0.01 BTC", "#1 ")
    await idle_world.settle(linked)
    assert linked.sim.count("place") == len(linked.orders) == 1
    assert [count_told(user, word) for word in ("Filled", "placed elsewhere")] == [1, 0]
    assert idle_world.query("select id, state from orders") == [(1, "filled")]


async def test_fill_that_beats_a_reply_that_never_comes_joins_its_order(world, user, linked):
    linked.sim.fail("place", Fault.DROP_AFTER)
    await trade(user, "/buy BTCUSDT 0.01")
    await user.expect("Filled", "#1 ")
    await world.settle(linked)
    assert world.query("select count(*) from orders") == [(1,)]


async def test_order_refused_as_a_repeat_is_never_called_not_placed(world, user, coindcx):
    mute(coindcx)
    coindcx.sim.fail("place", Fault.DROP_AFTER)
    coindcx.sim.fail("order", Fault.NOT_FOUND, times=None)
    coindcx.sim.fail("list", Fault.NOT_FOUND, times=None)
    await trade(user, "/buy BTCUSDT 0.01 @ 50000")
    await until(lambda: world.query("select 1 from orders where state = 'unknown' and arrives_by is null"))
    coindcx.sim.cancel_elsewhere(coindcx.orders[0])
    await pass_time(world, coindcx)
    assert world.query("select state from orders") == [("unknown",)]
    coindcx.sim.heal()
    await user.expect("Found", "#1 ")
    assert (coindcx.sim.count("place"), len(coindcx.orders)) == (2, 1)


async def test_unknown_outlasts_look_ups_and_a_restart_while_its_request_can_arrive(world, user, linked, unknown_buy):
    sent = linked.sim.count("place")
    await world.start()
    await pass_time(world, linked, seconds=20)
    assert world.query("select state from orders") == [("unknown",)]
    assert linked.sim.count("place") == sent


async def test_unknown_blocks_buys_in_its_market_only_until_the_user_resolves_it(world, user, linked, unknown_buy):
    assert labels(unknown_buy) == ["#1: it was placed", "#1: it was not"]
    assert "not yet known whether order #1" in (await user.ask("/buy BTCUSDT 0.02")).text
    await world.fire(await world.hook())
    await user.expect("Not placed: buy BTCUSDT", "not yet known")
    for line in ("/sell BTCUSDT 0.03", "/buy ETHUSDT 0.1"):
        await trade(user, line)
        await user.expect("Filled")
    user.tap("it was not", unknown_buy)
    await user.expect("Noted: order #1 was not placed")
    await trade(user, "/buy BTCUSDT 0.02")
    await user.expect("Filled: bought 0.02 BTC")
    assert len(linked.orders) == 3


async def test_unknown_sell_counts_as_filled_when_the_next_is_sized(world, user, linked):
    await lose_order(world, linked, "/sell BTCUSDT 0.2")
    assert "Sell 0.15 BTC" in (await user.ask("/sell BTCUSDT 50%")).text
    assert "unknown sell of 0.2 BTC counts as filled" in (await user.ask("/sell BTCUSDT 0.4")).text
    assert "Sell 0.5 BTC" in (await user.ask("/sell BTCUSDT all")).text


async def test_unknown_sell_that_did_fill_is_not_counted_twice(world, user, linked):
    mute(linked)
    linked.sim.fail("place", Fault.ERROR_AFTER)
    await world.fire(await world.hook("trend", "sells any"), "sell BTCUSDT 0.3\nsell BTCUSDT 50%")
    await world.settle(linked)
    assert [str(order.filled) for order in linked.orders] == ["0.3", "0.1"]


async def test_same_order_placed_by_hand_is_not_ours_where_client_ids_distinguish_them(world, user, coindcx):
    await lose_order(world, coindcx, "/sell BTCUSDT 0.01 @ 70000")
    await user.ask("/cancel 1")
    by_hand = coindcx.sim.place_elsewhere(coindcx.account, "BTCUSDT", "sell", "0.01", 70000)
    await user.expect("New order", "placed elsewhere")
    await world.settle(coindcx)
    assert by_hand.status == "open"


async def test_unlike_order_from_elsewhere_is_not_taken_for_the_unknown_one(world, user, linked, unknown_buy):
    linked.sim.place_elsewhere(linked.account, "BTCUSDT", "buy", "0.01", 50001)
    await user.expect("New order", "placed elsewhere")
    assert world.query("select state from orders order by id") == [("unknown",), ("open",)]


async def test_earlier_identical_order_is_not_taken_for_the_unknown_one(world, user, bitdax):
    await trade(user, "/buy BTCUSDT 0.01 @ 50000")
    await user.expect("Placed")
    bitdax.sim.fail("place", Fault.DROP_BEFORE)
    await trade(user, "/buy BTCUSDT 0.01 @ 50000")
    await user.expect("Unknown")
    await world.settle(bitdax)
    assert world.query("select state from orders order by id") == [("open",), ("unknown",)]


async def test_rate_limited_order_is_sent_again_and_placed_once(world, user, linked):
    linked.sim.fail("place", Fault.RATE_LIMIT)
    await world.fire(await world.hook())
    await user.expect("Filled")
    assert (linked.sim.count("place"), len(linked.orders)) == (2, 1)


async def test_unreachable_exchange_is_tried_only_while_the_alert_is_fresh(world, user, linked):
    url = await world.hook()
    await world.fire(url)
    await user.expect("Filled")
    async with linked.sim.offline():
        await world.fire(url, limit_price="50000")
        await until(lambda: world.query("select 1 from orders where id = 2"))
    await user.expect("Placed: buy 0.01 BTC at 50,000")
    async with linked.sim.offline():
        await world.fire(url, limit_price="51000")
        await until(lambda: world.query("select 1 from orders where id = 3"))
        # Time for its first tries to fail.
        await asyncio.sleep(0.5)
        world.clock_shift = 61
        await user.expect("Not placed: buy 0.01 BTC at 51,000", "could not be reached")
    await world.settle(linked)
    assert [order.price for order in linked.orders[1:]] == [Decimal(50000)]


@pytest.mark.parametrize("offset", [-300, 300])
async def test_wrong_clock_still_signs_orders_that_the_exchange_takes(world, user, exchange, offset):
    world.exchanges[exchange].clock_offset_seconds = offset
    linked = await world.link(exchange)
    mute(linked)
    linked.sim.fail("place", Fault.DROP_AFTER)
    await trade(user, "/buy BTCUSDT 0.01")
    await user.expect("Filled", "#1 ")


async def test_close_that_waited_for_an_order_never_placed_says_that_there_was_nothing(world, user, cobidex):
    url = await world.hook()
    cobidex.sim.fail("perp_place", Fault.DROP_BEFORE)
    await world.fire(url, action="long", symbol="BTCUSDT.P")
    unknown = await user.expect("Unknown: long")
    await world.fire(url, "close BTCUSDT.P")
    await until(lambda: world.query("select 1 from orders where cancel_asked"))
    user.tap("it was not", unknown)
    await user.expect("There is nothing to close")


async def test_order_that_resembles_two_uncertain_ones_is_the_one_sent_nearer_its_time(world, user, bitdax):
    mute(bitdax)
    bitdax.sim.fail("place", Fault.DROP_BEFORE)
    await trade(user, "/buy BTCUSDT 0.01 @ 50000")
    user.tap("it was placed", await user.expect("Unknown: buy 0.01 BTC"))
    await user.expect("Noted: order #1")
    url = await world.hook()
    world.clock_shift = bitdax.sim.clock_offset_seconds = 120
    await world.start()
    bitdax.sim.fail("place", Fault.DROP_AFTER)
    await world.fire(url, limit_price="50000")
    await until(lambda: world.query("select 1 from orders where state = 'open'"))
    assert world.query("select state from orders order by id") == [("presumed_placed",), ("open",)]
