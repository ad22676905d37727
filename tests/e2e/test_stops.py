import pytest

from botsvc.sandbox.exchanges import Fault
from tests.world import count_told, trade, until


@pytest.mark.parametrize(("price", "told"), [(57900, "Stop-loss hit"), (63100, "Take-profit hit")])
async def test_exit_is_told_as_what_it_is_and_takes_its_sibling_along(world, user, leveraged, price, told):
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


async def test_refused_stop_loss_is_told_urgently_and_held_by_the_service(world, user, coindcx):
    coindcx.sim.perps.refusing_stop_loss = True
    await trade(user, "/short BTCUSDT 0.1 5x sl 62000 tp 55000")
    await user.expect("Set on CoinDCX: take-profit", "Not set on CoinDCX: stop-loss at 62,000", "I hold it myself")
    assert world.query("select urgency from outbox where kind = 'Protected'") == [(10,)]
    assert "Stop-loss 62,000, held by me" in (await user.ask("/positions")).text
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


async def test_held_stop_whose_close_fails_fires_again(world, user, cobidex):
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
