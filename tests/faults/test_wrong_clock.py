import asyncio

import pytest

from botsvc.sandbox.exchanges import Fault
from tests.world import count_told, trade, until


@pytest.mark.parametrize("step", [-45, 400])
async def test_unknown_order_is_found_although_our_clock_was_set_after_it_was_sent(world, user, bitdax, step):
    bitdax.account.callback_url = None
    bitdax.sim.fail("list", Fault.ERROR_BEFORE, times=None)
    bitdax.sim.fail("place", Fault.DROP_AFTER)
    await trade(user, "/buy BTCUSDT 0.01")
    await user.expect("Unknown")
    await world.stop()
    # A real start takes seconds. The clock is learnt only to half a second, so a nonce could otherwise go back.
    await asyncio.sleep(1)
    world.clock_shift = step
    bitdax.sim.heal()
    await world.start()
    await user.expect("Filled", "#1 ")
    assert count_told(user, "placed elsewhere") == 0


async def test_unknown_order_is_found_although_our_clock_was_set_while_its_report_waited(world, user, bitdax):
    bitdax.account.callback_url = None
    bitdax.sim.fail("list", Fault.ERROR_BEFORE, times=None)
    bitdax.sim.fail("place", Fault.DROP_AFTER)
    await trade(user, "/buy BTCUSDT 0.01")
    await user.expect("Unknown")
    await world.settle()
    [watcher] = world.service.runtime.watchers.of(1)
    ledger, waiting = watcher._ledger, []
    record = ledger.record

    async def record_after_a_step(link, reports, cursor=None):
        if reports and not waiting:
            waiting.append(reports)
            world.clock_shift = 45
        return await record(link, reports, cursor)

    ledger.record = record_after_a_step
    bitdax.sim.heal()
    await until(lambda: waiting)
    await user.expect("Filled", "#1 ")
    assert count_told(user, "placed elsewhere") == 0
