import asyncio

import pytest

from botsvc.sandbox.exchanges import Fault
from tests.world import QUICK, count_told, trade, until


@pytest.mark.parametrize(("price", "told"), [(57900, "Stop-loss hit"), (63100, "Take-profit hit")])
async def test_exit_is_reported_as_what_it_is_and_takes_its_sibling_along(world, user, leveraged, price, told):
    await trade(user, "/long BTCUSDT 0.1 5x sl 58000 tp 63000")
    holder = await user.expect("stop-loss at 58,000, take-profit at 63,000")
    on_exchange = leveraged.positions[0].stop_loss is not None
    assert ("Set on CoinDCX" if on_exchange else "works only while I am running") in holder.text
    await world.start()
    await world.settle(leveraged)
    leveraged.sim.set_price("BTCUSDT", price)
    await user.expect(f"{told}: closed long 0.1 BTC")
    await world.settle(leveraged)
    assert (leveraged.sizes, world.query("select * from held_stops")) == ([], [])
    assert [count_told(user, each) for each in (told, "Position gone", "iquidated")] == [1, 0, 0]

    leveraged.sim.set_price("BTCUSDT", 60000)
    leveraged.open_elsewhere(leverage=2)
    leveraged.sim.set_price("BTCUSDT", 57000)
    await world.settle(leveraged)
    assert leveraged.sizes == ["0.1"]


async def test_refused_stop_loss_is_reported_urgently_and_emulated_by_the_service(world, user, coindcx):
    coindcx.sim.perps.refusing_stop_loss = True
    await trade(user, "/short BTCUSDT 0.1 5x sl 62000 tp 55000")
    await user.expect("Set on CoinDCX: take-profit", "Not set on CoinDCX: stop-loss at 62,000", "I hold it myself")
    assert world.query("select urgency from outbox where kind = 'Protected'") == [(10,)]
    assert "Held by me while I run: stop-loss at 62,000" in (await user.ask("/positions")).text
    await user.ask("/pause")
    coindcx.sim.set_price("BTCUSDT", 62100)
    await user.expect("Stop-loss hit: closed short 0.1 BTC", "the stop-loss that I held")
    assert coindcx.sizes == []


async def test_entry_that_fills_while_the_service_is_down_has_its_stop(world, user, coindcx):
    await trade(user, "/long BTCUSDT 0.1 @ 59000 5x sl 2%")
    await user.expect("Placed")
    await world.stop()
    coindcx.sim.set_price("BTCUSDT", 58900)
    assert coindcx.positions[0].stop_loss == 57820


async def test_stop_is_moved_by_buttons_and_a_later_fill_does_not_move_it_back(world, user, leveraged):
    await trade(user, "/long BTCUSDT 0.1 @ 59000 5x sl 57000")
    await user.expect("Placed")
    [entry] = leveraged.perp_orders
    leveraged.sim.perps.fill(entry, "0.04")
    await user.expect("stop-loss at 57,000")
    user.tap("Stop-loss", await user.ask("/positions"))
    await user.expect("Type the stop-loss")
    await trade(user, "58,000.0")
    await user.expect("stop-loss at 58,000")
    leveraged.sim.perps.fill(entry)
    await world.settle(leveraged)
    leveraged.sim.set_price("BTCUSDT", 57900)
    await user.expect("Stop-loss hit: closed long 0.1 BTC")


async def test_emulated_stop_whose_close_fails_fires_again(world, user, cobidex):
    cobidex.open_elsewhere(leverage=2)
    await trade(user, "/sl BTCUSDT 2%")
    await user.expect("Held by me")
    cobidex.sim.fail("perp_place", Fault.DROP_BEFORE)
    cobidex.sim.set_price("BTCUSDT", 58000)
    await user.expect("Unknown")
    await until(lambda: not cobidex.positions)


async def test_disconnect_names_what_would_lose_its_protection(user, cobidex):
    cobidex.open_elsewhere()
    await trade(user, "/sl BTCUSDT 2%")
    text = (await user.ask("/disconnect main")).text
    assert "no liquidation warning and no rescue:\nlong 0.1 BTCUSDT.P" in text
    assert "1 stop that I hold will be gone" in text


async def test_mark_left_from_an_earlier_position_fires_no_stop(world, user, coindcx):
    earlier = coindcx.open_elsewhere()
    await world.settle(coindcx)
    coindcx.sim.perps.close_elsewhere(earlier)
    await until(lambda: not coindcx.sim.futures_stream.price_listeners)
    await world.settle(coindcx)
    coindcx.sim.perps.refusing_stop_loss = coindcx.sim.futures_stream.prices_silent = True
    coindcx.sim.fail("marks", Fault.HANG_BEFORE, times=None)
    coindcx.sim.set_price("BTCUSDT", 60600)
    await asyncio.sleep(QUICK.mark_seconds)
    await trade(user, "/long BTCUSDT 0.1 5x sl 0.5%")
    await user.expect("I hold it myself")
    await world.settle(coindcx)
    assert coindcx.sizes == ["0.1"]


async def test_emulated_stop_never_passes_to_a_later_position(world, user, cobidex):
    first = cobidex.open_elsewhere(leverage=2)
    await trade(user, "/sl BTCUSDT 58000")
    await user.expect("Held by me")
    await world.stop()
    cobidex.sim.perps.close_elsewhere(first)
    cobidex.sim.set_price("BTCUSDT", 55000)
    cobidex.open_elsewhere(quantity="0.2")
    await world.start()
    await world.settle(cobidex)
    assert (cobidex.sizes, world.query("select * from held_stops")) == (["0.2"], [])


async def test_stop_confirmed_after_its_position_closed_is_not_kept(world, user, leveraged):
    position = leveraged.open_elsewhere()
    preview = await user.ask("/sl BTCUSDT 58000")
    leveraged.sim.perps.close_elsewhere(position)
    user.tap("Confirm", preview)
    await user.expect("Not done: set the stop-loss", "no longer open")
    assert world.query("select * from held_stops") == []


async def test_move_that_the_exchange_refuses_says_what_became_of_the_old_stop(user, coindcx):
    await trade(user, "/long BTCUSDT 0.1 5x sl 58000")
    await user.expect("Set on CoinDCX")
    assert "either side of the entry" in (await user.ask("/sl BTCUSDT +1%")).text
    coindcx.sim.perps.refusing_stop_loss = True
    await trade(user, "/sl BTCUSDT 59000")
    await user.expect("Its earlier stop-loss, at 58,000, is gone.", "I hold it myself")


async def test_resting_close_is_cancelled_to_make_way_for_the_stop(world, user, cobidex):
    cobidex.open_elsewhere(leverage=2)
    resting = cobidex.sim.perps.place_elsewhere(cobidex.account, "BTCUSDT", "sell", "0.1", 65000, closes=True)
    await trade(user, "/sl BTCUSDT 58000")
    await user.expect("Held by me")
    cobidex.sim.set_price("BTCUSDT", 57900)
    await user.expect("Stop-loss hit")
    sent = [each.operation for each in cobidex.sim.requests if each.operation in ("perp_cancel", "perp_place")]
    # A cancel is repeated until the exchange confirms it.
    assert (sent[0], sent.count("perp_place"), resting.status) == ("perp_cancel", 1, "cancelled")
