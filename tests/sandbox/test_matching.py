import asyncio
from decimal import Decimal

import pytest

from botsvc.sandbox.exchanges import BitdaxSim, CoinDcxSim
from botsvc.sandbox.exchanges.matching import InsufficientFunds


def test_quotes_straddle_the_mid_on_the_price_step():
    sim = CoinDcxSim()
    sim.set_price("BTCUSDT", "61234.567")
    assert (sim.bid("BTCUSDT"), sim.ask("BTCUSDT")) == (Decimal("61228.44"), Decimal("61240.70"))
    assert (sim.bid("PEPEUSDT"), sim.ask("PEPEUSDT")) == (Decimal("0.00000911"), Decimal("0.00000913"))


def test_resting_buy_holds_its_cost_and_fee_then_fills_at_its_own_limit():
    sim = CoinDcxSim()
    account = sim.open_account()
    order = sim.place_elsewhere(account, "BTCUSDT", "buy", "0.1", 59000)
    assert (order.status, account.locked("USDT")) == ("open", Decimal("5905.9"))

    sim.set_price("BTCUSDT", 50000)

    assert (order.status, order.average_price) == ("filled", 59000)
    assert (account.free("USDT"), account.locked("USDT")) == (Decimal("4094.1"), 0)
    assert account.free("BTC") == Decimal("0.6")


def test_crossing_limit_takes_the_liquidity_at_the_touch_and_the_rest_waits():
    sim = CoinDcxSim()
    account = sim.open_account()
    sim.set_liquidity("BTCUSDT", "0.1")
    order = sim.place_elsewhere(account, "BTCUSDT", "sell", "0.3", 59000)
    assert (order.filled, order.average_price, account.locked("BTC")) == (Decimal("0.1"), 59994, Decimal("0.2"))

    sim.set_liquidity("BTCUSDT", 0)
    sim.set_price("BTCUSDT", 61000)
    assert order.filled == Decimal("0.1")

    sim.cancel_elsewhere(order)
    assert (order.status, account.free("BTC"), account.locked("BTC")) == ("cancelled", Decimal("0.4"), 0)


def test_held_funds_cannot_be_spent_twice():
    sim = CoinDcxSim()
    account = sim.open_account({"BTC": 1})
    sim.place_elsewhere(account, "BTCUSDT", "sell", "0.6", 70000)
    with pytest.raises(InsufficientFunds):
        sim.place_elsewhere(account, "BTCUSDT", "sell", "0.6", 70000)
    assert len(account.orders) == 1


def test_order_cannot_be_filled_beyond_its_quantity():
    sim = CoinDcxSim()
    order = sim.place_elsewhere(sim.open_account(), "BTCUSDT", "buy", "0.1", 59000)
    sim.fill(order, "0.06")
    with pytest.raises(ValueError, match="cannot fill"):
        sim.fill(order, "0.06")


def test_fee_comes_out_of_the_asset_received_and_a_reversal_returns_it():
    sim = BitdaxSim()
    account = sim.open_account({"USDT": 1000})
    order = sim.place_elsewhere(account, "BTCUSDT", "buy", "0.01")
    assert (order.kind, account.free("BTC"), account.free("USDT")) == ("limit", Decimal("0.00999"), Decimal("399.94"))

    sim.reverse(order)
    assert (order.status, account.free("BTC"), account.free("USDT")) == ("reversed", 0, 1000)


async def test_drift_with_one_seed_takes_one_path():
    async def move_after_a_few_steps(seed):
        sim = CoinDcxSim()
        opening = sim.bid("BTCUSDT")
        drifting = asyncio.create_task(sim.drift(seed, 0))
        for _ in range(10):
            await asyncio.sleep(0)
        drifting.cancel()
        return sim.bid("BTCUSDT") - opening

    move = await move_after_a_few_steps(1)
    assert move == await move_after_a_few_steps(1) != await move_after_a_few_steps(2)
    assert 0 < abs(move) < 600
