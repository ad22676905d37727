from decimal import Decimal

import pytest

from botsvc.sandbox.exchanges import Fault
from tests.world import count_told, labels, trade


@pytest.fixture
async def lender(world):
    world.exchanges["coindcx"].margin.offer("ETHUSDT", long=5, short=0)
    return await world.link("coindcx")


def margin_orders(linked):
    return linked.sim.margin.orders(linked.account)


async def test_markets_limits_are_said_clearly(user, lender):
    assert "offers no margin for a short in ETHUSDT" in (await user.ask("/short ETHUSDT 1 margin")).text
    assert "at most 5x" in (await user.ask("/long ETHUSDT 1 10x margin")).text
    assert "needs a limit price too" in (await user.ask("/long ETHUSDT 1 stop 2600 margin")).text


async def test_order_is_placed_listed_edited_funded_and_exited(world, user, lender):
    await trade(user, "/long ETHUSDT 1 4x margin sl 2300 tp 2800")
    await user.expect("Set on CoinDCX: stop-loss at 2,300, take-profit at 2,800")
    [order] = margin_orders(lender)
    assert (order.active, order.leverage, order.stop_loss, order.target) == (1, 4, 2300, 2800)
    listing = await user.ask("/positions")
    assert "long 1 ETHUSDT margin" in listing.text
    assert labels(listing) == ["Close all", "Stop-loss", "Take-profit", "Trail", "Margin"]

    margin = order.margin
    for line, expected in [
        ("/sl ETHUSDT 2350", "stop-loss at 2,350"),
        ("/tp ETHUSDT 2900", "take-profit at 2,900"),
    ]:
        await trade(user, line)
        await user.expect(expected)
    assert (order.stop_loss, order.target) == (2350, 2900)
    for line, expected in [
        ("/margin ETHUSDT add 100", "Margin added"),
        ("/margin ETHUSDT remove 30", "Margin removed"),
    ]:
        await trade(user, line)
        await user.expect(expected)
    assert order.margin - margin == 70

    assert "only whole" in (await user.ask("/close ETHUSDT 50%")).text
    await trade(user, "/close ETHUSDT")
    await user.expect("Filled: closed long 1 ETH")
    await world.settle(lender)
    assert order.status == "close"
    assert [count_told(user, each) for each in ("Filled", "Position gone", "placed elsewhere")] == [2, 0, 0]


async def test_resting_order_is_listed_and_cancelled(user, lender):
    await trade(user, "/long ETHUSDT 1 @ 2400 2x margin")
    await user.expect("Placed")
    user.tap("Cancel #1", await user.ask("/orders"))
    await user.expect("Cancelled: long 1 ETH at 2,400 USDT")
    assert [order.status for order in margin_orders(lender)] == ["cancelled"]


async def test_trailing_stop_is_set_moved_and_reported_when_it_is_hit(user, lender):
    await trade(user, "/long ETHUSDT 1 2x margin trail 4%")
    await user.expect("Set on CoinDCX: stop-loss at 2,400.24")
    await trade(user, "/sl ETHUSDT 2450")
    await user.expect("Set on CoinDCX: stop-loss at 2,450")
    lender.sim.set_price("ETHUSDT", 2700)
    [order] = margin_orders(lender)
    assert order.stop_loss > 2600
    assert "Trailing stop" in (await user.ask("/positions")).text
    lender.sim.set_price("ETHUSDT", 2600)
    await user.expect("Stop-loss hit: closed long 1 ETH")


async def test_order_from_before_linking_is_guarded_on_the_way_to_its_stop(world, user):
    sim, account = world.exchanges["coindcx"], world.open_account("coindcx")
    order = sim.margin.open_elsewhere(account, "ETHUSDT", "sell", "1", 5)
    linked = await world.link("coindcx", account=account)
    sim.set_price("ETHUSDT", round(order.entry + (order.stop_loss - order.entry) * Decimal("0.8")))
    assert labels(await user.expect("of the way to its stop: short 1 ETHUSDT margin"))[1:] == ["Close it"]
    sim.set_price("ETHUSDT", round(order.stop_loss) + 5)
    await user.expect("Stop-loss hit: closed short 1 ETH")
    await world.settle(linked)
    assert count_told(user, "Filled") + count_told(user, "Position gone") == 0


async def test_order_taken_but_not_answered_is_adopted(world, user, lender):
    lender.sim.fail("margin_place", Fault.DROP_AFTER)
    await trade(user, "/long ETHUSDT 1 2x margin")
    await user.expect("Found", "#1 ")
    assert len(margin_orders(lender)) == 1


async def test_no_top_up_is_offered_where_the_users_own_stop_would_not_move(user, lender):
    await trade(user, "/long ETHUSDT 1 2x margin sl 2400")
    await user.expect("Set on CoinDCX")
    lender.sim.set_price("ETHUSDT", 2430)
    warning = await user.expect("of the way to its stop")
    assert ("Adding" in warning.text, labels(warning)) == (False, ["Close it"])
