"""An exit never waits for an entry in another market, whether that entry is retrying or waiting for a reply."""

import pytest

from botsvc.sandbox.exchanges import Fault
from tests.e2e.exit_helpers import PERPETUALS, SPOT, link_market
from tests.world import count_told, trade, until


async def leave(market, way):
    """Close the hook's trade by its stop, by an alert or by /close, and wait until the exchange shows it flat."""
    if way == "stop":
        market.price(57900)
    elif way == "alert":
        await market.alert(action="close")
    else:
        await trade(market.user, "/close BTCUSDT")
    await market.until_flat()


@pytest.mark.parametrize(
    ("where", "way"),
    [
        *((where, "stop") for where in (*SPOT, *PERPETUALS)),
        *[("bitdax", "alert"), ("coindcx.P", "alert"), ("cobidex.P", "command")],
    ],
)
async def test_exit_goes_ahead_while_another_markets_entry_waits_for_its_reply(idle_world, user, where, way):
    market = await link_market(idle_world, where, placing_timeout_seconds=600)
    await market.hook_enters(stop_loss="58000")
    sent = market.sim.count(market.place)
    market.sim.fail(market.place, Fault.HANG_BEFORE)
    await market.alert(action=market.verb, symbol=market.symbol.replace("BTC", "ETH"), quantity="0.1")
    await until(lambda: market.sim.count(market.place) > sent, "the entry's request")
    try:
        await leave(market, way)
        assert len(market.orders) == 2
    finally:
        market.sim.heal()
    await user.expect("Filled: bought 0.1 ETH")


@pytest.mark.parametrize(
    ("where", "way"), [("coindcx", "stop"), ("cobidex", "stop"), ("coindcx", "alert"), ("coindcx.P", "command")]
)
async def test_exit_goes_ahead_while_an_entry_of_the_other_kind_keeps_failing(idle_world, user, where, way):
    market = await link_market(idle_world, where)
    await market.hook_enters(stop_loss="58000")
    # An entry cannot be sized without this read, and an exit of the other kind does not need it.
    if market.is_spot:
        failing, entry = "positions", {"action": "long", "symbol": "ETHUSDT.P", "quantity": "0.1"}
    else:
        failing, entry = "balances", {"action": "buy", "symbol": "ETHUSDT", "quantity": "2%"}
    market.sim.fail(failing, Fault.ERROR_BEFORE, times=None)
    reads = market.sim.count(failing)
    await market.alert(**entry)
    await until(lambda: market.sim.count(failing) > reads + 2, "the entry's retries")
    await leave(market, way)
    assert count_told(user, " ETH") == 0
    market.sim.heal()
    await user.expect("Filled: bought", " ETH at")
