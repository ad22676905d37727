"""The exchange requests made between an alert and its order. Each one adds delay, and so slippage."""

import asyncio
from collections import Counter

import pytest

from botsvc.exchanges.cache import QUOTE_MAX_AGE
from botsvc.sandbox.exchanges import Fault
from tests.world import NO_POLLS, trade, until

PLACING = ("place", "perp_place")


@pytest.fixture
async def world(idle_world):
    await idle_world.start(NO_POLLS)
    return idle_world


async def requests_before_order(world, linked, url, **alert):
    await world.settle(linked)
    while linked.sim.requests:
        linked.sim.requests.clear()
        await asyncio.sleep(0.7)
    await world.fire(url, **alert)
    await until(lambda: any(each.operation in PLACING for each in linked.sim.requests))
    asked = [each.operation for each in linked.sim.requests]
    return Counter(asked[: next(index for index, each in enumerate(asked) if each in PLACING)])


async def test_spot_order_of_a_fixed_size_is_the_first_request(world, coindcx):
    assert await requests_before_order(world, coindcx, await world.hook()) == {}


async def test_perpetual_entry_reads_the_position_once_and_sets_only_what_differs(world, user, coindcx):
    url = await world.hook()
    await trade(user, "/long BTCUSDT 0.01 3x")
    await user.expect("Filled")
    await trade(user, "/close BTCUSDT")
    await user.expect("closed long")
    for number, leverage in enumerate("335"):
        if leverage == "5":
            await trade(user, "/close BTCUSDT")
            await user.expect("closed long")
            await world.settle(coindcx)
        asked = await requests_before_order(
            world, coindcx, url, symbol="BTCUSDT.P", leverage=leverage, signal_id=f"s{number}"
        )
        await user.expect("Filled")
        assert coindcx.positions[0].leverage == int(leverage)
        if leverage == "5":
            assert asked["leverage"] == 1
            continue
        # Marks are polled beside the order.
        assert asked - Counter(marks=9) == {"positions": 1}


async def holding_a_long(world, user):
    url = await world.hook("tv", "cap off")
    await world.fire(url, symbol="BTCUSDT.P", leverage="3", signal_id="first")
    await user.expect("Filled")
    return url


async def test_entry_with_a_stop_reads_the_book_while_it_waits_for_the_position(world, user, coindcx):
    url = await holding_a_long(world, user)
    await asyncio.sleep(QUOTE_MAX_AGE)
    await world.settle(coindcx)
    coindcx.sim.requests.clear()
    coindcx.sim.fail("positions", Fault.HANG_BEFORE, times=None, seconds=60)
    await world.fire(url, symbol="BTCUSDT.P", stop_loss="2%")
    await until(lambda: "perp_book" in [each.operation for each in coindcx.sim.requests], "the book", 5)
    assert "perp_place" not in [each.operation for each in coindcx.sim.requests]
    coindcx.sim.heal()


async def test_entry_that_the_unread_wallet_cannot_cover_is_reported_with_the_exchanges_error_text(
    world, user, coindcx
):
    url = await holding_a_long(world, user)
    await world.fire(url, symbol="BTCUSDT.P", quantity="2")
    await user.expect("Rejected", "CoinDCX says")


async def test_entry_that_the_wallet_cannot_cover_changes_no_leverage(world, user, coindcx):
    url = await holding_a_long(world, user)
    await world.fire(url, "close BTCUSDT.P")
    await user.expect("closed long")
    await world.settle(coindcx)
    changes = coindcx.sim.count("leverage")
    await world.fire(url, symbol="BTCUSDT.P", quantity="2", leverage="5")
    await user.expect("of margin")
    assert coindcx.sim.count("leverage") == changes
