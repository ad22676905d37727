"""An exit stays right when something else happens to its trade at the same time."""

from decimal import Decimal

from botsvc.common.tasks import Tasks
from botsvc.sandbox.exchanges import Fault
from botsvc.services.tracking import trade_book
from tests.e2e.exit_helpers import NOT_HAPPENED, link_market, on, on_perpetuals
from tests.world import count_told, trade, until


async def test_position_with_another_margin_does_not_hold_up_a_stop_or_shrink_its_trade(idle_world):
    market = await link_market(idle_world, "coindcx.P")
    market.sim.perps.fund(market.account, 1_000_000, "INR")
    await market.hook_enters(stop_loss="58000")
    in_rupees = market.linked.open_elsewhere(quantity="0.3", currency="INR", leverage=2)
    await market.watch()
    market.sim.perps.close_elsewhere(in_rupees, "0.1")
    await market.watch()
    market.price(57000)
    await market.until_holding(Decimal("0.2"))
    assert market.linked.positions == [in_rupees]


@on_perpetuals
async def test_later_alert_does_not_call_off_the_users_own_close(idle_world, user, where):
    market = await link_market(idle_world, where)
    await market.hook_enters()
    market.fail_exits(Fault.RATE_LIMIT)
    await market.alert(position="0")
    await user.expect(NOT_HAPPENED)
    await trade(user, "/close BTCUSDT")
    await market.alert(position="0.1")
    await market.until_tried_again()
    idle_world.clock_shift = 61
    await idle_world.settle()
    market.sim.heal()
    await market.until_flat()
    assert count_told(user, "called off") == 0


@on_perpetuals
async def test_limit_close_goes_when_its_trade_becomes_too_small_for_it(idle_world, user, where):
    market = await link_market(idle_world, where)
    await market.hook_enters()
    market.buy_by_hand("0.1")
    await market.watch()
    await market.alert(action="close", limit_price="62000")
    await user.expect("Placed", "62,000")
    await market.alert(action="close", percent="50")
    await user.expect("Cancelled", "62,000")
    market.price(62500)
    await market.watch()
    assert market.held == Decimal("0.15")


@on("coindcx", "cobidex.P")
async def test_delayed_close_of_a_part_leaves_what_an_entry_adds_meanwhile(idle_world, user, where):
    market = await link_market(idle_world, where)
    await market.hook_enters()
    await market.alert(action="buy", quantity="0.05", limit_price="59000")
    await user.expect("Placed", "59,000")
    market.fail_exits(Fault.RATE_LIMIT)
    await market.alert(action="close", quantity="0.02")
    await user.expect(NOT_HAPPENED)
    market.price(58900)
    await user.expect("Filled: bought 0.05")
    market.sim.heal()
    await user.expect("The delayed exit is over")
    await market.watch()
    assert market.held == Decimal("0.13")


async def test_stop_outlives_another_hooks_entry_that_replaces_it_on_the_exchange(idle_world, user):
    market = await link_market(idle_world, "coindcx.P")
    market.let_exchange_hold_stops()
    resting = {"action": "long", "quantity": "0.01", "leverage": "2", "limit_price": "59500", "stop_loss": "50000"}
    await idle_world.fire(await idle_world.hook("dips", "cap off"), symbol=market.symbol, **resting)
    await user.expect("Placed", "59,500")
    await market.hook_enters(stop_loss="58000")
    await market.watch()
    market.price(59400)
    await user.expect("Filled: bought 0.01 ", "50,000")
    await market.watch()
    market.price(55000)
    await market.until_holding(Decimal("0.01"))


@on_perpetuals
async def test_whole_position_under_the_minimum_is_closed_at_market_or_told_once(idle_world, user, where):
    idle_world.exchanges[where.removesuffix(".P")].set_minimum("BTCUSDT", 118)
    market = await link_market(idle_world, where)
    await market.hook_enters(quantity="0.002", stop_loss="58000")
    market.sim.set_spread("BTCUSDT", 1)
    market.price(57000)
    if where == "coindcx.P":
        await market.until_flat()
    else:
        await user.expect("Too small to close")
        tried = market.exit_requests()
        await market.watch()
        assert market.exit_requests() == tried


@on_perpetuals
async def test_exit_that_the_exchange_refuses_holds_up_no_other_owners(idle_world, user, where):
    market = await link_market(idle_world, where)
    await market.hook_enters()
    small = {"action": "long", "quantity": "0.001", "stop_loss": "59000"}
    await idle_world.fire(await idle_world.hook("dips", "cap off"), symbol=market.symbol, **small)
    await user.expect("Filled: bought 0.001")
    await market.watch()
    market.sim.set_minimum("BTCUSDT", 100)
    market.price(58900)
    await market.until_tried_again()
    await market.alert(action="close")
    await until(lambda: market.held <= Decimal("0.001"))


async def test_exchanges_stop_on_one_of_two_equal_margin_orders_ends_that_orders_trade(idle_world, user):
    idle_world.exchanges["coindcx"].margin.offer("ETHUSDT", long=5, short=5)
    market = await link_market(idle_world, "coindcx")
    for count, level in enumerate((2200, 2400), 1):
        await trade(user, f"/long ETHUSDT 1 2x margin sl {level}")
        await market.until_told("Filled: bought 1", times=count)
        await market.watch()
    market.sim.set_price("ETHUSDT", 2390)
    await user.expect("Stop-loss hit")
    await market.watch()
    assert idle_world.query("select id from trades where closed_at is null") == [(1,)]


async def test_exit_whose_worker_is_cancelled_before_it_begins_gets_another(idle_world, monkeypatch):
    """That happens when a replica loses its lease just as it starts the worker."""
    market, spawn, cancelled = await link_market(idle_world, "coindcx"), Tasks.spawn, []

    def cancel_first_worker(self, coroutine):
        task = spawn(self, coroutine)
        if task.get_name() == "ExitController._work" and not cancelled:
            cancelled.append(task.cancel())
        return task

    await market.hook_enters()
    monkeypatch.setattr(Tasks, "spawn", cancel_first_worker)
    await market.alert(action="close")
    await market.until_flat()
    assert cancelled


async def test_exit_whose_announcement_is_lost_is_found_by_the_sweep(idle_world, monkeypatch):
    market = await link_market(idle_world, "coindcx")
    await market.hook_enters()
    monkeypatch.setattr(trade_book, "announce", lambda *_: None)
    await market.alert(action="close")
    await market.until_flat()
    assert len(market.sales) == 1


async def test_stop_given_as_a_percentage_follows_a_fill_that_is_far_from_the_planned_price(idle_world, user):
    market = await link_market(idle_world, "coindcx")
    market.sim.fail(market.place, Fault.HANG_BEFORE, 1, 0.3)
    await market.alert(action=market.verb, quantity="0.1", stop_loss="2%")
    await until(lambda: market.sim.count(market.place))
    market.price(58000)
    await user.expect("🛡", "stop-loss at 56,846")
    await market.watch()
    assert market.held == Decimal("0.1")


async def test_entry_in_a_hollow_book_does_not_make_a_later_one_look_usual(idle_world):
    idle_world.exchanges["bitdax"].pull_side("BTCUSDT", "ask", 64200)
    market = await link_market(idle_world, "bitdax")
    await market.hook_enters(stop_loss="58000")
    market.sim.restore_book("BTCUSDT")
    market.sim.stray_print("BTCUSDT", 60000)
    market.sim.pull_side("BTCUSDT", "bid", 55800)
    await market.watch()
    assert not market.sales


async def test_trade_that_grew_shrank_and_was_liquidated_between_two_reads_ends(idle_world, user):
    market = await link_market(idle_world, "cobidex.P", sweep_seconds=600)
    await market.hook_enters(stop_loss="20000")
    await market.watch()
    await idle_world.stop()
    market.buy_by_hand("0.1")
    market.sell_by_hand("0.1")
    market.price(25000)
    market.price(60000)
    assert market.held == 0
    await idle_world.start()
    await user.expect("long 0.1 BTC", "liquidated")
    assert not idle_world.query("select 1 from trades where closed_at is null")


async def test_takeover_is_asked_about_again_if_the_position_has_grown_since_the_offer(idle_world, user):
    market = await link_market(idle_world, "cobidex.P")
    market.buy_by_hand("0.02")
    await market.watch()
    await market.alert(action="close")
    offer = await user.expect("takes it over", "0.02")
    market.buy_by_hand("0.05")
    await market.watch()
    user.tap("Confirm", offer)
    user.tap("Confirm", await user.expect("takes it over", "0.07"))
    await market.until_flat()
    assert len(market.sales) == 1


async def test_every_alert_whose_exit_got_no_order_of_its_own_is_answered(idle_world, user):
    market = await link_market(idle_world, "coindcx")
    await market.hook_enters()
    market.sim.fail("balances", Fault.ERROR_BEFORE, None)
    await market.alert(action="close", quantity="0.02", note="first")
    await market.alert(position="0.05", note="second")
    await user.expect("part of another exit", "first")
    await market.alert(position="0.1", note="third")
    await user.expect("A later alert keeps the position", "second")
    assert not market.sales


async def test_delayed_limit_close_that_a_later_close_displaces_is_told_as_not_placed(idle_world, user):
    market = await link_market(idle_world, "cobidex.P")
    await market.hook_enters()
    market.fail_exits(Fault.RATE_LIMIT)
    await market.alert(action="close", limit_price="62000", quantity="0.05")
    await user.expect(NOT_HAPPENED)
    await market.alert(action="close", quantity="0.02")
    await user.expect("Not placed", "0.05", "62,000")
    market.sim.heal()
    await market.until_holding(Decimal("0.08"))


async def test_stop_on_a_perpetual_cancels_its_trades_resting_entries(idle_world, user):
    market = await link_market(idle_world, "cobidex.P")
    await market.hook_enters(stop_loss="58600")
    await market.alert(action="buy", quantity="0.05", limit_price="57000")
    await user.expect("Placed", "57,000")
    market.price(58500)
    await market.until_flat()
    await until(lambda: market.orders[1].status == "cancelled")


async def test_position_left_out_of_a_reply_just_after_a_partial_close_is_not_called_gone(idle_world, user):
    market = await link_market(idle_world, "cobidex.P", explain_seconds=2)
    await market.hook_enters(stop_loss="58000")
    await market.watch()
    await market.alert(action="close", percent="50")
    await until(lambda: idle_world.query("select 1 from positions where position like ?", '%"0.05%'))
    market.sim.perps.hide_positions(1000)
    await until(lambda: idle_world.query("select 1 from positions where gone_at is not null"))
    market.sim.perps.hide_positions(0)
    await until(lambda: not idle_world.query("select 1 from positions where gone_at is not null"))
    market.price(57000)
    await market.until_flat()
    assert count_told(user, "Position gone") == 0


@on("coinstore", "bitdax", "coindcx.P")
async def test_dead_key_is_replaced_only_by_one_of_the_account_that_holds_its_trades(idle_world, user, where):
    market, exchange = await link_market(idle_world, where, refusal_doubt_seconds=0.1), where.removesuffix(".P")
    await market.hook_enters(stop_loss="58000")
    market.sim.revoke(market.account)
    await user.expect("is refused")
    market.price(57900)
    await user.expect(NOT_HAPPENED)
    other = idle_world.open_account(exchange, {"USDT": 1000, "BTC": 2})
    assert "for another account" in (await user.ask(f"/connect {exchange} main {other.key} {other.secret}")).text
    market.account.revoked = False
    await idle_world.link(exchange, account=market.account)
    await market.until_flat()
    assert other.totals["BTC"] == 2


@on("coindcx", "cobidex.P")
async def test_plan_with_several_targets_fires_each_once_and_a_gap_sends_one_order(idle_world, user, where):
    """No command sets several targets yet, so they are stored directly."""
    market = await link_market(idle_world, where)
    await market.enter("sl 58000 tp 64000")
    await idle_world.stop()
    for price in ("61000", "62000", "63000"):
        idle_world.query(
            "insert into held_stops (account_id, trade_id, exit, price, quantity, set_at)"
            " values (1, 1, 'take_profit', ?, '0.02', 0)",
            price,
        )
    await idle_world.start()
    market.price(62100)
    await market.until_holding(Decimal("0.06"))
    await idle_world.settle(market.linked)
    await idle_world.start()
    await market.watch()
    market.price(57900)
    await market.until_flat()
    assert [order.filled for order in market.sales] == [Decimal("0.04"), Decimal("0.06")]
