from decimal import Decimal

import pytest

from botsvc.sandbox.exchanges import Fault
from tests.world import count_told, labels, trade, until


async def test_buy_is_previewed_then_placed_once_and_its_fill_is_reported(world, user, linked):
    preview = await user.ask("/buy btc/usdt 0.01")
    for part in ("Buy 0.01 BTC at market", "Account: main", "Price: about 60,006 USDT", "Value: about 600.06 USDT"):
        assert part in preview.text
    assert linked.orders == []
    user.tap("Confirm")
    await user.expect("Filled: bought 0.01 BTC at 60,006.00 USDT")
    await world.settle(linked)
    assert [(order.side, order.filled) for order in linked.orders] == [("buy", Decimal("0.01"))]
    assert count_told(user, "Filled") == 1
    assert not preview.buttons


@pytest.mark.parametrize(
    ("line", "headline"),
    [
        ("/buy BTCUSDT 0.0123456", "Buy 0.01234 BTC at market"),
        ("/buy BINANCE:BTCUSDT $100", "Buy 0.00166 BTC at market"),
        ("/buy B-BTC_USDT 25%", "Buy 0.04166 BTC at market"),
        ("/sell btc-usdt all", "Sell 0.5 BTC at market"),
        ("Buy 0,01 BTCUSDT at 59k", "Buy 0.01 BTC at 59,000 USDT"),
        ("/buy BTCUSDT 0.01@59,000.129", "Buy 0.01 BTC at 59,000.12 USDT"),
        ("/sell BTCUSDT 0.01 @ 61000.121", "Sell 0.01 BTC at 61,000.13 USDT"),
        ("/buy PEPEUSDT 2e6 @ 9.12e-6", "Buy 2,000,000 PEPE at 0.00000912 USDT"),
    ],
)
async def test_what_is_previewed_is_what_the_exchange_gets(world, user, coindcx, line, headline):
    preview = await user.ask(line)
    assert preview.text.splitlines()[0] == headline
    user.tap("Confirm")
    await until(lambda: coindcx.orders)
    side, quantity, _, _, price, *_ = headline.replace(",", "").split()
    [order] = coindcx.orders
    assert (order.side, order.quantity) == (side.lower(), Decimal(quantity))
    assert order.price == (None if price == "market" else Decimal(price))


async def test_buy_of_everything_leaves_room_for_the_fee(user, linked):
    await trade(user, "/buy BTCUSDT all")
    await user.expect("Filled")
    assert 0 <= linked.account.free("USDT") < 150


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("/buy BTCUSDT 0.00004", "worth 2.40 USDT, and CoinDCX needs at least 5 USDT. The smallest order is 0.00009"),
        ("/buy BTCUSDT 1", "needs 60,006.00 USDT, and 10,000.00 is free"),
        ("/sell BTCUSDT 0.6", "0.5 is free"),
        ("/sell ETHUSDT all", "no free ETH"),
        ("/buy LUNAUSDT 100", "has stopped trading"),
        ("/buy BTCUSDT 5000 inr", "does not fit BTCUSDT"),
        ("/buy BTCUSDT -1", "above zero"),
        ("/buy BTCUSDT 0.01 59000", "more than one number"),
        ("/buy BTCUSDT 0.01 on spare", "no account named “spare”"),
        ("/buy <b>&x 1", "“<b>&x” is not a market's name"),
    ],
)
async def test_order_that_cannot_be_right_is_refused_with_its_cause(user, coindcx, line, reason):
    reply = await user.ask(line)
    assert reply.text.startswith("Not placed: ")
    assert reason in reply.text
    assert not any("Confirm" in label for label in labels(reply))
    assert coindcx.sim.count("place") == 0


async def test_ambiguous_numbers_and_similar_names_are_offered_as_buttons(user, coindcx):
    assert labels(await user.ask("/buy XRPUSD 1,500")) == ["1500", "1.5"]
    user.tap("1500")
    user.tap("XRPUSDT", await user.expect("no market “XRPUSD”"))
    await user.expect("Buy 1,500 XRP")


async def test_bare_command_asks_and_keeps_asking_after_a_bad_answer(user, coindcx):
    await user.ask("/sell")
    assert "no market" in (await user.ask("nosuch")).text
    assert "How much to sell" in (await user.ask("btcusdt")).text
    assert "not a number" in (await user.ask("some")).text
    assert "Sell 0.1 BTC at 61,000 USDT" in (await user.ask("0.1 @ 61000")).text
    assert "I take commands" in (await user.ask("0.2")).text


@pytest.mark.parametrize(
    ("line", "warning"),
    [
        ("/buy BTCUSDT 0.01 @ 600000", "899.9% above the market (60,006 USDT). Check it. It should fill at once."),
        ("/sell BTCUSDT 0.01 @ 6000", "90.0% below the market (59,994 USDT). Check it. It should fill at once."),
        ("/buy BTCUSDT 0.01 @ 30000", "50.0% below the market (60,006 USDT). Check it. It will wait on the book."),
    ],
)
async def test_limit_far_from_the_market_is_warned_of(user, coindcx, line, warning):
    assert f"⚠️ Your limit is {warning}" in (await user.ask(line)).text
    assert "⚠️" not in (await user.ask("/buy BTCUSDT 0.01 @ 59000")).text


async def test_fee_is_estimated_once_the_exchange_has_reported_one(user, coindcx):
    assert "Fee" not in (await trade(user, "/buy BTCUSDT 0.01")).text
    await user.expect("Filled")
    assert "Fee: about 0.60 USDT (0.1%)" in (await user.ask("/buy BTCUSDT 0.01")).text


@pytest.mark.parametrize(("exchange", "symbol"), [("bitdax", "BTCUSDT"), ("coindcx", "BTCINR")])
async def test_crossing_limit_is_capped_and_its_remainder_cancelled_and_reported(world, user, linked, symbol):
    linked.sim.set_liquidity(symbol, "0.004")
    ask = linked.sim.ask(symbol)
    preview = await user.ask(f"/buy {symbol} 0.01")
    assert "takes no market order" in preview.text
    assert "0.5% past the best price" in preview.text
    user.tap("Confirm")
    await user.expect("Cancelled", "0.004 BTC had filled; 0.006 BTC had not", "slippage cap")
    [order] = linked.orders
    assert ask < order.price <= ask * Decimal("1.005")
    assert order.status == "cancelled"
    await world.settle(linked)
    assert count_told(user, "Partly filled: bought 0.004 of 0.01 BTC") == 1


async def test_confirm_tapped_many_times_while_placing_is_slow_makes_one_order(world, user, linked):
    url = await world.hook()
    linked.sim.fail("place", Fault.HANG_BEFORE)
    data = (await user.ask("/buy BTCUSDT 0.01")).buttons[0].data
    taps = [user.tap_data(data) for _ in range(4)]
    await until(lambda: all(tap.answered for tap in taps) and linked.sim.count("place"))
    assert sum("already been used" in tap.answer for tap in taps) == 3
    assert (await world.fire(url, symbol="ETHUSDT")).status_code == 200
    linked.sim.heal()
    await world.settle(linked)
    assert [order.symbol for order in linked.orders] == ["BTCUSDT", "ETHUSDT"]


async def test_dismissed_preview_cannot_be_confirmed(world, user, coindcx):
    confirm = (await user.ask("/buy BTCUSDT 0.01")).buttons[0].data
    user.tap("Dismiss")
    await user.expect("Dismissed")
    tap = user.tap_data(confirm)
    await until(lambda: tap.answered)
    await world.settle()
    assert coindcx.orders == []


async def test_expired_preview_sends_nothing_and_is_shown_afresh(world, user, coindcx):
    await user.ask("/buy BTCUSDT 0.01")
    world.clock_shift = 61
    user.tap("Confirm")
    await user.expect("had expired, so nothing was sent")
    assert coindcx.orders == []
    user.tap("Confirm")
    await user.expect("Filled")


async def test_stale_repeated_and_edited_updates_never_trade(world, user, coindcx):
    user.say("/buy BTCUSDT 0.01", age_seconds=3600)
    assert not (await user.expect("60 minutes late")).buttons

    message = user.say("/buy BTCUSDT 0.02")
    await user.expect("Buy 0.02 BTC")
    tap = user.tap("Confirm")
    await user.expect("Filled")
    world.telegram.redeliver(message.update)
    world.telegram.redeliver(tap.update)
    user.edit(message, "/buy BTCUSDT 0.03")
    await user.expect("never act on an edited message")
    await world.settle()
    assert len(coindcx.orders) == 1
    assert not any(message.buttons for message in user.received[1:])


async def test_pause_blocks_buys_from_chat_and_alerts_but_no_sell_or_cancel(world, user, coindcx):
    url = await world.hook("trend", "sells any")
    await trade(user, "/buy BTCUSDT 0.01 @ 50000")
    await user.expect("Placed")
    earlier = await user.ask("/buy BTCUSDT 0.02")
    user.say("/pause", age_seconds=600)
    await user.expect("Paused")
    await world.start()

    assert "paused" in (await user.ask("/status")).text
    assert "paused" in (await user.ask("/buy BTCUSDT 0.01")).text
    user.tap("Confirm", earlier)
    await user.expect("Not placed: buy BTCUSDT 0.02", "paused")
    await world.fire(url)
    await user.expect("Not placed: buy BTCUSDT 0.01", "paused", "hook trend")
    await world.fire(url, action="sell")
    await user.expect("Filled: sold 0.01 BTC")
    await user.ask("/cancel all")
    await user.expect("Cancelled")
    await user.ask("/resume")
    await trade(user, "/buy BTCUSDT 0.03")
    await user.expect("Filled: bought 0.03 BTC")
    assert len(coindcx.orders) == 3


async def test_pause_does_not_wait_behind_a_slow_command(user, coindcx):
    coindcx.sim.fail("balances", Fault.HANG_BEFORE, times=None)
    user.say("/balance")
    assert "Paused" in (await user.ask("/pause")).text
    coindcx.sim.heal()
    await user.expect("USDT 10,000")


async def test_rejection_is_reported_with_the_exchanges_error_text(user, linked):
    preview = await user.ask("/sell BTCUSDT 0.5")
    linked.account.totals["BTC"] = Decimal(0)
    user.tap("Confirm", preview)
    assert "funds" in (await user.expect("Rejected: sell 0.5 BTC", " says: ")).text.lower()
    assert linked.sim.count("place") == 1
