import asyncio
import re
from dataclasses import replace
from decimal import Decimal

import pytest

from botsvc.sandbox.exchanges import Fault
from botsvc.sandbox.telegram import TelegramFault
from tests.world import NO_POLLS, QUICK, count_told, labels, trade, until

WARNING = "of the way to liquidation"


def warned(user):
    return [int(percent) for message in user.received for percent in re.findall(rf"(\d+)% {WARNING}:", message.text)]


async def open_monitored(world, linked, side="long", **terms):
    position = linked.open_elsewhere(side, **terms)
    await world.settle(linked)
    return position


async def walk(world, linked, position, *percents):
    for percent in percents:
        linked.move_along(position, percent + Decimal("0.5"))
        await world.settle(linked)


async def allow(user, rescue):
    user.tap("Confirm", await user.ask(f"/guard {rescue}"))
    await user.expect("The guard", "Automatic rescue")


@pytest.mark.parametrize("side", ["long", "short"])
async def test_each_step_warns_once_hovering_does_not_and_recovery_re_arms(world, user, leveraged, side):
    position = await open_monitored(world, leveraged, side)
    await walk(world, leveraged, position, 51, 48, 52, 76, 20, 92)
    assert warned(user) == [51, 76, 92]


async def test_warning_has_the_figures_and_its_button_reads_them_afresh(world, user, coindcx):
    position = await open_monitored(world, coindcx)
    coindcx.sim.set_price("BTCUSDT", 57000)
    warning = await user.expect(f"53% {WARNING}: long 0.1 BTCUSDT.P")
    assert "Mark 57,000.00 · liquidation 54,350.50 (4.6% away)\nLoss 300.60 USDT so far" in warning.text
    assert labels(warning) == ["Add 436.45 USDT", "Cut it by half", "Close it"]
    coindcx.sim.set_price("BTCUSDT", 56400)
    user.tap("Add", warning)
    user.tap("Confirm", await user.expect("Add 636.45 USDT of margin"))
    await user.expect("Margin added")
    assert round((position.entry - 56400) / (position.entry - position.liquidation_price), 2) == Decimal("0.3")


async def test_exchange_that_cannot_add_margin_offers_only_what_it_can(world, user, cobidex):
    cobidex.move_along(await open_monitored(world, cobidex), 60)
    warning = await user.expect(WARNING, "in the exchange's app")
    assert labels(warning) == ["Cut it by half", "Close it"]
    user.tap("Cut it by half")
    user.tap("Confirm", await user.expect("Close 0.05 BTC"))
    await user.expect("closed long 0.05 BTC")


async def test_last_step_repeats_until_acknowledged_and_state_survives_restarts(idle_world, user):
    world = idle_world
    await world.start(replace(QUICK, warning_repeat_seconds=0.4))
    linked = await world.link("coindcx")
    position = await open_monitored(world, linked)
    await walk(world, linked, position, 60)
    await world.start()
    await walk(world, linked, position, 61, 93)
    await until(lambda: len(warned(user)) >= 4)
    tap = user.tap("Acknowledge", await user.expect(f"93% {WARNING}"))
    assert "Acknowledged" in await until(lambda: tap.answer)
    await world.start()
    await world.settle(linked)
    before = warned(user)
    world.clock_shift = 10
    await walk(world, linked, position, 95)
    assert warned(user) == before == [60, *[93] * (len(before) - 1)]


async def test_cross_margin_short_gets_warnings_each_more_urgent_well_before_liquidation(world, user, leveraged):
    leveraged.sim.perps.fund(leveraged.account, 1000)
    await open_monitored(world, leveraged, "short", cross=True)
    for price in (63000, 65000, 67500, 69000):
        leveraged.sim.set_price("BTCUSDT", price)
        await world.settle(leveraged)
    assert [percent // 5 * 5 for percent in warned(user)] == [50, 75, 90]
    assert leveraged.sizes == ["-0.1"]
    last = await user.expect("🚨", "your cross margin", "more in the futures wallet")
    assert labels(last) == ["Cut it by half", "Close it", "Acknowledge"]
    leveraged.sim.set_price("BTCUSDT", 70000)
    await user.expect("iquidated: short 0.1 BTC")


async def test_inr_margined_position_opened_elsewhere_is_guarded_and_rescued_in_inr(world, user, coindcx):
    position = await open_monitored(world, coindcx, currency="INR")
    await user.expect("Filled: bought 0.1 BTC", "placed elsewhere")
    coindcx.sim.set_price("BTCUSDT", 57000)
    user.tap("Add 39,280.50 INR", await user.expect(WARNING))
    user.tap("Confirm", await user.expect("INR of margin to your long"))
    await user.expect("Margin added")
    assert abs(position.liquidation_price - 49986) < 1


async def test_price_that_falls_while_the_private_stream_is_silent_still_warns(idle_world, user):
    sim, account = idle_world.exchanges["coindcx"], idle_world.open_account("coindcx")
    sim.futures_stream.silent = True
    position = sim.perps.open_elsewhere(account, "BTCUSDT", "long", "0.1")
    await idle_world.start(NO_POLLS)
    linked = await idle_world.link("coindcx", account=account)
    assert "1 open position, which I now guard" in user.received[0].text
    await until(lambda: sim.futures_stream.price_listeners)
    sim.fail("marks", Fault.ERROR_BEFORE, times=None)
    linked.move_along(position, 60)
    await user.expect(WARNING)


async def test_silent_price_stream_is_backed_by_polls_and_one_feed_serves_all(world, user, coindcx):
    coindcx.sim.futures_stream.silent = coindcx.sim.futures_stream.prices_silent = True
    guest = await world.invite(1)
    theirs = await world.link("coindcx", user=guest)
    theirs.open_elsewhere()
    coindcx.move_along(await open_monitored(world, coindcx), 60)
    for each in (user, guest):
        await each.expect(WARNING)
    assert coindcx.sim.futures_stream.price_listeners <= 1


@pytest.mark.parametrize("while_down", [False, True])
async def test_liquidation_is_reported_once_with_its_loss(world, user, leveraged, while_down):
    position = await open_monitored(world, leveraged)
    leveraged.sim.perps.liquidation_parts = 3
    margin = position.margin
    if while_down:
        await world.stop()
    leveraged.move_along(position, 101)
    if while_down:
        await world.start()
    message = await user.expect("iquidated: long 0.1 BTC on BTCUSDT.P")
    loss = Decimal(re.search(r"Loss ([\d.]+) USDT on this trade, after fees", message.text)[1])
    assert margin * Decimal("0.9") < loss < margin * Decimal("1.1")
    assert ("Probably" in message.text) == (leveraged.sim is world.exchanges["cobidex"])
    await world.start()
    await world.settle(leveraged)
    assert [count_told(user, each) for each in ("iquidated", "Filled", "Position gone")] == [1, 1, 0]


async def test_position_opened_and_liquidated_while_down_is_reported_with_its_loss(world, user, coindcx):
    await world.stop()
    coindcx.move_along(coindcx.open_elsewhere(), 101)
    await world.start()
    await user.expect("Liquidated: long 0.1 BTC", "entered at 60,006.00. Loss 600.06 USDT")


async def test_position_that_vanished_far_from_its_liquidation_price_is_not_called_liquidated(world, user, cobidex):
    position = await open_monitored(world, cobidex)
    await world.stop()
    cobidex.move_along(position, 101)
    cobidex.sim.set_price("BTCUSDT", 60000)
    await world.start()
    await user.expect("Position gone", "either closed elsewhere or liquidated")


async def test_liquidation_right_after_a_partial_close_is_not_taken_for_that_close(world, user, cobidex):
    position = await open_monitored(world, cobidex)
    await trade(user, "/close BTCUSDT 50%")
    await user.expect("closed long 0.05 BTC")
    cobidex.move_along(position, 101)
    await user.expect("Probably liquidated")


async def test_position_closed_elsewhere_near_liquidation_is_reported_as_closed(world, user, leveraged):
    position = await open_monitored(world, leveraged)
    await walk(world, leveraged, position, 95)
    leveraged.sim.perps.close_elsewhere(position)
    await until(
        lambda: count_told(user, "Filled", "placed elsewhere") == 2 and not world.query("select 1 from positions")
    )
    await world.settle(leveraged)
    assert count_told(user, "iquidated") + count_told(user, "Position gone") == 0


@pytest.mark.parametrize(("failing", "unseen"), [("marks", "the price of BTCUSDT.P"), ("positions", "your positions")])
async def test_loss_of_data_is_reported_once_and_so_is_its_recovery(idle_world, user, failing, unseen):
    world = idle_world
    await world.start(replace(QUICK, blind_after_seconds=3))
    linked = await world.link("coindcx")
    await open_monitored(world, linked)
    linked.sim.futures_stream.prices_silent = True
    linked.sim.fail(failing, Fault.ERROR_BEFORE, times=None)
    await user.expect("The guard is blind on main", unseen)
    await world.start()
    await user.ask("/status")
    assert count_told(user, "no longer blind") == 0
    linked.sim.heal()
    await user.expect("no longer blind")
    assert [count_told(user, each) for each in ("guard is blind", "Position gone")] == [1, 0]


async def test_stored_position_is_guarded_after_a_restart_though_the_account_cannot_be_read(world, user, coindcx):
    position = await open_monitored(world, coindcx)
    coindcx.sim.fail("positions", Fault.ERROR_BEFORE, times=None)
    await world.start()
    coindcx.move_along(position, 60)
    await user.expect(WARNING)


async def test_steps_can_be_changed_and_there_is_no_rescue_by_default(world, user, coindcx):
    assert "Automatic rescue: off" in (await user.ask("/guard")).text
    assert "from 10 to 95" in (await user.ask("/guard steps 5 200")).text
    assert "20% and 40%" in (await user.ask("/guard 40%, 20%")).text
    position = await open_monitored(world, coindcx)
    await walk(world, coindcx, position, 25, 95)
    assert warned(user) == [25, 95]
    assert (coindcx.sim.count("add_margin"), coindcx.sizes) == (0, ["0.1"])


async def test_automatic_top_up_stays_within_the_daily_cap_and_is_always_reported(world, user, coindcx):
    await allow(user, "topup 1000")
    await trade(user, "/long BTCUSDT 0.1 10x")
    await user.expect("Filled")
    user.tap("Confirm", await user.ask("/notify warnings off"))
    await user.expect("warnings): off")
    [position] = coindcx.positions
    margin = position.margin
    await walk(world, coindcx, position, 55)
    assert position.margin == margin
    await walk(world, coindcx, position, 76)
    await user.expect("Margin added: 876.", "automatic rescue")
    await world.start()
    await walk(world, coindcx, position, 76)
    await user.expect("Margin added: 123.", "held back by your daily cap")
    await walk(world, coindcx, position, 92)
    await user.expect("Not done", "daily cap of 1,000.00 USDT is used up")
    assert position.margin - margin == 1000
    assert warned(user) == [76, 76, 92]


async def test_automatic_reduce_halves_once_for_each_step(world, user, leveraged):
    await allow(user, "reduce")
    position = await open_monitored(world, leveraged)
    await walk(world, leveraged, position, 76, 74, 77)
    await user.expect("closed long 0.05 BTC", "automatic rescue")
    await world.start()
    await world.settle(leveraged)
    assert leveraged.sizes == ["0.05"]


async def test_next_steps_rescue_halves_what_an_unfinished_one_will_leave(world, user, leveraged):
    await allow(user, "reduce")
    position = await open_monitored(world, leveraged)
    leveraged.sim.fail("perp_place", Fault.RATE_LIMIT, times=None)
    await walk(world, leveraged, position, 76, 91)
    await user.expect(f"91% {WARNING}")
    leveraged.sim.heal()
    await user.expect("Filled", "automatic rescue")
    await world.settle(leveraged)
    assert leveraged.sizes == ["0.025"]


async def test_mark_in_a_slow_read_of_positions_does_not_re_arm_a_step(idle_world, user):
    await idle_world.start(replace(NO_POLLS, mark_seconds=0.1))
    linked = await idle_world.link("cobidex")
    position = await open_monitored(idle_world, linked)
    reads = linked.sim.count("positions")
    linked.sim.fail("positions", Fault.HANG_AFTER)
    listing = asyncio.create_task(user.ask("/positions"))
    await until(lambda: linked.sim.count("positions") > reads)
    linked.move_along(position, Decimal("76.5"))
    await user.expect(f"76% {WARNING}")
    linked.sim.heal()
    await listing
    await walk(idle_world, linked, position, 77, 91)
    await user.expect(f"91% {WARNING}")
    assert warned(user) == [76, 91]


async def test_rescue_does_not_act_on_an_outdated_position_snapshot(idle_world, user):
    await idle_world.start(replace(NO_POLLS, mark_seconds=0.1))
    linked = await idle_world.link("coindcx")
    await allow(user, "reduce")
    await until(lambda: linked.sim.futures_stream.connections)
    position = linked.open_elsewhere()
    await user.expect("Filled")
    await user.ask("/positions")
    await user.ask("/orders")
    linked.sim.fail("positions", Fault.HANG_BEFORE, times=None)
    linked.move_along(position, 80)
    await user.expect("closing half of it now")
    linked.sim.set_price("BTCUSDT", 60000)
    linked.sim.heal()
    await user.expect("Not done", "no longer needed")
    assert linked.sizes == ["0.1"]


async def test_warning_goes_ahead_of_a_backlog_and_only_the_newest_is_reported(world, user, coindcx):
    position = await open_monitored(world, coindcx)
    world.telegram.fail("sendMessage", TelegramFault.RATE_LIMIT, times=None, seconds=1)
    before = len(user.received)
    coindcx.sim.place_elsewhere(coindcx.account, "ETHUSDT", "buy", "0.1")
    for percent, step in ((60, 50), (80, 75)):
        coindcx.move_along(position, percent + Decimal("0.5"))
        await until(lambda step=step: world.query("select 1 from alarms where step = ?", step))
    # The message that is on its way now may still be the older one.
    tries = world.telegram.count("sendMessage")
    await until(lambda: world.telegram.count("sendMessage") > tries)
    world.telegram.heal()
    await world.settle()
    assert WARNING in user.received[before].text
    assert warned(user) == [80]


async def test_opening_the_other_side_does_not_hide_a_liquidation_and_no_stale_warning_comes(world, user, cobidex):
    position = await open_monitored(world, cobidex)
    await world.stop()
    cobidex.move_along(position, 101)
    cobidex.open_elsewhere("short")
    await world.start(replace(QUICK, explain_seconds=2))
    await user.expect("Probably liquidated: long 0.1 BTC")
    assert warned(user) == []


async def test_entry_filled_and_liquidated_unseen_is_reported_with_its_loss(world, user, cobidex):
    await trade(user, "/long BTCUSDT 0.1 @ 59000 10x sl 57000")
    await user.expect("Placed")
    await world.stop()
    for price in (58900, 50000):
        cobidex.sim.set_price("BTCUSDT", price)
    await world.start()
    await user.expect("Probably liquidated: long 0.1 BTC", "Loss 564.79 USDT")
    assert count_told(user, "Held by me") == 0


async def test_position_liquidated_and_opened_again_unseen_is_reported_as_gone(world, user, cobidex):
    await world.settle(cobidex)
    await world.stop()
    cobidex.sim.perps.open_elsewhere(cobidex.account, "BTCUSDT", "long", "0.1")
    for price in (50000, 60000):
        cobidex.sim.set_price("BTCUSDT", price)
    cobidex.sim.perps.open_elsewhere(cobidex.account, "BTCUSDT", "long", "0.3")
    await world.start(replace(QUICK, sweep_seconds=0.3))
    await user.expect("Position gone: long 0.1 BTC")
    await world.settle(cobidex)
    assert count_told(user, "Position gone") == 1


async def test_loss_is_that_of_the_liquidated_position_not_of_the_next(world, user, coindcx):
    position = await open_monitored(world, coindcx)
    await world.stop()
    coindcx.move_along(position, 101)
    await asyncio.sleep(0.01)
    coindcx.open_elsewhere()
    await world.start()
    assert "still open" not in (await user.expect("Liquidated", "entered at 60,006.00")).text


async def test_rescue_allowed_during_the_danger_acts_and_lower_steps_ask_first(world, user, coindcx):
    position = await open_monitored(world, coindcx)
    await walk(world, coindcx, position, 92)
    await allow(user, "topup 5000")
    await user.expect("Margin added", "automatic rescue")
    assert "Confirm" in labels(await user.ask("/guard steps 10 20"))
    await world.settle(coindcx)
    assert coindcx.sim.count("add_margin") == 1


async def test_creeping_price_warns_at_the_step_and_no_later(world, user, coindcx):
    """Every move is far smaller than the band in which a calm position is not judged."""
    position = await open_monitored(world, coindcx)
    await walk(world, coindcx, position, *range(43, 53))
    assert warned(user) == [50]


async def test_trading_in_another_market_does_not_hold_back_a_loss_that_went_unseen(world, user, cobidex):
    await world.settle(cobidex)
    await world.stop()
    cobidex.open_elsewhere(quantity="0.1")
    for price in (50000, 60000):
        cobidex.sim.set_price("BTCUSDT", price)
    cobidex.open_elsewhere(quantity="0.3")
    await world.start(replace(QUICK, sweep_seconds=3))
    for _ in range(20):
        cobidex.sim.place_elsewhere(cobidex.account, "ETHUSDT", "buy", Decimal("0.01"))
        await asyncio.sleep(0.7)
        if count_told(user, "Position gone: long 0.1 BTC"):
            break
    assert count_told(user, "Position gone: long 0.1 BTC") == 1
