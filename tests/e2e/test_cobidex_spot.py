"""Cobidex spot has no private stream and no client id, so everything here is learnt by polling."""

from decimal import Decimal

import pytest

from botsvc.sandbox.exchanges import Fault
from tests.world import count_told, trade, until


async def rest_a_buy(user, cobidex):
    await trade(user, "/buy BTCUSDT 0.01 @ 50000")
    await user.expect("Placed: buy 0.01 BTC")
    return cobidex.orders[-1]


async def test_each_fill_is_found_by_polling_and_its_fee_is_kept_in_coins(world, user, cobidex):
    order = await rest_a_buy(user, cobidex)
    cobidex.sim.fill(order, "0.004")
    await user.expect("Partly filled: bought 0.004 of 0.01 BTC")
    cobidex.sim.fill(order)
    await user.expect("Filled: bought 0.01 BTC at 50,000.00 USDT")
    await world.settle(cobidex)
    [(coin_fee, fee)] = world.query("select coin_fee, fee from orders")
    assert (count_told(user, "illed"), Decimal(coin_fee), fee) == (2, Decimal("0.00001"), None)


async def test_fill_elsewhere_in_a_market_never_traded_is_reported_and_history_is_not(world, user):
    account, sim = world.open_account("cobidex"), world.exchanges["cobidex"]
    sim.place_elsewhere(account, "ETHUSDT", "buy", "1")
    cobidex = await world.link("cobidex", account=account)
    sim.place_elsewhere(account, "XRPUSDT", "buy", "100")
    await user.expect("Filled: bought 100 XRP", "placed elsewhere")
    await world.settle(cobidex)
    assert count_told(user, "illed") == 1


@pytest.mark.parametrize(
    ("line", "state"),
    [("/buy BTCUSDT 0.01 @ 50000", "open"), ("/buy BTCUSDT 0.01 @ 60100", "filled"), ("/sell BTCUSDT 0.01", "filled")],
)
async def test_order_whose_reply_was_lost_is_found_and_not_sent_again(world, user, cobidex, line, state):
    cobidex.sim.fail("place", Fault.DROP_AFTER)
    await trade(user, line)
    await until(lambda: world.query("select 1 from orders where id = 1 and state = ?", state))
    await world.settle(cobidex)
    assert world.query("select exchange_id from orders") == [(cobidex.orders[0].id,)]
    assert (cobidex.sim.count("place"), count_told(user, "placed elsewhere")) == (1, 0)


async def test_what_filled_while_the_service_was_down_is_reported_once(world, user, cobidex):
    order = await rest_a_buy(user, cobidex)
    await world.settle(cobidex)
    await world.stop()
    cobidex.sim.fill(order)
    cobidex.sim.place_elsewhere(cobidex.account, "ETHBTC", "buy", "1")
    for each in cobidex.orders:
        each.created_at -= 3600
    await world.start()
    await until(lambda: count_told(user, "Filled") >= 2)
    await world.settle(cobidex)
    await world.start()
    await world.settle(cobidex)
    assert [count_told(user, f"Filled: bought {what}") for what in ("0.01 BTC", "1 ETH")] == [1, 1]


async def test_order_is_cancelled_and_cannot_be_amended(user, cobidex):
    order = await rest_a_buy(user, cobidex)
    assert "offers no way to amend" in (await user.ask("/amend 1 @ 51000")).text
    await user.ask("/cancel 1")
    await user.expect("Cancelled")
    assert order.status == "cancelled"


async def test_failing_polls_log_no_signed_url(world, cobidex):
    for fault in (Fault.DROP_BEFORE, Fault.HTML_FORBIDDEN):
        cobidex.sim.fail("balances", fault)
    await until(lambda: world.log.getvalue().count("poll failed") >= 2)
    assert [part for part in ("/open/api", "api_key", "sign=") if part in world.log.getvalue()] == []
