"""An exit never waits for an entry in another market, whether that entry is retrying or waiting for a reply."""

import pytest

from botsvc.sandbox.exchanges import Fault
from tests.e2e.exit_helpers import PERPETUALS, SPOT, open_desk
from tests.world import count_told, trade, until


async def leave(desk, way):
    """Close the hook's trade by its stop, by an alert or by /close, and wait until the exchange shows it flat."""
    if way == "stop":
        desk.price(57900)
    elif way == "alert":
        await desk.alert(action="close")
    else:
        await trade(desk.user, "/close BTCUSDT")
    await desk.until_flat()


@pytest.mark.parametrize(
    ("where", "way"),
    [
        *((where, "stop") for where in (*SPOT, *PERPETUALS)),
        *[("bitdax", "alert"), ("coindcx.P", "alert"), ("cobidex.P", "command")],
    ],
)
async def test_exit_goes_ahead_while_another_markets_entry_waits_for_its_reply(idle_world, user, where, way):
    desk = await open_desk(idle_world, where, placing_timeout_seconds=600)
    await desk.hook_enters(stop_loss="58000")
    sent = desk.sim.count(desk.place)
    desk.sim.fail(desk.place, Fault.HANG_BEFORE)
    await desk.alert(action=desk.verb, symbol=desk.symbol.replace("BTC", "ETH"), quantity="0.1")
    await until(lambda: desk.sim.count(desk.place) > sent, "the entry's request")
    try:
        await leave(desk, way)
        assert len(desk.orders) == 2
    finally:
        desk.sim.heal()
    await user.expect("Filled: bought 0.1 ETH")


@pytest.mark.parametrize(
    ("where", "way"), [("coindcx", "stop"), ("cobidex", "stop"), ("coindcx", "alert"), ("coindcx.P", "command")]
)
async def test_exit_goes_ahead_while_an_entry_of_the_other_kind_keeps_failing(idle_world, user, where, way):
    desk = await open_desk(idle_world, where)
    await desk.hook_enters(stop_loss="58000")
    # An entry cannot be sized without this read, and an exit of the other kind does not need it.
    if desk.is_spot:
        failing, entry = "positions", {"action": "long", "symbol": "ETHUSDT.P", "quantity": "0.1"}
    else:
        failing, entry = "balances", {"action": "buy", "symbol": "ETHUSDT", "quantity": "2%"}
    desk.sim.fail(failing, Fault.ERROR_BEFORE, times=None)
    reads = desk.sim.count(failing)
    await desk.alert(**entry)
    await until(lambda: desk.sim.count(failing) > reads + 2, "the entry's retries")
    await leave(desk, way)
    assert count_told(user, " ETH") == 0
    desk.sim.heal()
    await user.expect("Filled: bought", " ETH at")
