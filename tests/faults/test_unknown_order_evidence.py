"""An order of unknown outcome is resolved on evidence, with nobody awake, and is still never doubled."""

import asyncio
from decimal import Decimal

import pytest

from botsvc.sandbox.exchanges import Fault
from tests.faults.test_unknown_orders import lose_order, mute, pass_time
from tests.world import count_told, trade, until

on_every_spot_exchange = pytest.mark.parametrize("exchange", ["coindcx", "bitdax", "coinstore", "cobidex"])
on_exchanges_that_take_repeats = pytest.mark.parametrize("exchange", ["bitdax", "coinstore", "cobidex"])


def states(world):
    return [state for (state,) in world.query("select state from orders where origin != 'elsewhere' order by id")]


async def test_order_is_sent_again_under_its_client_id_where_a_repeat_is_refused(world, user, coindcx):
    coindcx.sim.fail("place", Fault.ERROR_BEFORE, times=2)
    await world.fire(await world.hook())
    await user.expect("Filled: bought 0.01 BTC", "#1 ")
    assert (coindcx.sim.count("place"), len(coindcx.orders), states(world)) == (3, 1, ["filled"])


async def test_request_that_arrives_after_its_repeat_is_refused_by_the_exchange(world, user, coindcx):
    coindcx.sim.fail("place", Fault.LATE, seconds=0.5)
    await world.fire(await world.hook())
    await user.expect("Filled: bought 0.01 BTC")
    await asyncio.sleep(1)
    assert coindcx.account.totals["BTC"] == Decimal("0.51")


@on_every_spot_exchange
async def test_lost_entry_is_found_not_placed_is_not_sent_again_and_frees_its_market(world, user, linked):
    url = await world.hook()
    await lose_order(world, linked, "/buy BTCUSDT 0.01 @ 50000")
    await pass_time(world, linked)
    await user.expect("Not placed after all: buy 0.01 BTC", "I do not send it again")
    assert (states(world), linked.orders) == (["not_placed"], [])
    await world.fire(url, quantity="0.015")
    await user.expect("Filled: bought 0.015 BTC")


@pytest.mark.parametrize(("exchange", "seconds"), [("coindcx", 18), ("cobidex", 64)])
async def test_lost_futures_entry_is_found_not_placed_once_it_cannot_arrive(world, user, linked, seconds):
    linked.open_elsewhere(leverage=5)
    await world.settle(linked)
    linked.sim.fail("perp_place", Fault.ERROR_BEFORE)
    await trade(user, "/long BTCUSDT 0.01")
    await user.expect("Unknown")
    await world.settle(linked)
    await world.stop()
    world.clock_shift = linked.sim.clock_offset_seconds = seconds
    await world.start()
    await user.expect("Not placed after all")
    assert (linked.sim.count("perp_place"), linked.sizes) == (1, ["0.1"])


async def test_clock_that_is_set_forward_does_not_cut_the_wait_short(world, user, bitdax):
    await lose_order(world, bitdax, "/buy BTCUSDT 0.01 @ 50000")
    await world.settle(bitdax)
    await pass_time(world, bitdax, seconds=90)
    assert states(world) == ["unknown"]


@on_exchanges_that_take_repeats
async def test_order_stays_unknown_while_the_balance_has_changed(world, user, linked):
    await world.settle(linked)
    await lose_order(world, linked, "/buy BTCUSDT 0.01 @ 50000")
    linked.account.totals["BTC"] += Decimal("0.01")
    await pass_time(world, linked)
    assert states(world) == ["unknown"]
    linked.account.totals["BTC"] -= Decimal("0.01")
    await user.expect("Not placed after all")


@pytest.mark.parametrize("change", ["-0.1", "0.1"])
async def test_withdrawal_or_deposit_that_is_unlike_the_order_does_not_keep_it_unknown(world, user, bitdax, change):
    await lose_order(world, bitdax, "/buy BTCUSDT 0.01 @ 50000")
    bitdax.account.totals["BTC"] += Decimal(change)
    await pass_time(world, bitdax)
    await user.expect("Not placed after all")


async def test_order_stays_unknown_while_a_read_fails(world, user, bitdax):
    await lose_order(world, bitdax, "/buy BTCUSDT 0.01 @ 50000")
    bitdax.sim.fail("balances", Fault.ERROR_BEFORE, times=None)
    world.clock_shift, reads = 600, bitdax.sim.count("balances")
    await until(lambda: bitdax.sim.count("balances") > reads + 4)
    assert states(world) == ["unknown"]
    bitdax.sim.heal()
    await user.expect("Not placed after all")


async def test_entry_that_turns_up_after_all_is_adopted_protected_and_told_urgently(world, user, bitdax):
    await lose_order(world, bitdax, "/buy BTCUSDT 0.01 @ 59000 sl 58000")
    await pass_time(world, bitdax)
    await user.expect("Not placed after all")
    bitdax.sim.fill(bitdax.sim.place_elsewhere(bitdax.account, "BTCUSDT", "buy", "0.01", 59000))
    await user.expect("🚨 Placed after all: buy 0.01 BTC")
    await user.expect("stop-loss at 58,000")
    assert states(world) == ["filled"]


@on_exchanges_that_take_repeats
async def test_sale_of_all_the_coins_is_sent_again_at_once_and_the_next_entry_waits(world, user, exchange):
    linked = await world.link(exchange, account=world.open_account(exchange, {"USDT": 10_000}))
    url = await world.hook()
    await world.fire(url)
    await user.expect("Filled: bought")
    await world.settle(linked)
    linked.sim.fail("place", Fault.ERROR_BEFORE)
    await world.fire(url, action="close", quantity=None)
    await user.expect("Filled: sold")
    await world.fire(url, quantity="0.011")
    await user.expect("Not placed: buy BTCUSDT 0.011", "not yet known")
    await pass_time(world, linked)
    await world.fire(url, quantity="0.012")
    await user.expect("Filled: bought 0.012 BTC")


@on_exchanges_that_take_repeats
async def test_sale_beside_savings_is_sent_again_only_once_it_is_found_not_placed(world, user, linked):
    url = await world.hook()
    await world.fire(url)
    await user.expect("Filled: bought")
    await world.settle(linked)
    linked.sim.fail("place", Fault.ERROR_BEFORE)
    await world.fire(url, action="close", quantity=None)
    await user.expect("Unknown: sell")
    await pass_time(world, linked, seconds=20)
    assert linked.sim.count("place") == 2
    await pass_time(world, linked)
    await user.expect("Filled: sold")
    assert 0 <= linked.account.totals["BTC"] - Decimal("0.5") < Decimal("0.0001")


async def test_savings_as_large_as_the_trade_are_not_sold_for_a_sale_that_is_not_reported_yet(world, user):
    linked = await world.link("bitdax", account=world.open_account("bitdax", {"USDT": 10_000, "BTC": "0.00999"}))
    url = await world.hook()
    await world.fire(url)
    await user.expect("Filled: bought")
    await world.settle(linked)
    mute(linked)
    linked.sim.fail("place", Fault.ERROR_AFTER)
    for operation in ("list", "order"):
        linked.sim.fail(operation, Fault.ERROR_BEFORE, times=None)
    await world.fire(url, action="close", quantity=None)
    await user.expect("Unknown: sell")
    reads = linked.sim.count("balances")
    await until(lambda: linked.sim.count("balances") > reads + 8)
    linked.sim.heal()
    await user.expect("Filled: sold")
    assert (linked.account.totals["BTC"], len(linked.orders)) == (Decimal("0.00999"), 2)


async def test_sale_that_the_user_says_was_placed_is_not_repeated_from_savings(world, user, bitdax):
    await trade(user, "/buy BTCUSDT 0.1 sl 58000")
    await user.expect("Held by me")
    bitdax.sim.fail("place", Fault.ERROR_BEFORE)
    bitdax.sim.set_price("BTCUSDT", 57900)
    user.tap("it was placed", await user.expect("Unknown: sell"))
    await user.expect("Noted")
    await pass_time(world, bitdax)
    assert (bitdax.sim.count("place"), world.query("select 1 from trades where closed_at is null")) == (2, [])


async def test_entry_that_arrives_after_its_hooks_exit_is_closed_again(world, user, cobidex):
    url = await world.hook()
    cobidex.sim.fail("perp_place", Fault.LATE, seconds=1.5)
    await world.fire(url, action="long")
    await user.expect("Unknown: long")
    await world.fire(url, "close BTCUSDT.P")
    await user.expect("closed long 0.01 BTC")
    assert (cobidex.sizes, count_told(user, "Filled: bought")) == ([], 1)
