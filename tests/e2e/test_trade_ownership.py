"""An owner closes its own quantity and no more, and a trade's stops end with it."""

import asyncio
import re
from decimal import Decimal

from botsvc.sandbox.exchanges import Fault
from tests.e2e.exit_helpers import PACE, everywhere, has_confirm, link_market, on_perpetuals, on_spot
from tests.world import count_told, trade, until

HISTORY = ("trades", "list", "history", "perp_trades", "perp_list")


def slow_down_history(market):
    """Make the account's fills arrive later than its prices, so that a stop that does not wait for them fires first."""
    for operation in HISTORY:
        market.sim.fail(operation, Fault.HANG_BEFORE, times=2, seconds=0.3)


def check_hook_closed_its_own(market, hooks, others):
    # BitDAX reports no fees, so the service may overestimate one, and keep that much of the hook's coins back.
    allowance = hooks * Decimal("0.002") if market.where == "bitdax" else 0
    assert others <= market.held <= others + allowance


@on_spot
async def test_stop_leaves_the_savings_alone_when_its_coins_were_sold_during_downtime(idle_world, user, where):
    market = await link_market(idle_world, where)
    bought = await market.enter("sl 58000")
    await idle_world.stop()
    market.price(57000)
    market.sell_by_hand(bought)
    slow_down_history(market)
    await idle_world.start()
    await until(lambda: not idle_world.query("select 1 from held_stops"), "the stop to end")
    await market.watch()
    assert (market.held, len(market.sales), count_told(user, "Stop-loss hit")) == (0, 1, 0)


@everywhere
async def test_stop_does_not_close_what_was_opened_after_its_trade_ended_during_downtime(idle_world, user, where):
    market = await link_market(idle_world, where)
    bought = await market.enter("trail 2%")
    await idle_world.stop()
    market.price(55000)
    market.sell_by_hand(bought)
    new = market.buy_by_hand("0.15")
    slow_down_history(market)
    await idle_world.start()
    await until(lambda: not idle_world.query("select 1 from held_stops"), "the stop to end")
    await market.watch()
    assert (market.held, len(market.sales)) == (new, 1)


async def test_trailing_stop_ends_when_the_exchanges_own_stop_closes_its_trade_during_downtime(idle_world, user):
    market = await link_market(idle_world, "coindcx.P")
    market.let_exchange_hold_stops()
    await market.enter("trail 2%")
    await idle_world.stop()
    market.price(55000)
    assert market.held == 0
    new = market.buy_by_hand("0.15")
    slow_down_history(market)
    await idle_world.start()
    await user.expect("Stop-loss hit")
    await market.watch()
    assert (market.held, idle_world.query("select 1 from held_stops")) == (new, [])


@everywhere
async def test_slow_stop_does_not_fire_again_at_the_hooks_next_entry(idle_world, user, where):
    market = await link_market(idle_world, where)
    bought = await market.hook_enters(stop_loss="3%")
    tried = market.exit_requests()
    market.fail_exits(Fault.HANG_BEFORE)
    market.price(58000)
    await until(lambda: market.exit_requests() > tried, "the stop's order")
    await market.alert(action=market.verb, quantity="0.1", stop_loss="3%")
    # Long enough for the stop to be due again.
    await asyncio.sleep(2 * PACE.refire_seconds)
    market.sim.heal()
    await market.until_told("Filled: bought", times=2)
    await market.watch()
    assert (market.held, len(market.sales), count_told(user, "Stop-loss hit")) == (bought, 1, 1)
    assert "stop-loss at 56,2" in (await user.ask("/stops")).text


@everywhere
async def test_hook_does_not_close_what_the_users_older_limit_order_bought(idle_world, user, where):
    market = await link_market(idle_world, where)
    await trade(user, f"/{market.verb} BTCUSDT 0.1 @ 59000 {'' if market.is_spot else '2x'}")
    await user.expect("Placed")
    hooks = await market.hook_enters("0.01")
    market.price(58900)
    await user.expect("Filled: bought 0.1 BTC")
    users = market.held - hooks
    await market.alert(action="close")
    await user.expect("on this trade")
    await market.alert(action="close")
    await market.watch()
    check_hook_closed_its_own(market, hooks, users)


@on_perpetuals
async def test_hook_that_has_left_does_not_reverse_the_users_position_unasked(idle_world, user, where):
    market = await link_market(idle_world, where)
    await trade(user, "/long BTCUSDT 0.15 @ 59000 2x")
    await user.expect("Placed")
    await market.hook_enters("0.01")
    await market.alert(action="close")
    await user.expect("closed long 0.01 BTC")
    market.price(58900)
    await user.expect("Filled: bought 0.15 BTC")
    await market.alert(action="short", quantity="0.01")
    await market.watch()
    assert "0.15" in market.linked.sizes


@everywhere
async def test_hook_closes_its_own_quantity_unasked_after_the_user_added_by_hand(idle_world, user, where):
    market = await link_market(idle_world, where)
    hooks = await market.hook_enters()
    added = market.buy_by_hand("0.01")
    await user.expect("placed elsewhere")
    await market.alert(action="close")
    await user.expect("on this trade")
    await market.watch()
    check_hook_closed_its_own(market, hooks, added)
    assert not any(map(has_confirm, user.received))


@on_perpetuals
async def test_outside_close_is_taken_from_the_outside_trade_then_the_chats_then_the_hooks(idle_world, user, where):
    market = await link_market(idle_world, where)
    await market.hook_enters("0.04")
    await market.enter(quantity="0.02")
    market.buy_by_hand("0.01")
    await user.expect("bought 0.01 BTC", "placed elsewhere")
    market.sell_by_hand("0.025")
    await user.expect("0.025 BTC", "placed elsewhere")
    await market.alert(action="close")
    await user.expect("closed long 0.04 BTC")
    assert market.held == Decimal("0.005")


@on_perpetuals
async def test_close_command_closes_every_owners_part_and_ends_their_stops(idle_world, user, where):
    market = await link_market(idle_world, where)
    await market.hook_enters(stop_loss="58000")
    market.buy_by_hand("0.01")
    await user.expect("placed elsewhere")
    await trade(user, "/close BTCUSDT")
    await user.expect("closed long 0.11 BTC")
    assert (market.held, idle_world.query("select 1 from held_stops")) == (0, [])


@on_perpetuals
async def test_hooks_stop_closes_only_the_hooks_part_of_a_shared_position(idle_world, user, where):
    market = await link_market(idle_world, where)
    market.let_exchange_hold_stops()
    users = await market.enter()
    await market.hook_enters("0.02", stop_loss="58000")
    market.price(57900)
    await user.expect("Stop-loss hit: closed long 0.02 BTC")
    await market.watch()
    assert market.held == users


async def test_stop_on_the_exchange_that_comes_to_cover_more_than_its_trade_is_told(idle_world, user):
    market = await link_market(idle_world, "coindcx.P")
    market.let_exchange_hold_stops()
    await market.hook_enters(stop_loss="58000")
    await idle_world.settle(market.linked)
    assert market.linked.positions[0].stop_loss == 58000
    market.buy_by_hand("0.01")
    await user.expect("stop-loss at 58,000", "covers the whole position")


@on_perpetuals
async def test_alert_leaves_an_open_positions_leverage_alone_and_says_so(idle_world, user, where):
    market = await link_market(idle_world, where)
    await market.hook_enters()
    [position] = market.linked.positions
    before = position.liquidation_price
    await market.hook_enters("0.01", leverage="10")
    await market.until_told("keeps its leverage of 2x")
    assert (position.leverage, position.quantity) == (2, Decimal("0.11"))
    assert abs(position.liquidation_price - before) < 100


@everywhere
async def test_each_add_tells_what_the_whole_trade_now_risks(idle_world, user, where):
    market = await link_market(idle_world, where)
    market.let_exchange_hold_stops()
    start = market.wallet
    for price in (60000, 59000, 58400):
        market.price(price)
        await asyncio.sleep(PACE.mark_seconds)
        await market.hook_enters(None, risk="20", stop_loss="3%")
    last = [message.text for message in user.received if "would lose" in message.text][-1]
    stop, risk = (
        Decimal(re.search(pattern, last)[1].replace(",", ""))
        for pattern in (r"stop-loss at ([\d,]+)", r"would lose ([\d,.]+) USDT")
    )
    market.price(stop - 10)
    await user.expect("Stop-loss hit")
    # The told figure leaves out the fees, which are at most 0.2% each way on about 2,000 USDT.
    assert market.held < Decimal("0.0001")
    assert 0 <= start - market.wallet - risk < 10


@on_perpetuals
async def test_stop_outlives_a_reply_that_lists_no_positions(idle_world, user, where):
    market = await link_market(idle_world, where)
    await market.enter("sl 58000")
    await idle_world.settle(market.linked)
    market.sim.perps.hide_positions()
    await market.watch()
    await asyncio.sleep(PACE.explain_seconds)
    assert count_told(user, "Position gone") == 0
    market.price(57500)
    await market.until_flat()
    await user.expect("Stop-loss hit")


@on_perpetuals
async def test_exit_is_not_called_done_on_a_reply_that_lists_no_positions(idle_world, user, where):
    market = await link_market(idle_world, where)
    await market.hook_enters()
    await idle_world.settle(market.linked)
    market.sim.perps.hide_positions()
    await market.alert(action="close")
    await market.until_flat()
    await user.expect("closed long 0.1 BTC", "on this trade")


async def test_fee_that_was_rounded_up_does_not_lower_the_next_one_and_cost_savings(world, user, bitdax):
    async def fill_unseen_by_the_balance(order, withdrawn=0):
        bitdax.sim.fail("balances", Fault.ERROR_BEFORE, times=None)
        bitdax.sim.fill(order)
        bitdax.account.totals["BTC"] -= withdrawn
        await user.expect("Filled")
        bitdax.sim.heal()
        await until(lambda: not any(Decimal(each) for (each,) in world.query("select unknown_fee_on from trades")))

    hook = await world.hook()
    await trade(user, "/buy BTCUSDT 0.02 @ 50000")
    await user.expect("Placed")
    await world.fire(hook, "buy BTCUSDT 0.01 @ 50000")
    await user.expect("Placed: buy 0.01")
    await world.settle(bitdax)
    chats, hooks = bitdax.orders
    # The withdrawal makes the first fee look like 0.11%, which is rounded up to 0.125%.
    await fill_unseen_by_the_balance(chats, withdrawn=Decimal("0.000002"))
    others = bitdax.account.totals["BTC"]
    await fill_unseen_by_the_balance(hooks)
    await world.fire(hook, "close BTCUSDT")
    await user.expect("Filled: sold")
    assert bitdax.account.totals["BTC"] == others
