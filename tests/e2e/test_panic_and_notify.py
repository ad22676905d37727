from dataclasses import replace

from botsvc.sandbox.exchanges import Fault
from tests.world import QUICK, count_told, trade, until


async def test_panic_clears_every_account_after_one_confirmation(world, user):
    one, two, spot = [await world.link(name, name) for name in ("coindcx", "cobidex", "bitdax")]
    one.open_elsewhere(), one.open_elsewhere("short", "1", "ETHUSDT", currency="INR"), two.open_elsewhere("short")
    margin_order = one.sim.margin.open_elsewhere(one.account, "ETHUSDT", "buy", "1", 2)
    entries = [
        two.sim.perps.place_elsewhere(two.account, "ETHUSDT", "buy", "1", 2400),
        one.sim.perps.place_elsewhere(one.account, "BTCUSDT", "sell", "0.1", 62000),
        spot.sim.place_elsewhere(spot.account, "BTCUSDT", "buy", "0.01", 50000),
    ]
    spot_sell = spot.sim.place_elsewhere(spot.account, "BTCUSDT", "sell", "0.01", 70000)

    data = (await user.ask("/panic")).buttons[0].data
    assert len(one.positions) == 2
    user.tap_data(data), user.tap_data(data)
    await user.expect("Panic: all clear", "coindcx (CoinDCX): 3 positions closed, 1 order cancelled")
    assert (one.positions, two.positions, margin_order.status, spot_sell.status) == ([], [], "close", "open")
    assert [order.status for order in entries] == ["cancelled"] * 3
    assert one.sim.count("exit") == 2
    await world.start()
    assert "paused" in (await user.ask("/long BTCUSDT 0.01 on cobidex")).text
    assert count_told(user, "Panic: ") == 1


async def test_panic_reports_what_did_not_work_and_leaves_its_stops(world, user):
    await world.start(replace(QUICK, panic_seconds=1.5))
    stuck, down = await world.link("coindcx", "stuck"), await world.link("cobidex", "down")
    await trade(user, "/long BTCUSDT 0.1 5x sl 58000 on stuck")
    await user.expect("Set on CoinDCX")
    own_stop = stuck.sim.perps.place_elsewhere(stuck.account, "BTCUSDT", "sell", "0.1", 62000)
    stuck.sim.fail("exit", Fault.ERROR_BEFORE, times=None)
    async with down.sim.offline():
        await trade(user, "/panic")
        report = await user.expect("Panic: not everything worked")
    assert "Still open: long 0.1 BTCUSDT.P" in report.text
    assert "down (Cobidex): 0 positions closed, 0 orders cancelled.\n⚠️ There may be more" in report.text
    assert (stuck.positions[0].stop_loss, own_stop.status) == (58000, "open")
    stuck.sim.heal()
    await user.expect("closed long 0.1 BTC")


async def test_panic_goes_on_after_a_restart(world, user, cobidex):
    cobidex.open_elsewhere()
    async with cobidex.sim.offline():
        await trade(user, "/panic")
        await world.stop()
    await world.start()
    await user.expect("Panic: all clear")
    assert cobidex.positions == []


async def test_pause_blocks_no_close_stop_or_added_margin(user, coindcx):
    coindcx.open_elsewhere()
    await user.ask("/pause")
    for line in ("/long BTCUSDT 0.01", "/short ETHUSDT 1", "/margin BTCUSDT remove 10"):
        assert "paused" in (await user.ask(line)).text
    for line, expected in (
        ("/margin BTCUSDT add 10", "Margin added"),
        ("/sl BTCUSDT 2%", "Set on"),
        ("/close BTCUSDT", "closed"),
    ):
        await trade(user, line)
        await user.expect(expected)


async def test_each_kind_of_message_can_be_silent_or_off_but_not_what_needs_a_decision(world, user, coindcx):
    user.tap("Fills", await user.ask("/notify"))
    user.tap("Silent", await user.expect("How should I tell you"))
    await user.expect("fills (fills, and exits by a stop): silent")
    for kind in ("orders", "Refusal"):
        await user.ask(f"/notify {kind} off")
    await trade(user, "/buy BTCUSDT 0.01")
    assert (await user.expect("Filled")).silent
    await world.fire(await world.hook("trend", "sells any"), "sell BTCUSDT 5\nbuy BTCUSDT 5")
    coindcx.sim.fail("perp_place", Fault.DROP_BEFORE)
    await trade(user, "/long BTCUSDT 0.01")
    assert not (await user.expect("Unknown")).silent
    await world.settle()
    assert [count_told(user, each) for each in ("Placed", "Rejected: buy", "Rejected: sell")] == [0, 0, 1]


async def test_warnings_are_muted_only_on_purpose_and_never_the_last(world, user, coindcx):
    question = await user.ask("/notify warnings off")
    assert "warnings (the earlier liquidation warnings): on" in (await user.ask("/notify")).text
    user.tap("Confirm", question)
    await user.expect("warnings): off")
    assert "warnings are muted" in (await user.ask("/status")).text
    position = coindcx.open_elsewhere()
    coindcx.move_along(position, 60)
    await until(lambda: world.query("select 1 from alarms"))
    await world.settle()
    coindcx.move_along(position, 95)
    assert not (await user.expect("🚨", "of the way to liquidation")).silent
    assert count_told(user, "of the way to liquidation") == 1


async def test_entry_that_fills_as_panic_cancels_it_is_closed_too(world, user, leveraged):
    await trade(user, "/long BTCUSDT 0.1 @ 58000 5x")
    await user.expect("Placed")
    leveraged.sim.fail("perp_cancel", Fault.HANG_BEFORE)
    await trade(user, "/panic")
    await until(lambda: leveraged.sim.count("perp_cancel"))
    leveraged.sim.perps.fill(leveraged.perp_orders[0])
    leveraged.sim.heal()
    await user.expect("Panic: all clear", "1 position closed")
    assert leveraged.positions == []


async def test_panic_cancels_an_opposite_entry_that_would_open_and_limits_its_retries(world, user):
    await world.start(replace(QUICK, panic_seconds=1, eager_seconds=0.25))
    hedged, failing = await world.link("cobidex", "hedged"), await world.link("coindcx", "failing")
    hedged.open_elsewhere()
    entry = hedged.sim.perps.place_elsewhere(hedged.account, "BTCUSDT", "sell", "0.1", 62000)
    hedged.sim.fail("perp_place", Fault.ERROR_BEFORE, times=None)
    failing.sim.fail("positions", Fault.ERROR_BEFORE, times=None)
    await trade(user, "/panic")
    await user.expect("not everything worked")
    await until(lambda: entry.status == "cancelled")
    assert failing.sim.count("positions") < 30
