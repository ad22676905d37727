"""Alerts keep an account's position in step with a strategy's."""

import json
from datetime import timedelta
from decimal import Decimal

import pytest

from botsvc.sandbox.exchanges import Fault
from tests.world import count_told, trade, until


class Strategy:
    def __init__(self, world, url, symbol):
        self.world, self.url, self.symbol = world, url, symbol
        self.started_at = world.now() - timedelta(seconds=20)

    async def send(self, second=None, **fields):
        dated = {} if second is None else {"fired_at": (self.started_at + timedelta(seconds=second)).isoformat()}
        return await self.world.fire(self.url, json.dumps({"symbol": self.symbol} | dated | fields))


@pytest.fixture
async def perp(world, user, leveraged):
    return Strategy(world, await world.hook("trend", "cap off"), "ETHUSDT.P")


@pytest.fixture
async def spot(world, user, linked):
    return Strategy(world, await world.hook("trend", "cap off"), "ETHUSDT")


async def test_target_that_overtakes_an_earlier_one_of_its_second_wins(world, user, leveraged, perp):
    await perp.send(0, position="0.35", prev_position="0")
    await user.expect("Filled")
    await perp.send(1, position="0", prev_position="0.2")
    await perp.send(1, position="0.2", prev_position="0.35")
    await user.expect("position 0.2 in ETHUSDT.P", "superseded")
    await world.settle(leveraged)
    assert (leveraged.sizes, len(leveraged.perp_orders)) == ([], 2)
    assert "superseded" in (await user.ask("/signals")).text


async def test_closing_a_long_never_touches_the_short_that_replaced_it(world, user, leveraged, perp):
    await perp.send(action="long", quantity="1")
    await user.expect("Filled")
    await perp.send(action="short", quantity="1")
    await perp.send(action="close_long")
    await user.expect("nothing to close", "There is no long")
    assert leveraged.sizes == ["-1"]


async def test_missing_target_does_not_double_the_position_and_is_noticed(world, user, leveraged, perp):
    await perp.send(0, position="1")
    await perp.send(2, position="1")
    await user.expect("An alert seems to be missing")
    await user.expect("already there")
    assert (leveraged.sizes, len(leveraged.perp_orders)) == (["1"], 1)


@pytest.mark.parametrize("fields", [{"action": "close"}, {"action": "sell", "quantity": "1"}, {"position": "0"}])
async def test_exit_while_flat_makes_no_order(world, user, coindcx, fields):
    url = await world.hook()
    for symbol in ("ETHUSDT.P", "BTCUSDT"):
        await Strategy(world, url, symbol).send(**fields)
        await user.expect(symbol, "nothing to close")
    assert (coindcx.orders, coindcx.perp_orders) == ([], [])


async def test_burst_of_targets_trades_each_difference_and_a_reversal_closes_first(world, user, leveraged, perp):
    for second, target in enumerate(["1", "1.5", "0.5", "-1"]):
        await perp.send(second, position=target)
    await until(lambda: leveraged.sizes == ["-1"])
    await world.settle(leveraged)
    traded = [(order.side, str(order.filled.normalize())) for order in leveraged.perp_orders]
    assert traded == [("buy", "1"), ("buy", "0.5"), ("sell", "1"), ("sell", "0.5"), ("sell", "1")]


async def test_undated_targets_0_1_0_end_flat(world, user, leveraged, perp):
    statuses = [(await perp.send(position=target)).json()["status"] for target in ("0", "1", "1", "0")]
    assert statuses == ["accepted", "accepted", "duplicate", "accepted"]
    await user.expect("closed long 1 ETH")
    assert leveraged.sizes == []


async def test_resting_order_counts_toward_a_target_and_goes_when_the_target_does(world, user, leveraged, perp):
    await perp.send(0, position="1", limit_price="2400")
    await user.expect("Placed")
    await perp.send(1, position="1", limit_price="2400")
    await user.expect("already open will bring the position there")
    await perp.send(2, position="0")
    await user.expect("Cancelled")
    assert [order.status for order in leveraged.perp_orders] == ["cancelled"]


async def test_target_whose_order_went_unanswered_is_not_traded_twice(world, user, leveraged, perp):
    leveraged.sim.fail("perp_place", Fault.DROP_AFTER)
    await perp.send(0, position="1")
    await perp.send(1, position="1.5")
    await until(lambda: leveraged.sizes == ["1.5"])
    await world.settle(leveraged)
    assert len(leveraged.perp_orders) == 2


async def test_close_that_finds_only_an_unknown_order_says_so(world, user, leveraged, perp):
    leveraged.sim.fail("perp_place", Fault.DROP_BEFORE)
    await perp.send(0, action="long", quantity="1")
    await user.expect("Unknown")
    await perp.send(1, action="close")
    await user.expect("There is nothing to close", "Order #1 is not cancelled yet")


async def test_reversal_whose_close_fails_opens_nothing(world, user, leveraged, perp):
    await perp.send(0, position="1")
    await user.expect("Filled")
    for operation in ("perp_place", "exit"):
        leveraged.sim.fail(operation, Fault.DROP_BEFORE, times=None)
    await perp.send(1, position="-1")
    await user.expect("could not be closed first, so nothing was opened")
    assert leveraged.sizes == ["1"]


async def test_paused_hook_runs_the_exit_of_a_reversal_and_not_its_entry(world, user, leveraged, perp):
    await perp.send(0, position="1")
    await user.expect("Filled")
    await user.ask("/hook trend pause")
    assert (await perp.send(1, position="2", prev_position="1")).status_code == 422
    await perp.send(2, position="-1")
    await user.expect("closed long 1 ETH")
    await user.expect("Not placed", "The hook is paused")
    assert leveraged.sizes == []


async def test_shrinking_target_never_opens_what_was_missed(world, user, leveraged, perp):
    await perp.send(position="1", prev_position="2")
    await user.expect("I do not grow yours")
    assert leveraged.perp_orders == []


async def test_hook_asks_once_before_it_takes_over_a_position(world, user, leveraged, perp):
    leveraged.open_elsewhere(quantity="2", symbol="ETHUSDT", leverage=2)
    await perp.send(0, position="1")
    offer = await user.expect("This hook did not open that position", "Close 1 ETH of your long 2 ETHUSDT.P")
    assert leveraged.sizes == ["2"]
    user.tap("Confirm", offer)
    await user.expect("closed long 1 ETH")
    await perp.send(1, position="0")
    await until(lambda: not leveraged.sizes)
    assert count_told(user, "did not open") <= 1


async def test_two_hooks_on_one_position_are_warned_of(world, user, leveraged, perp):
    await perp.send(position="0.2")
    await user.expect("Filled")
    await Strategy(world, await world.hook("other"), perp.symbol).send(position="0")
    await user.expect("Hook trend also steers this position")
    assert leveraged.sizes == ["0.2"]


async def test_bare_sell_only_closes_until_the_hook_trades_both_ways(world, user, leveraged, perp):
    await perp.send(action="buy", quantity="1")
    await perp.send(action="sell", quantity="2")
    await user.expect("A bare sell only closes a long")
    await user.expect("closed long 1 ETH")
    await user.ask("/hook trend ways both")
    await perp.send(action="sell", quantity="0.5")
    await until(lambda: leveraged.sizes == ["-0.5"])
    await user.ask("/hook trend ways long")
    await perp.send(position="-1")
    await until(lambda: not leveraged.sizes)


async def test_spot_hook_sells_what_it_received_and_not_the_coins_from_before(world, user, exchange):
    linked = await world.link(exchange, account=world.open_account(exchange, {"USDT": 10_000, "ETH": 3}))
    strategy = Strategy(world, await world.hook("trend", "cap off"), "ETHUSDT")
    await strategy.send(action="buy", quantity="2")
    await user.expect("Filled: bought 2 ETH")
    received = linked.account.totals["ETH"] - 3
    assert received == (2 if exchange == "coindcx" else Decimal("1.998"))
    await world.start()
    await strategy.send(action="close")
    await user.expect(f"Filled: sold {received.normalize()} ETH")
    assert linked.account.totals["ETH"] == 3


async def test_spot_targets_trade_the_difference_and_a_negative_one_means_flat(world, user, linked, spot):
    for second, target in enumerate(["1", "1", "1.5", "-2"]):
        await spot.send(second, position=target)
    await user.expect("Filled: sold")
    await world.settle(linked)
    assert [(order.side, order.quantity) for order in linked.orders[:2]] == [("buy", 1), ("buy", Decimal("0.5"))]
    assert (len(linked.orders), linked.account.totals["ETH"]) == (3, 0)


@pytest.mark.parametrize(
    ("size", "coins"),
    [
        ({"quote": "500"}, "0.2"),
        ({"percent": "10", "leverage": "2"}, "0.8"),
        ({"risk": "50", "stop_loss": "2400"}, "0.5"),
        ({"risk": "50", "stop_loss": "4%", "leverage": "5"}, "0.5"),
    ],
)
async def test_size_by_value_share_or_risk(world, user, coindcx, size, coins):
    strategy = Strategy(world, await world.hook("trend", "cap off"), "ETHUSDT")
    await strategy.send(action="long", limit_price="2500", **size)
    await user.expect("Placed")
    assert [order.quantity for order in coindcx.perp_orders] == [Decimal(coins)]


async def test_chat_order_sized_by_risk_loses_that_much_at_its_stop(world, user, linked):
    await trade(user, "/buy ETHUSDT risk 50 @ 2450 sl 2350")
    await user.expect("Placed: buy 0.5 ETH")


async def test_stop_order_against_the_position_does_not_close_it_at_once(world, user, leveraged, perp):
    await perp.send(position="1")
    await perp.send(action="sell", quantity="1", pricetype="SL-M", trigger_price="2300")
    await user.expect("cannot wait for a trigger")
    assert leveraged.sizes == ["1"]


@pytest.mark.parametrize("exit_", [{"action": "close"}, {"action": "sell", "quantity": "0.2"}, {"action": "sell"}])
async def test_exit_from_a_spot_chart_finds_the_long_that_it_opened(world, user, coindcx, exit_):
    strategy = Strategy(world, await world.hook(), "ETHUSDT")
    await strategy.send(action="long", quantity="0.2")
    await strategy.send(**exit_)
    await user.expect("closed long 0.2 ETH")
    assert count_told(user, "nothing to close") == 0


async def test_hooks_stop_ends_with_its_coins_and_never_sells_later_ones(world, user, linked, spot):
    await spot.send(position="1", stop_loss="2300")
    await user.expect("Held by me")
    await trade(user, "/sell ETHUSDT all")
    await user.expect("bought by hook trend", "I no longer hold its stops")
    await trade(user, "/buy ETHUSDT 3")
    await user.expect("Filled: bought 3 ETH")
    await spot.send(position="0")
    await user.expect("nothing to close")
    assert world.query("select * from held_stops") == []


@pytest.mark.parametrize("leaving", [{"action": "close_long"}, {"action": "short", "quantity": "0.5"}])
async def test_leaving_a_side_cancels_its_resting_entry(world, user, leveraged, perp, leaving):
    await perp.send(action="long", quantity="1", limit_price="2400")
    await perp.send(**leaving)
    await user.expect("Cancelled: long 1 ETH")


async def test_late_exit_of_a_long_does_not_buy_back_the_short(world, user, leveraged, perp):
    await perp.send(action="sell", sentiment="short", quantity="1")
    await perp.send(action="sell", sentiment="flat", quantity="1")
    await user.expect("There is no long")
    assert leveraged.sizes == ["-1"]


async def test_entry_that_comes_after_its_own_exit_is_superseded(world, user, leveraged, perp):
    await perp.send(4, action="close")
    await perp.send(0, action="long", quantity="1")
    await user.expect("superseded")
    await world.settle()
    assert leveraged.perp_orders == []


@pytest.mark.parametrize(
    ("setting", "exit_"),
    [
        ("mode trade", {"position": "0", "stop_loss": None}),
        ("mode trade", {"position": "-1", "stop_loss": "NaN"}),
        ("markets BTCUSDT", {"action": "close"}),
        ("multiplier 2", {"action": "sell", "quantity": "all"}),
        ("multiplier 0.5", {"action": "sell", "quantity": "all"}),
        ("pause", {"position": "-1", "prev_position": "0"}),
    ],
)
async def test_what_stops_an_entry_never_stops_an_exit(world, user, coindcx, setting, exit_):
    strategy = Strategy(world, await world.hook(), "ETHUSDT.P")
    await strategy.send(position="0.2")
    await user.expect("Filled")
    await world.settle(coindcx)
    await user.ask(f"/hook trend {setting}")
    await strategy.send(**exit_)
    await user.expect("closed long 0.2 ETH")
    await world.settle()
    assert coindcx.sizes == []


async def test_target_that_adds_nothing_moves_its_stop(world, user, leveraged, perp):
    for second, (target, stop) in enumerate([("1", "2300"), ("0.5", "2450"), ("0.5", "2460")]):
        await perp.send(second, position=target, stop_loss=stop)
        await user.expect(f"stop-loss at 2,{stop[1:]}")
    await perp.send(3, position="0.5", stop_loss="2600")
    await user.expect("Its stops are not changed", "must be below")


async def test_fees_never_make_a_small_holding_vanish_or_cost_the_users_own_coins(world, user):
    linked = await world.link("bitdax", account=world.open_account("bitdax", {"USDT": 30_000, "ETH": 3}))
    strategy = Strategy(world, await world.hook("trend", "cap off"), "ETHUSDT")
    await strategy.send(0, position="10", stop_loss="2000")
    await strategy.send(1, position="0.08")
    await user.expect("Filled: sold")
    await world.settle(linked)
    assert (linked.account.totals["ETH"], len(world.query("select 1 from held_stops"))) == (Decimal("3.08"), 1)
    await world.fire(strategy.url, "close ETHUSDT\nbuy ETHUSDT 2\nclose ETHUSDT")
    await user.expect("Filled: sold 1.998 ETH")
    assert linked.account.totals["ETH"] == 3


@pytest.mark.parametrize("symbol", ["ETHUSDT", "ETHUSDT.P"])
async def test_resting_close_does_not_block_a_part_at_market(world, user, coindcx, symbol):
    strategy = Strategy(world, await world.hook(), symbol)
    await strategy.send(position="0.2")
    await strategy.send(action="close", limit_price="2700")
    await user.expect("Placed", "2,700")
    await strategy.send(action="close", percent="50")
    await user.expect("Filled", "0.1 ETH")


async def test_exit_that_an_outage_outlasts_is_carried_out_after_it(world, user, leveraged, perp):
    await perp.send(position="1")
    await user.expect("Filled")
    await world.settle(leveraged)
    async with leveraged.sim.offline():
        await perp.send(action="close")
        world.clock_shift = 61
        await user.expect("Your exit has NOT happened")
        world.clock_shift = 0
    await user.expect("closed long 1 ETH")
