"""A trade has one profit figure, net of fees: the same in the chat, in /pnl and in the exchange's wallet."""

import asyncio
import re
from decimal import Decimal

import pytest

from tests.e2e.exit_helpers import PACE, everywhere, link_market, on, on_perpetuals, on_spot_and_a_perpetual
from tests.world import count_told, trade

CENT = Decimal("0.01")


def told_profit(user):
    """Return the last result that the chat gave for a trade, negative for a loss."""
    text = "\n".join(message.text for message in user.received)
    word, amount = re.findall(r"(Profit|Loss) ([\d,.]+) USDT on this trade", text)[-1]
    return Decimal(amount.replace(",", "")) * (-1 if word == "Loss" else 1)


async def reported_profit(user, arguments=""):
    text = (await user.ask(f"/pnl {arguments}", timeout=30)).text
    return Decimal(re.search(r"Net (\S+)", text)[1].replace("−", "-").replace(",", ""))


async def check_figures(market, expected):
    """Wait for any late fees, and compare the chat's figure and that of /pnl with the exchange's."""
    await market.world.settle(market.linked)
    if market.where == "bitdax":
        # BitDAX reports no fees. A buy's shows in the coins received, and the chat says that the rest is left out.
        assert count_told(market.user, "except any that BitDAX has not reported")
        expected += sum(fill.fee for order in market.sales for fill in order.trades)
    figures = {"chat": told_profit(market.user), "/pnl": await reported_profit(market.user)}
    assert figures == pytest.approx(dict.fromkeys(figures, expected), abs=CENT), market.user.transcript()


@everywhere
async def test_close_between_two_entry_prices_is_told_as_the_loss_that_it_is(idle_world, user, where):
    market = await link_market(idle_world, where)
    start = market.wallet
    await market.hook_enters("0.03")
    market.price(50000)
    await asyncio.sleep(PACE.mark_seconds)
    await market.hook_enters("0.01")
    market.price(52000)
    await market.alert(action="close")
    await user.expect("Loss", "on this trade")
    assert market.held == 0
    await check_figures(market, market.wallet - start)


@on("bitdax", "coinstore", "coindcx.P")
async def test_partial_exit_tells_the_profit_so_far_and_the_last_one_the_whole(idle_world, user, where):
    market = await link_market(idle_world, where)
    start = market.wallet
    bought = await market.hook_enters()
    cost, [fill] = start - market.wallet, market.orders[0].trades
    entry_fee = fill.fee * (fill.price if market.is_spot and fill.fee_asset == "BTC" else 1)
    market.price(62000)
    await market.alert(action="close", quantity="50%")
    await user.expect("Profit", "on this trade so far")
    # The part that is kept counts at its cost. Every fee paid so far counts, as it does in /pnl.
    await check_figures(market, market.wallet - start + (cost - entry_fee) * market.held / bought)
    market.price(59000)
    await market.alert(action="close")
    await user.expect("on this trade, after fees")
    await check_figures(market, market.wallet - start)


@on_spot_and_a_perpetual
async def test_stop_that_the_service_holds_tells_the_trades_loss(idle_world, user, where):
    market = await link_market(idle_world, where)
    start = market.wallet
    await market.enter("sl 58000")
    market.price(57900)
    await user.expect("Stop-loss hit", "Loss")
    await check_figures(market, market.wallet - start)


@pytest.mark.parametrize(("price", "told"), [(57900, "Stop-loss hit"), (63100, "Take-profit hit")])
async def test_exit_that_the_exchange_holds_tells_the_trades_result(idle_world, user, price, told):
    market = await link_market(idle_world, "coindcx.P")
    market.let_exchange_hold_stops()
    start = market.wallet
    await market.enter("sl 58000 tp 63000")
    market.price(price)
    await user.expect(told, "on this trade")
    assert market.sim.count("exit") == 0
    await check_figures(market, market.wallet - start)


@on_spot_and_a_perpetual
async def test_close_in_the_exchanges_app_tells_the_trades_result(idle_world, user, where):
    market = await link_market(idle_world, where)
    start = market.wallet
    bought = await market.enter("sl 58000")
    await market.watch()
    market.price(61000)
    market.sell_by_hand(bought)
    await user.expect("placed elsewhere", "on this trade")
    await check_figures(market, market.wallet - start)


@pytest.mark.parametrize("verb", ["buy", "long"])
async def test_paper_trade_has_the_same_result_in_the_chat_and_in_the_report(idle_world, user, verb):
    await idle_world.start(PACE)
    await user.ask("/connect paper")
    await trade(user, f"/{verb} BTCUSDT 0.05 sl 58000")
    await user.expect("🛡", "stop-loss at 58,000")
    idle_world.exchanges["coindcx"].set_price("BTCUSDT", 57900)
    await user.expect("Stop-loss hit", "on this trade")
    await idle_world.settle()
    # The price alone lost 105 USDT.
    assert -120 < told_profit(user) < -106
    assert abs(told_profit(user) - await reported_profit(user, "paper")) <= CENT


@on_perpetuals
async def test_liquidation_by_a_wick_counts_toward_the_daily_loss_limit(idle_world, user, where):
    market = await link_market(idle_world, where)
    await user.ask("/limits loss 100")
    await market.hook_enters("0.016", leverage="5")
    await idle_world.settle(market.linked)
    market.price(48000)
    market.price(58000)
    assert market.held == 0
    await market.until_told("iquidated", "long 0.016 BTC")
    await market.alert(action="long", quantity="0.015", leverage="5")
    await user.expect("Entries are paused until midnight")
    assert (market.held, count_told(user, "Filled: bought")) == (0, 1)
