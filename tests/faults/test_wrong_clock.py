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
    world.clock_shift = step
    bitdax.sim.heal()
    await world.start()
    await user.expect("Filled", "#1 ", timeout=20)
    assert count_told(user, "placed elsewhere") == count_told(user, "is refused") == 0


async def test_key_is_not_called_refused_over_a_nonce_that_a_quick_restart_set_back(world, user, bitdax):
    """A clock error of under 2 seconds cannot be detected from the Date header."""
    world.clock_shift = 1.4
    await world.settle(bitdax)
    await world.stop()
    world.clock_shift = -1.4
    await world.start()
    await world.settle(bitdax)
    assert count_told(user, "is refused") == 0


@pytest.mark.parametrize("step", [-45, -7200])
async def test_fill_is_not_taken_for_history_although_our_clock_went_back_after_linking(world, user, cobidex, step):
    await world.settle(cobidex)
    await world.stop()
    cobidex.sim.fill(cobidex.sim.place_elsewhere(cobidex.account, "BTCUSDT", "buy", "0.03", 50000), "0.01")
    world.clock_shift = step
    await world.start()
    await user.expect("bought 0.01 of 0.03 BTC", "placed elsewhere")


@pytest.mark.parametrize(("age", "told"), [(45, 1), (3600, 0)])
async def test_order_that_linking_missed_is_history_only_if_it_is_clearly_older(world, user, cobidex, age, told):
    await world.settle(cobidex)
    await world.stop()
    cobidex.sim.place_elsewhere(cobidex.account, "BTCUSDT", "buy", "0.03", 50000).created_at -= age
    await world.start()
    await until(lambda: world.query("select state from orders") == [("open",)])
    await world.settle()
    assert count_told(user, "placed elsewhere") == told


async def test_unknown_order_is_found_although_our_clock_was_set_while_its_report_waited(world, user, bitdax):
    bitdax.account.callback_url = None
    bitdax.sim.fail("list", Fault.ERROR_BEFORE, times=None)
    bitdax.sim.fail("place", Fault.DROP_AFTER)
    await trade(user, "/buy BTCUSDT 0.01")
    await user.expect("Unknown")
    await world.settle()
    [sync] = world.service.runtime.sync_supervisor.of(1)
    tracker, waiting = sync._order_tracker, []
    record = tracker.record

    async def record_after_a_step(connection, reports, cursor=None):
        if reports and not waiting:
            waiting.append(reports)
            world.clock_shift = 45
        return await record(connection, reports, cursor)

    tracker.record = record_after_a_step
    bitdax.sim.heal()
    await until(lambda: waiting)
    await user.expect("Filled", "#1 ")
    assert count_told(user, "placed elsewhere") == 0
