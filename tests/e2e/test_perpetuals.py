import asyncio
from decimal import Decimal

import pytest

from botsvc.exchanges.coindcx.futures.session import FuturesSession
from botsvc.sandbox.exchanges import Fault
from botsvc.services.exits.other_orders import OtherOrders
from botsvc.services.tracking.order_tracker import OrderTracker
from tests.world import count_told, labels, trade, until

SLIPPAGE_STEPS = [Decimal(percent) for percent in ("0.5", "1", "2", "4", "5")]


@pytest.mark.parametrize(("command", "size"), [("long", "0.1"), ("short", "-0.1")])
async def test_entry_shows_its_margin_and_liquidation_price_and_opens_that(world, user, leveraged, command, size):
    preview = await user.ask(f"/{command} BTCUSDT 0.1 10x")
    assert "Leverage: 10x isolated" in preview.text
    estimate = Decimal(preview.text.split("Liquidation: about ")[1].split()[0].replace(",", ""))
    user.tap("Confirm")
    await user.expect("Filled", "BTCUSDT.P")
    [position] = leveraged.positions
    assert (leveraged.sizes, position.leverage, position.cross) == ([size], 10, False)
    assert abs(estimate / position.liquidation_price - 1) < Decimal("0.002")
    await world.settle(leveraged)
    assert count_told(user, "Filled") == 1


@pytest.mark.parametrize(
    ("line", "parts"),
    [
        ("/long BTCUSDT 6001 usdt 10x", ["Long 0.1 BTC", "Value: about 6,000.60 USDT", "Margin: about 600.06 USDT"]),
        ("/long btcusdt.p 10% x5", ["Long 0.083 BTC", "Margin: about 996.10 USDT"]),
        ("/short 0.1 BTCUSDT cross margin", ["1x cross", "perpetual"]),
        ("/long BTCUSDT ₹5,50,000 5x with inr", ["Long 0.101 BTC", " INR"]),
        ("/long BTCUSDT 0.1 10x sl -2% tp 66k", ["Stop-loss: 58,805.9", "Take-profit: 66,000"]),
        ("/long BTCUSDT 0.1 50x sl 5%", ["past the liquidation price"]),
    ],
)
async def test_sizes_and_terms_as_people_type_them(user, coindcx, line, parts):
    text = (await user.ask(line)).text
    assert [part for part in parts if part not in text] == []


async def test_all_of_the_free_margin_can_be_committed(user, leveraged):
    await trade(user, "/long BTCUSDT all 5x")
    await user.expect("Filled")
    assert leveraged.sim.perps.free(leveraged.account) < 500


@pytest.mark.parametrize(
    ("exchange", "line", "reason"),
    [
        ("coindcx", "/long BTCUSDT 0.1 100x", "at most 50x"),
        ("coindcx", "/long BTCUSDT 1", "needs 60,006.00 USDT of margin, and 10,000.00 is free"),
        ("coindcx", "/long BTCUSDT 0.1 sl 61000", "would close the long at once. It must be below"),
        ("coindcx", "/short BTCUSDT 0.1 tp 100%", "would be at no price"),
        ("coindcx", "/long BTCUSDT 0.1 cross with inr", "no cross margin in INR"),
        ("coindcx", "/long LUNAUSDT 100", "be closed, but not opened"),
        ("coindcx", "/long BTCUSDT 0.1 @ 90000", "through the market"),
        ("coindcx", "/long BTCUSDT 0.1 5x 10x", "leverage is given twice"),
        ("coindcx", "/long BTCUSDT 0.01 margin", "CoinDCX offers no margin for a long in BTCUSDT"),
        ("coindcx", "/buy BTCUSDT 0.1 5x", "Only /long and /short take leverage"),
        ("coindcx", "/buy BTCUSDT.P 0.1", "with /long and /short"),
        ("cobidex", "/long BTCUSDT 0.1 stop 61000", "Cobidex's API has no stop orders"),
        ("cobidex", "/long BTCUSDT 0.1 with inr", "takes margin in USDT"),
        ("cobidex", "/long BTCUSDT 0.0005", "smallest order is 0.001 BTC"),
        ("bitdax", "/long BTCUSDT 0.1", "cannot trade perpetuals on BitDAX"),
    ],
)
async def test_what_cannot_be_done_is_refused_by_name(user, linked, line, reason):
    reply = await user.ask(line)
    assert reason in reply.text
    assert not reply.buttons


@pytest.mark.parametrize(
    ("line", "kind", "price"),
    [
        ("/long BTCUSDT 0.1 stop 61000", "stop_market", 61100),
        ("/long BTCUSDT 0.1 stop 59000", "take_profit_market", 58900),
        ("/short BTCUSDT 0.1 stop 59000 @ 58500", "stop_limit", 58900),
        ("/short BTCUSDT 0.1 stop 61000 @ 60900", "take_profit_limit", 61100),
    ],
)
async def test_stop_and_take_profit_orders_wait_for_their_price(user, coindcx, line, kind, price):
    await trade(user, line)
    await user.expect("Placed", "once the price reaches")
    assert (coindcx.perp_orders[0].kind, coindcx.sizes) == (kind, [])
    coindcx.sim.set_price("BTCUSDT", price)
    await user.expect("Filled")


async def test_open_position_keeps_its_terms_and_a_new_one_takes_the_default(user, leveraged):
    assert "1x isolated" in (await user.ask("/long ETHUSDT 1")).text
    assert "3x cross" in (await user.ask("/leverage 3x cross")).text
    leveraged.open_elsewhere(leverage=20)
    assert "3x cross" in (await user.ask("/long ETHUSDT 1")).text
    assert "20x isolated" in (await user.ask("/long BTCUSDT 0.01")).text
    assert "cannot change until it is closed" in (await user.ask("/long BTCUSDT 0.01 cross")).text
    assert "leverage changes too, from 20x" in (await user.ask("/long BTCUSDT 0.01 5x")).text


async def test_leverage_that_cannot_be_set_refuses_the_order(user, cobidex):
    cobidex.sim.has_edit_lever = False
    await trade(user, "/long BTCUSDT 0.1 5x")
    await user.expect("Not placed", "no way to set the leverage", "/leverage keep")
    assert cobidex.perp_orders == []
    await user.ask("/leverage keep")
    assert "at the exchange's own leverage" in (await user.ask("/long BTCUSDT 0.1")).text
    user.tap("Confirm")
    await user.expect("Filled")


async def test_order_previewed_as_reducing_does_not_open_once_the_position_is_gone(user, coindcx):
    position = coindcx.open_elsewhere()
    assert "This reduces your long 0.1 BTCUSDT.P" in (await user.ask("/short BTCUSDT 0.1")).text
    coindcx.sim.perps.close_elsewhere(position)
    user.tap("Confirm")
    await user.expect("Not placed", "has changed since the preview")
    assert coindcx.sizes == []


async def test_limit_order_is_listed_amended_where_it_can_be_and_cancelled(user, leveraged):
    await trade(user, "/long BTCUSDT 0.1 @ 58000 5x")
    await user.expect("Placed: long 0.1 BTC at 58,000 USDT")
    reply = await user.ask("/amend 1 0.12 @ 58500")
    if reply.buttons:
        user.tap("Confirm")
        await user.expect("Amended: now long 0.12 BTC at 58,500 USDT")
    else:
        assert "Cobidex's API offers no way to amend" in reply.text
    await user.ask("/cancel BTCUSDT")
    await user.expect("Cancelled")
    assert [order.status for order in leveraged.perp_orders] == ["cancelled"]


async def test_positions_shows_the_figures_and_its_buttons_close_a_part_then_all(world, user, leveraged):
    position = leveraged.open_elsewhere()
    leveraged.sim.set_price("BTCUSDT", 59000)
    listing = await user.ask("/positions")
    assert "Entry 60,006.00 · mark 59,000.00\nLoss 100.60 USDT" in listing.text
    assert f"Liquidation {position.liquidation_price:,.2f} (7.9% away)" in listing.text
    for label, left in (("Close 25%", ["0.075"]), ("Close all", [])):
        user.tap(label, listing)
        user.tap("Confirm", await user.expect("can only shrink the position"))
        await user.expect("Filled: closed long", "Loss ")
        assert leveraged.sizes == left
    user.tap("Close 50%", listing)
    await user.expect("no longer open")
    await world.settle(leveraged)
    assert count_told(user, "Position gone") + count_told(user, "iquidated") == 0


async def test_close_confirmed_after_the_position_turned_round_does_nothing(user, leveraged):
    position = leveraged.open_elsewhere()
    preview = await user.ask("/close BTCUSDT")
    leveraged.sim.perps.close_elsewhere(position)
    leveraged.open_elsewhere("short")
    user.tap("Confirm", preview)
    await user.expect("nothing to close")
    assert leveraged.sizes == ["-0.1"]


async def test_long_and_short_in_one_contract_are_never_guessed_between(user, cobidex):
    cobidex.open_elsewhere("long"), cobidex.open_elsewhere("short", "0.2")
    assert len(labels(await user.ask("/close BTCUSDT"))) == 2
    await trade(user, "/close BTCUSDT long")
    await user.expect("closed long")
    assert cobidex.sizes == ["-0.2"]


async def close_half_in_a_thin_book(world, coindcx, liquidity):
    """Close half of a new position, and return the slippage that each of the orders allowed, in percent."""
    coindcx.open_elsewhere()
    coindcx.sim.perps.set_liquidity("BTCUSDT", liquidity)
    await trade(world.admin, "/close BTCUSDT 50%")
    await until(lambda: coindcx.sizes == ["0.05"])
    await world.settle(coindcx)
    closes = coindcx.perp_orders[1:]
    assert all(order.reduce_only for order in closes)
    assert coindcx.sizes == ["0.05"]
    return [round(100 - order.price / 59994 * 100, 1) for order in closes]


@pytest.mark.parametrize(("liquidity", "tries"), [("0.02", 3), ("0.01", 5)])
async def test_partial_close_is_retried_at_wider_limits_until_it_is_done(world, coindcx, liquidity, tries):
    assert await close_half_in_a_thin_book(world, coindcx, liquidity) == SLIPPAGE_STEPS[:tries]


async def test_retry_is_wider_also_when_the_last_order_ends_after_the_goal_was_read(world, coindcx, monkeypatch):
    unresolved, record, may_record = OtherOrders.unresolved, OrderTracker.record, asyncio.Event()

    async def record_when_allowed(*arguments):
        if world.query("select 1 from orders where origin = 'chat'"):
            await may_record.wait()
        return await record(*arguments)

    async def after_the_last_order_has_ended(*arguments):
        may_record.set()
        await until(lambda: not world.query("select 1 from orders where state not in ('filled', 'cancelled')"))
        # The third order fills, and no attempt follows it that would let it be recorded.
        if len(coindcx.perp_orders[1:]) < 2:
            may_record.clear()
        return await unresolved(*arguments)

    monkeypatch.setattr(OrderTracker, "record", record_when_allowed)
    monkeypatch.setattr(OtherOrders, "unresolved", after_the_last_order_has_ended)
    assert await close_half_in_a_thin_book(world, coindcx, "0.02") == SLIPPAGE_STEPS[:3]


@pytest.mark.parametrize("price", ["", "@ 58000"])
async def test_entry_taken_but_not_answered_is_adopted_not_resent(world, user, leveraged, price):
    world.exchanges["coindcx"].futures_stream.silent = True
    leveraged.sim.fail("perp_place", Fault.DROP_AFTER)
    await trade(user, f"/long BTCUSDT 0.1 5x {price}")
    await user.expect("Found", "#1 ")
    await world.settle(leveraged)
    assert (leveraged.sim.count("perp_place"), world.query("select count(*) from orders")) == (1, [(1,)])


async def test_exit_taken_but_not_answered_is_adopted(world, user, coindcx):
    coindcx.open_elsewhere()
    coindcx.sim.fail("exit", Fault.DROP_AFTER)
    await trade(user, "/close BTCUSDT")
    await user.expect("Filled: closed long 0.1 BTC")
    await world.settle(coindcx)
    assert world.query("select origin, state from orders where role = 'close'") == [("chat", "filled")]


async def test_unknown_partial_close_is_not_repeated_but_never_blocks_closing_all(world, user, coindcx):
    coindcx.open_elsewhere()
    coindcx.sim.fail("perp_place", Fault.DROP_BEFORE)
    await trade(user, "/close BTCUSDT 50%")
    await user.expect("Unknown")
    await trade(user, "/close BTCUSDT 25%")
    await world.settle(coindcx)
    assert (coindcx.sim.count("perp_place"), coindcx.sizes) == (1, ["0.1"])
    await trade(user, "/close BTCUSDT")
    await user.expect("Filled: closed long 0.1 BTC")


async def test_margin_is_added_and_removed_by_buttons(user, coindcx):
    position = coindcx.open_elsewhere()
    margin = position.margin
    user.tap("Margin", await user.ask("/positions"))
    user.tap("Add margin", await user.expect("Your long"))
    await user.expect("How much USDT should I add?")
    await trade(user, "100")
    await user.expect("Margin added: 100 USDT")
    assert "Say whether to add or remove" in (await user.ask("/margin BTCUSDT 40")).text
    await trade(user, "/margin BTCUSDT -40")
    await user.expect("Margin removed: 40 USDT")
    assert position.margin - margin == 60


@pytest.mark.parametrize(
    ("fault", "told", "added"), [(Fault.DROP_AFTER, "Margin added", 100), (Fault.DROP_BEFORE, "unknown", 0)]
)
async def test_margin_change_with_no_answer_is_never_sent_again(world, user, coindcx, fault, told, added):
    position = coindcx.open_elsewhere()
    margin = position.margin
    coindcx.sim.fail("add_margin", fault)
    await trade(user, "/margin BTCUSDT add 100")
    await user.expect(told)
    await world.settle(coindcx)
    assert (coindcx.sim.count("add_margin"), position.margin - margin) == (1, added)


async def test_margin_change_cut_off_by_a_crash_is_reported_as_unknown_and_not_repeated(world, user, coindcx):
    coindcx.open_elsewhere()
    coindcx.sim.fail("add_margin", Fault.HANG_AFTER)
    await trade(user, "/margin BTCUSDT add 100")
    await until(lambda: coindcx.sim.count("add_margin"))
    [(state,)] = world.query("select state from jobs")
    coindcx.sim.heal()
    await world.stop()
    world.query("update jobs set state = ?", state)
    await world.start()
    await user.expect("Margin change unknown", "The service stopped")
    assert coindcx.sim.count("add_margin") == 1


async def test_close_goes_ahead_of_other_markets_queued_jobs(world, user, coindcx):
    coindcx.open_elsewhere()
    url = await world.hook()
    coindcx.sim.fail("place", Fault.HANG_BEFORE)
    await world.fire(url, "buy ETHUSDT 0.1\nbuy ETHUSDT 0.2\nbuy ETHUSDT 0.3")
    await until(lambda: coindcx.sim.count("place"))
    await trade(user, "/close BTCUSDT")
    await user.expect("closed long")
    coindcx.sim.heal()
    await world.settle()
    sent = [request.operation for request in coindcx.sim.requests if request.operation in ("place", "exit")]
    assert sent == ["place", "exit", "place", "place"]


async def test_futures_that_cannot_be_read_leave_spot_working_and_are_not_shown_as_flat(world, user):
    world.exchanges["coindcx"].fail("positions", Fault.ERROR_BEFORE, times=None)
    await world.link("coindcx")
    assert "could not read its perpetuals" in user.received[-1].text
    assert "could not be read, so it may have positions" in (await user.ask("/positions")).text
    await trade(user, "/buy BTCUSDT 0.01")
    await user.expect("Filled")


async def test_no_user_reaches_anothers_position(world, user, coindcx):
    position = coindcx.open_elsewhere()
    coindcx.move_along(position, 95)
    acknowledge = (await user.expect("of the way to liquidation")).buttons[-1].data
    guest = await world.invite(1)
    await world.link("coindcx", user=guest)
    for line in ("/close p1", "/margin p1 safe", "/sl p1 1%"):
        assert "no longer open" in (await guest.ask(line)).text
    tap = guest.tap_data(acknowledge)
    await until(lambda: tap.answered)
    assert world.query("select acknowledged from alarms") == [(0,)]


async def test_close_that_meets_a_position_flipped_by_hand_is_reported_and_recorded_as_what_it_closed(
    world, user, coindcx
):
    await trade(user, "/short BTCUSDT 0.04")
    await user.expect("Filled")
    coindcx.sim.fail("exit", Fault.HANG_BEFORE, seconds=60)
    await trade(user, "/close BTCUSDT")
    await until(lambda: coindcx.sim.count("exit"))
    coindcx.sim.perps.open_elsewhere(coindcx.account, "BTCUSDT", "long", "0.06")
    coindcx.sim.heal()
    message = await user.expect("Filled: closed")
    assert "closed long 0.02 BTC" in message.text
    # It would have been worked out from the short's entry.
    assert "before fees" not in message.text.partition("Filled: closed")[2]
    await world.settle(coindcx)
    assert world.database.query("select side from orders where role = 'close'") == [("sell",)]
    assert count_told(user, "Position gone") == 0


@pytest.mark.parametrize(("by_hand", "closed"), [("short", "closed short 0.1 BTC"), ("long", "closed long 0.02 BTC")])
async def test_unanswered_close_is_found_although_the_position_changed_on_its_way(
    world, user, coindcx, monkeypatch, by_hand, closed
):
    await trade(user, "/short BTCUSDT 0.04")
    await user.expect("Filled")
    send = FuturesSession._exit

    async def after_a_trade_by_hand(*arguments):
        coindcx.sim.perps.open_elsewhere(coindcx.account, "BTCUSDT", by_hand, "0.06")
        return await send(*arguments)

    monkeypatch.setattr(FuturesSession, "_exit", after_a_trade_by_hand)
    coindcx.sim.fail("exit", Fault.ERROR_AFTER)
    await trade(user, "/close BTCUSDT")
    await user.expect(closed)
    await world.settle(coindcx)
    assert world.database.query("select origin, state from orders where role = 'close'") == [("chat", "filled")]
