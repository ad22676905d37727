"""Stops that the service emulates because no exchange offers them: stops on spot coins, and trailing stops."""

from decimal import Decimal

import pytest

from botsvc.sandbox.exchanges import Fault
from tests.world import count_told, trade, until


def stop_price(world):
    return [Decimal(price) for (price,) in world.query("select price from held_stops")]


@pytest.mark.parametrize(("price", "told"), [(57900, "Stop-loss hit"), (63100, "Take-profit hit")])
async def test_spot_exit_sells_only_its_coins_after_a_restart_and_ends_its_sibling(world, user, linked, price, told):
    preview = await user.ask("/buy BTCUSDT 0.1 sl 58000 tp 63000")
    assert "only while I am running" in preview.text
    user.tap("Confirm", preview)
    await user.expect("Held by me: stop-loss at 58,000, take-profit at 63,000", "only while I am running")
    await world.start()
    linked.sim.set_price("BTCUSDT", price)
    await user.expect(f"{told}: sold")
    await world.settle(linked)
    assert (linked.account.totals["BTC"], stop_price(world)) == (Decimal("0.5"), [])
    linked.sim.set_price("BTCUSDT", 50000)
    await world.settle(linked)
    assert len(linked.orders) == 2


async def test_resting_take_profit_is_cancelled_so_that_the_stop_can_sell(world, user, exchange):
    linked = await world.link(exchange, account=world.open_account(exchange, {"USDT": 10_000}))
    await world.fire(await world.hook(), stop_loss="58000")
    await user.expect("Held by me")
    await world.settle(linked)
    resting = linked.sim.place_elsewhere(linked.account, "BTCUSDT", "sell", linked.account.totals["BTC"], 65000)
    linked.sim.set_price("BTCUSDT", 57900)
    await user.expect("Stop-loss hit: sold")
    assert (resting.status, linked.account.totals["BTC"]) == ("cancelled", 0)


async def test_stop_is_gone_when_a_resting_take_profit_fills(world, user, linked):
    url = await world.hook()
    await world.fire(url, stop_loss="58000")
    await user.expect("Held by me")
    await world.fire(url, action="close", quantity=None, limit_price="61000")
    await user.expect("Placed: sell")
    linked.sim.set_price("BTCUSDT", 61100)
    await user.expect("Filled: sold")
    assert "I hold no stops" in (await user.ask("/stops")).text


async def test_stop_covers_what_has_filled_so_far_and_cancels_the_rest_of_its_entry(world, user, linked, exchange):
    await trade(user, "/buy BTCUSDT 0.1 @ 59000 sl 58000")
    await user.expect("Placed")
    linked.sim.fill(linked.orders[0], "0.04")
    await user.expect("Held by me")
    # BitDAX takes its fee from the coins, which only a later read of the balance shows.
    bought = {"coindcx": "0.04", "bitdax": "0.03996"}[exchange]
    await until(lambda: Decimal(world.query("select quantity from trades")[0][0]) == Decimal(bought), "the fee")
    assert f"for {bought} BTC" in (await user.ask("/stops")).text
    linked.sim.set_liquidity("BTCUSDT", 0)
    linked.sim.set_price("BTCUSDT", 57900)
    await until(lambda: linked.orders[0].status == "cancelled")
    linked.sim.set_liquidity("BTCUSDT", None)
    await until(lambda: linked.account.totals["BTC"] == Decimal("0.5"))


async def test_stop_whose_sell_went_unanswered_does_not_sell_twice(world, user, linked):
    await trade(user, "/buy BTCUSDT 0.1 sl 58000")
    await user.expect("Held by me")
    linked.sim.fail("place", Fault.DROP_AFTER)
    linked.sim.set_price("BTCUSDT", 57900)
    await user.expect("Stop-loss hit")
    await world.settle(linked)
    assert (len(linked.orders), linked.account.totals["BTC"]) == (2, Decimal("0.5"))


async def test_selling_the_coins_by_hand_ends_their_stop_and_says_so(world, user, linked):
    await trade(user, "/buy ETHUSDT 1 sl 2%")
    await user.expect("Held by me")
    await trade(user, "/sell ETHUSDT all")
    await user.expect("I no longer hold its stops")
    assert stop_price(world) == []


async def test_selling_the_coins_before_the_balance_shows_their_fee_ends_their_stop_and_says_so(world, user, bitdax):
    await trade(user, "/buy ETHUSDT 1 @ 2400 sl 2%")
    await user.expect("Placed")
    bitdax.sim.fail("balances", Fault.ERROR_BEFORE, times=None)
    bitdax.sim.fill(bitdax.orders[0])
    await user.expect("Held by me")
    bitdax.sim.place_elsewhere(bitdax.account, "ETHUSDT", "sell", bitdax.account.totals["ETH"], 2400)
    await user.expect("sold 0.999 ETH")
    assert len(stop_price(world)) == 1
    bitdax.sim.heal()
    await user.expect("I no longer hold its stops")
    await world.settle(bitdax)
    assert (stop_price(world), count_told(user, "I no longer hold its stops")) == ([], 1)


async def test_spot_stop_is_removed_only_by_its_owner_after_a_confirmation(world, user, coindcx):
    await trade(user, "/buy ETHUSDT 1 sl 2%")
    await user.expect("Held by me")
    user.tap("Remove", await user.ask("/stops"))
    question = await user.expect("keep the coins?")
    guest = await world.invite(77)
    guest.tap_data(question.buttons[0].data)
    await guest.expect("That stop is gone")
    assert len(stop_price(world)) == 1
    user.tap("Confirm", question)
    await user.expect("Removed")
    assert stop_price(world) == []


@pytest.mark.parametrize(
    ("exchange", "verb", "sign"),
    [("bitdax", "buy", 1), ("coindcx", "buy", 1), ("coindcx", "short", -1), ("cobidex", "long", 1)],
)
async def test_trailing_stop_follows_never_retreats_and_survives_a_restart(world, user, linked, verb, sign):
    await world.fire(await world.hook(), f"{verb} BTCUSDT 0.01 trail 2%")
    await user.expect("Held by me: a trailing stop of 2%")
    best = 60000 + sign * 5000
    linked.sim.set_price("BTCUSDT", best)
    trailed = (linked.sim.bid if sign > 0 else linked.sim.ask)("BTCUSDT") * (1 - sign * Decimal("0.02"))
    await until(lambda: abs(stop_price(world)[0] - trailed) < 1)
    linked.sim.set_price("BTCUSDT", best - sign * 1000)
    await world.start()
    await world.settle(linked)
    assert abs(stop_price(world)[0] - trailed) < 1
    assert count_told(user, "Stop-loss hit") == 0
    linked.sim.set_price("BTCUSDT", trailed - sign * 10)
    await user.expect("Stop-loss hit", "that I held")


async def test_trailing_stop_is_put_on_an_open_position_with_the_exchanges_stop_behind_it(world, user, coindcx):
    position = coindcx.open_elsewhere(leverage=2)
    await trade(user, "/trail BTCUSDT 2%")
    await user.expect("Set on CoinDCX: stop-loss at 58,800", "a trailing stop of 2%")
    assert position.stop_loss == 58800
