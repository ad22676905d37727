"""The requests that come between an alert and its order. Each is slippage."""

import asyncio
from collections import Counter

import pytest

from tests.world import NO_POLLS, trade, until

PLACING = ("place", "perp_place")


@pytest.fixture
async def world(idle_world):
    await idle_world.start(NO_POLLS)
    return idle_world


async def detours(world, linked, url, **alert):
    await world.settle(linked)
    while linked.sim.requests:
        linked.sim.requests.clear()
        await asyncio.sleep(0.7)
    await world.fire(url, **alert)
    await until(lambda: any(each.operation in PLACING for each in linked.sim.requests))
    asked = [each.operation for each in linked.sim.requests]
    return Counter(asked[: next(index for index, each in enumerate(asked) if each in PLACING)])


async def test_spot_order_of_a_fixed_size_is_the_first_request(world, coindcx):
    assert await detours(world, coindcx, await world.hook()) == {}


async def test_perpetual_entry_reads_the_position_once_and_sets_only_what_differs(world, user, coindcx):
    url = await world.hook()
    await trade(user, "/long BTCUSDT 0.01 3x")
    await user.expect("Filled")
    await trade(user, "/close BTCUSDT")
    await user.expect("closed long")
    for number, leverage in enumerate("335"):
        asked = await detours(world, coindcx, url, symbol="BTCUSDT.P", leverage=leverage, signal_id=f"s{number}")
        await user.expect("Filled")
        assert coindcx.positions[0].leverage == int(leverage)
        if leverage == "5":
            assert asked["leverage"] == 1
            continue
        # A book of under a second ago will do, and marks are polled beside the order.
        assert asked - Counter(perp_book=1, marks=9) == {"positions": 1, "wallets": 1}
