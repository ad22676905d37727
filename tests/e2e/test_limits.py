import pytest

from tests.world import trade


@pytest.mark.parametrize(
    ("limit", "refused", "reason"),
    [
        ("order 1000", "/buy BTCUSDT 0.02", "limit is 1,000 USDT an order, and this is 1,200"),
        ("order $1k", "/buy BTCINR ₹1,00,000", "limit is 1,000 USDT an order, and this is 1,1"),
        ("leverage 5x", "/long BTCUSDT 0.01 6x", "limit is 5x, and this is 6x"),
        ("position 30500", "/buy BTCUSDT 0.01", "this one would be 30,60"),
    ],
)
async def test_limit_refuses_an_entry_whole_until_it_is_lifted(world, user, coindcx, limit, refused, reason):
    await user.ask(f"/limits {limit}")
    assert reason in (await user.ask(refused)).text
    user.tap(limit.split()[0].title(), await user.ask("/limits"))
    user.tap("No limit", await user.expect("Type the limit"))
    await user.expect("Limits of main")
    assert "Nothing is sent until you confirm" in (await user.ask(refused)).text


async def test_position_limit_counts_open_orders_and_holds_at_confirm_too(world, user, leveraged):
    await user.ask("/limits position 3000")
    await trade(user, "/long BTCUSDT 0.02")
    await user.expect("Filled")
    late = await user.ask("/long BTCUSDT 0.02")
    await trade(user, "/long BTCUSDT 0.02 @ 59000")
    user.tap("Confirm", late)
    await user.expect("Not placed", "3,000 USDT a position")
    assert len(leveraged.perp_orders) == 2


async def test_amendment_cannot_grow_an_order_past_the_limit(world, user, bitdax):
    await user.ask("/limits order 1000")
    await trade(user, "/buy BTCUSDT 0.01 @ 59000")
    await user.expect("Placed")
    assert "limit is 1,000 USDT an order" in (await user.ask("/amend 1 size 0.02")).text


async def test_rate_counts_chat_and_alerts_together_and_frees_after_a_minute(world, user, coindcx):
    url = await world.hook()
    await user.ask("/limits rate 2")
    await trade(user, "/buy BTCUSDT 0.001")
    for quantity in ("0.002", "0.003"):
        await world.fire(url, quantity=quantity)
    await user.expect("Not placed: buy BTCUSDT 0.003", "2 entries a minute")
    world.clock_shift = 61
    await world.fire(url, quantity="0.004")
    await user.expect("Filled: bought 0.004")


async def test_daily_loss_pauses_entries_and_no_limit_blocks_an_exit(world, user, leveraged):
    await trade(user, "/long BTCUSDT 0.1 2x")
    await user.expect("Filled")
    for limit in ("loss 40", "order 1", "position 1", "leverage 1", "rate 1"):
        await user.ask(f"/limits {limit}")
    leveraged.sim.set_price("BTCUSDT", 59000)
    for line in ("/close BTCUSDT 50%", "/close BTCUSDT"):
        await trade(user, line)
        await user.expect("closed long 0.05 BTC")
    await world.settle(leveraged)
    for limit in ("order", "position", "leverage", "rate"):
        shown = await user.ask(f"/limits {limit} off")
    assert "a loss of 10" in shown.text or "a loss of 11" in shown.text
    assert "Entries are paused until midnight UTC" in (await user.ask("/long BTCUSDT 0.01")).text
    world.query("update results set period = period - 86400000")
    assert "Nothing is sent until you confirm" in (await user.ask("/long BTCUSDT 0.01")).text
