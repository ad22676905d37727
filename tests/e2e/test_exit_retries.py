"""An exit is worked on until the exchange shows it done, and its user is told while it is not."""

import asyncio
from datetime import timedelta
from decimal import Decimal

import pytest

from botsvc.domain.preferences import NotificationCategory
from botsvc.sandbox.exchanges import Fault
from botsvc.services.execution.submitter import OrderSubmitter
from botsvc.services.webhooks.exit_waits import ExitWaits
from tests.e2e.exit_helpers import (
    NOT_HAPPENED,
    PERPETUALS,
    everywhere,
    has_confirm,
    link_market,
    on,
    on_perpetuals,
    on_spot,
    on_spot_and_a_perpetual,
)
from tests.world import count_told, labels, trade, until


async def delay_a_stop(market):
    """Enter with a stop, cross it while the exchange takes no exit, and return the message that says so."""
    await market.enter("sl 58000")
    market.fail_exits(Fault.RATE_LIMIT)
    market.price(57900)
    return await market.user.expect(NOT_HAPPENED)


async def delay_a_hooks_exit(market, **exit_):
    await market.hook_enters()
    market.fail_exits(Fault.RATE_LIMIT)
    await market.alert(**exit_ or {"action": "close"})
    return await market.user.expect(NOT_HAPPENED)


@everywhere
async def test_stop_whose_sale_meets_a_server_error_sells_once_with_no_tap(idle_world, user, where):
    market = await link_market(idle_world, where)
    await market.hook_enters(stop_loss="58000")
    market.fail_exits(Fault.ERROR_BEFORE, times=1)
    market.price(57900)
    await market.until_flat()
    await user.expect("Stop-loss hit")
    await market.watch()
    assert (market.held, len(market.sales), count_told(user, "Stop-loss hit")) == (0, 1, 1)


@everywhere
async def test_hooks_exit_that_meets_a_server_error_is_sent_again(idle_world, user, where):
    market = await link_market(idle_world, where)
    await market.hook_enters()
    market.fail_exits(Fault.ERROR_BEFORE, times=1)
    await market.alert(position="0")
    await market.until_flat()
    await user.expect("on this trade")
    assert (market.held, len(market.sales)) == (0, 1)


@everywhere
async def test_hooks_exit_outlasts_a_rate_limit_that_is_longer_than_the_alerts_life(idle_world, user, where):
    market = await link_market(idle_world, where)
    await delay_a_hooks_exit(market)
    market.pass_time(120)
    await market.until_tried_again()
    market.sim.heal()
    await market.until_flat()
    await user.expect("The delayed exit is over")
    assert len(market.sales) == 1


@on_perpetuals
async def test_reversal_in_an_outage_closes_the_old_side_and_does_not_open_the_stale_entry(idle_world, user, where):
    market = await link_market(idle_world, where, exit_grace_seconds=0.3)
    await market.hook_enters()
    await user.ask("/notify refusals off")
    async with market.sim.offline():
        await market.alert(action="short", quantity="0.1", leverage="2")
        await user.expect(NOT_HAPPENED)
        market.pass_time(70)
    await market.until_flat()
    await market.watch()
    assert (market.linked.sizes, len(market.sales)) == ([], 1)


@everywhere
async def test_stop_sells_when_a_market_reopens_that_was_halted_as_its_rules_were_read(idle_world, user, where):
    market = await link_market(idle_world, where)
    await market.enter("sl 58000")
    market.sim.halt("BTCUSDT")
    await idle_world.start()
    await market.watch()
    market.price(57000)
    market.sim.reopen("BTCUSDT")
    await market.until_flat()


@on("coindcx", "bitdax", "cobidex.P")
async def test_hooks_exit_waits_out_a_halt_and_says_so_once(idle_world, user, where):
    market = await link_market(idle_world, where)
    await market.hook_enters()
    market.sim.halt("BTCUSDT")
    await market.alert(action="close")
    await user.expect(NOT_HAPPENED)
    market.sim.reopen("BTCUSDT")
    await market.until_flat()
    await user.expect("The delayed exit is over")
    assert (count_told(user, NOT_HAPPENED), count_told(user, "Rejected"), len(market.sales)) == (1, 0, 1)


@pytest.mark.parametrize(
    ("where", "other_order"),
    [("coindcx", ("BTCINR", "sell", "0.1", 5_600_000)), ("cobidex", ("ETHBTC", "buy", "2", "0.04"))],
)
async def test_order_in_another_market_that_locks_the_coins_is_cancelled_first(idle_world, user, where, other_order):
    market = await link_market(idle_world, where, {"USDT": 10_000})
    await market.enter("sl 58000")
    locking = market.sim.place_elsewhere(market.account, *other_order)
    market.price(57900)
    await market.until_flat()
    await user.expect("Stop-loss hit")
    assert locking.status == "cancelled"


@on_spot_and_a_perpetual
async def test_delayed_exit_is_told_at_once_at_growing_intervals_and_when_done_whatever_is_muted(
    idle_world, user, where
):
    market = await link_market(idle_world, where)
    await market.hook_enters()
    for category in NotificationCategory:
        reply = await user.ask(f"/notify {category} off")
        if has_confirm(reply):
            user.tap("Confirm", reply)
            await user.expect("warnings): off")
    market.fail_exits(Fault.RATE_LIMIT)
    await market.alert(action="close")
    assert not (await user.expect("Your exit has NOT happened", " yet")).silent

    told = []
    # The second wait is as long as the first, and so too short for the second reminder.
    for minutes, expected in ((4, 1), (2, 2), (6, 2), (10, 3)):
        market.pass_time(minutes * 60)
        await market.until_tried_again()
        await market.until_told(NOT_HAPPENED, times=expected)
        told.append(count_told(user, NOT_HAPPENED))
    assert told == [1, 2, 2, 3]

    market.sim.heal()
    assert not (await user.expect("The delayed exit is over")).silent
    assert market.held == 0


@on("coinstore", "cobidex.P")
async def test_triggered_stop_is_cancelled_neither_by_a_bounce_nor_by_a_restart(idle_world, user, where):
    market = await link_market(idle_world, where)
    await delay_a_stop(market)
    market.price(60500)
    await idle_world.start()
    await market.watch()
    market.sim.heal()
    await market.until_flat()
    await user.expect("The delayed stop-loss is over")
    assert (count_told(user, NOT_HAPPENED), len(market.sales)) == (1, 1)


@on_spot
async def test_rest_that_is_below_the_minimum_is_told_once_and_not_tried_again(idle_world, user, where):
    market = await link_market(idle_world, where)
    bought = await market.enter("sl 58000")
    market.sim.set_minimum("BTCUSDT", 5900)
    market.price(57900)
    await user.expect("Too small to sell")
    tried = market.exit_requests()
    market.pass_time(3600)
    market.price(57000)
    await market.watch()
    assert (market.held, market.exit_requests(), count_told(user, "Too small to sell")) == (bought, tried, 1)


# BitDAX and Cobidex spot publish no minimum value.
@on("coindcx", "coinstore", *PERPETUALS)
async def test_partial_exit_is_sized_so_that_it_leaves_no_dust(idle_world, user, where):
    idle_world.exchanges[where.removesuffix(".P")].set_minimum("BTCUSDT", 1000)
    market = await link_market(idle_world, where)
    await market.hook_enters()
    await market.alert(action="close", quantity="90%")
    await user.expect("on this trade")
    assert market.held == 0 or market.held * 60000 >= 1000


@on_spot_and_a_perpetual
async def test_trade_that_is_being_closed_takes_no_entry_from_the_chat(idle_world, user, where):
    market = await link_market(idle_world, where)
    await delay_a_stop(market)
    reply = await user.ask(f"/{market.verb} BTCUSDT 0.02 sl 50000")
    if has_confirm(reply):
        user.tap("Confirm", reply)
    await market.until_told("is still being closed")
    market.sim.heal()
    await market.until_flat()
    assert [order.side for order in market.orders] == ["buy", "sell"]


@on_spot_and_a_perpetual
async def test_hooks_entry_is_not_sent_while_its_trade_is_being_closed(idle_world, user, where):
    market = await link_market(idle_world, where)
    await delay_a_hooks_exit(market)
    await market.alert(action=market.verb, quantity="0.02")
    await market.until_tried_again()
    market.pass_time(70)
    await user.expect("Not placed", "0.02")
    assert idle_world.query("select count(*) from orders where side = 'buy'") == [(1,)]
    market.sim.heal()
    await market.until_flat()


@on("coinstore", "coindcx.P")
async def test_later_target_replaces_a_hooks_unfinished_exit(idle_world, user, where):
    market = await link_market(idle_world, where)
    await delay_a_hooks_exit(market, position="0")
    held = market.held
    await market.alert(position="0.1")
    await user.expect("is called off")
    market.sim.heal()
    await market.watch()
    assert (market.held, len(market.orders)) == (held, 1)


@on("coinstore", "coindcx.P")
async def test_target_that_arrives_during_an_attempt_replaces_the_exit_once_that_has_failed(
    idle_world, user, where, monkeypatch
):
    market = await link_market(idle_world, where)
    await delay_a_hooks_exit(market, position="0")
    held, is_sending, is_waiting = market.held, asyncio.Event(), asyncio.Event()
    send_stored, wait_until_met = OrderSubmitter.send_stored, ExitWaits.wait_until_met

    async def send_once_the_alert_waits(*arguments):
        is_sending.set()
        await is_waiting.wait()
        return await send_stored(*arguments)

    async def wait_and_say_so(*arguments):
        is_waiting.set()
        return await wait_until_met(*arguments)

    monkeypatch.setattr(OrderSubmitter, "send_stored", send_once_the_alert_waits)
    monkeypatch.setattr(ExitWaits, "wait_until_met", wait_and_say_so)
    await until(is_sending.is_set)
    await market.alert(position="0.1")
    await user.expect("is called off")
    market.sim.heal()
    await market.watch()
    assert (market.held, len(market.orders)) == (held, 1)


@on_spot_and_a_perpetual
async def test_exit_alert_that_arrives_stale_is_offered_and_sent_only_when_confirmed(idle_world, user, where):
    market = await link_market(idle_world, where)
    bought = await market.hook_enters()
    await market.alert(action="close", fired_at=(idle_world.now() - timedelta(minutes=10)).isoformat())
    offer = await user.expect("too old to send without asking")
    await market.watch()
    assert market.held == bought
    user.tap("Confirm", offer)
    await market.until_flat()


@on_perpetuals
async def test_panic_outlasts_an_outage_that_is_longer_than_its_report_waits(idle_world, user, where):
    market = await link_market(idle_world, where, panic_seconds=0.5)
    await market.enter()
    async with market.sim.offline():
        await trade(user, "/panic")
        await user.expect("Panic: not everything worked")
        market.pass_time(600)
    await market.until_flat()
    await user.expect("closed long 0.1 BTC")


@on_perpetuals
async def test_rescue_outlasts_an_outage_and_halves_the_position_once(idle_world, user, where):
    market = await link_market(idle_world, where)
    user.tap("Confirm", await user.ask("/guard reduce"))
    await user.expect("The guard", "Automatic rescue")
    position = market.linked.open_elsewhere()
    await idle_world.settle(market.linked)
    market.fail_exits(Fault.RATE_LIMIT)
    market.linked.move_along(position, 78)
    await user.expect("automatic rescue has NOT happened")
    async with market.sim.offline():
        market.pass_time(600)
        await user.expect("automatic rescue has still NOT happened")
        market.sim.heal()
    await user.expect("closed long 0.05 BTC")
    await market.watch()
    assert market.held == Decimal("0.05")


@on_spot_and_a_perpetual
async def test_only_its_owner_can_stop_an_exit_and_only_after_confirming(idle_world, user, where):
    market = await link_market(idle_world, where)
    guest = await idle_world.invite(77)
    delayed = await delay_a_stop(market)
    assert labels(delayed) == ["Stop trying"]
    first_button, held = delayed.buttons[0].data, market.held
    user.tap("Stop trying", delayed)
    question = await user.expect("Stop trying, and keep it?")
    for data in (first_button, question.buttons[0].data):
        guest.tap_data(data)
        await guest.expect("already over")
    assert "Exits under way" in (await user.ask("/stops")).text

    user.tap("Confirm", question)
    await user.expect("I have stopped trying")
    await idle_world.settle()
    market.sim.heal()
    market.price(57000)
    await market.watch()
    assert market.held == held
    assert "I hold no stops" in (await user.ask("/stops")).text


async def test_button_of_an_earlier_exit_cannot_stop_a_later_one(idle_world, user):
    market = await link_market(idle_world, "cobidex.P")
    user.tap("Stop trying", await delay_a_hooks_exit(market, action="close", quantity="50%"))
    old_confirm = (await user.expect("Stop trying, and keep it?")).buttons[0].data
    market.sim.heal()
    await user.expect("The delayed exit is over")
    market.fail_exits(Fault.RATE_LIMIT)
    await market.alert(action="close")
    await user.expect(NOT_HAPPENED, "0.05 BTC")
    user.tap_data(old_confirm)
    await user.expect("already over")
    market.sim.heal()
    await market.until_flat()
