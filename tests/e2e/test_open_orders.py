from decimal import Decimal

import pytest

from botsvc.sandbox.exchanges import Fault
from tests.world import count_told, labels, trade, until


@pytest.fixture
async def resting(user, linked):
    await trade(user, "/buy BTCUSDT 0.01 @ 50000")
    await user.expect("Placed: buy 0.01 BTC at 50,000 USDT", "#1")
    return linked.orders[0]


@pytest.mark.parametrize("command", ["/cancel 1", "/cancel #1", "/cancel btc/usdt", "/cancel ALL", "/cancel {id}"])
async def test_cancel_by_number_market_all_or_the_exchanges_id(world, user, resting, command):
    assert "Asked to cancel 1 order" in (await user.ask(command.format(id=resting.id))).text
    await user.expect("Cancelled: buy 0.01 BTC")
    assert resting.status == "cancelled"
    assert (await user.ask("/orders")).text == "No open orders."


async def test_cancel_of_one_market_leaves_the_others_and_a_typo_cancels_nothing(world, user, linked, resting):
    other = linked.sim.place_elsewhere(linked.account, "ETHUSDT", "buy", "0.1", 2000)
    user.say("/cancel ETHUSD")
    await user.expect("no market “ETHUSD”")
    user.say("/cancel ETHUSDT")
    await user.expect("Cancelled: buy 0.1 ETH")
    assert (resting.status, other.status) == ("open", "cancelled")


async def test_cancel_that_fails_is_reported_and_tried_until_it_works(user, linked, resting):
    linked.sim.fail("cancel", Fault.ERROR_BEFORE, times=None)
    user.tap("Cancel #1", await user.ask("/orders"))
    await user.expect("Still open", "I keep trying")
    linked.sim.heal()
    await user.expect("Cancelled")


async def test_order_that_fills_as_it_is_cancelled_is_reported_as_filled(world, user, linked, resting):
    linked.sim.fail("cancel", Fault.HANG_BEFORE)
    user.say("/cancel 1")
    await until(lambda: linked.sim.count("cancel"))
    linked.sim.fill(resting)
    linked.sim.heal()
    await user.expect("Filled")
    await world.settle(linked)
    assert count_told(user, "Cancelled") == 0
    assert "it is filled" in (await user.ask("/cancel 1")).text


async def test_amend_by_buttons_is_previewed_and_reported_once(world, user, linked, resting):
    user.tap("Amend #1", await user.ask("/amend"))
    await user.expect("Type its new price")
    preview = await user.ask("@ 51,000.5")
    assert "Change order #1 to buy 0.01 BTC at 51,000.5 USDT" in preview.text
    assert resting.price == 50000
    user.tap("Confirm")
    await user.expect("Amended: now buy 0.01 BTC at 51,000.5 USDT")
    await world.settle(linked)
    assert resting.price == Decimal("51000.5")
    assert count_told(user, "Amended") == 1


async def test_size_is_amended_only_where_the_exchange_can(user, exchange, resting):
    reply = await user.ask("/amend 1 size 0.02")
    if exchange == "coindcx":
        assert "can change only an order's price" in reply.text
        return
    user.tap("Confirm")
    await user.expect("Amended: now buy 0.02 BTC at 50,000 USDT")
    assert resting.quantity == Decimal("0.02")


async def test_amend_with_one_bare_number_is_not_guessed(user, resting):
    assert "could be the new price or the new size" in (await user.ask("/amend 1 51000")).text


async def test_250_orders_are_paged(world, user):
    sim, account = world.exchanges["coindcx"], world.open_account("coindcx")
    for number in range(250):
        sim.place_elsewhere(account, "BTCUSDT", "buy", "0.0005", 40000 + number)
    await world.link("coindcx", account=account)
    listing = await user.ask("/orders")
    assert listing.text.startswith("250 open orders")
    assert listing.text.count("buy 0.0005 BTC") == 8
    user.tap("Page 2 of 32")
    await user.expect("#9 ", "#16 ")
    assert "‹ Page 1" in labels(listing)
    assert "#250" in (await user.ask("/orders page 99")).text


async def test_orders_says_when_the_exchange_could_not_be_asked(user, linked, resting):
    async with linked.sim.offline():
        listing = await user.ask("/orders")
    assert "buy 0.01 BTC" in listing.text
    assert "could not be asked just now" in listing.text
