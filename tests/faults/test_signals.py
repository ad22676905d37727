"""What is told when the real process is ended by a signal while it holds a stop."""

import signal
from datetime import timedelta

import pytest

from tests.e2e.health_helpers import hold_stop
from tests.e2e.test_downtime import HOUR, STOPPING, WAS_DOWN, add_dip, stay_down
from tests.processes import serve_in_its_place
from tests.world import count_told

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
async def test_planned_stop_warns_and_exits_0(world, user, botsvc, number):
    await hold_stop(world, user)
    process = await serve_in_its_place(world, botsvc)
    process.send_signal(number)
    world.log.write((await process.communicate())[0].decode())
    # One warning is from the service that this process replaced.
    assert (process.returncode, count_told(user, STOPPING)) == (0, 2)


async def test_start_hours_after_a_kill_tells_the_user_what_was_crossed_and_tells_the_admin(
    world, user, botsvc, monkeypatch
):
    guest = await world.invite(77)
    linked = await hold_stop(world, guest)
    process = await serve_in_its_place(world, botsvc)
    process.kill()
    world.log.write((await process.communicate())[0].decode())
    add_dip(monkeypatch, (world.now() + timedelta(seconds=2 * HOUR)).timestamp(), 54000)
    await stay_down(world, 5)
    await world.start()
    await guest.expect(f"{WAS_DOWN} for 5 hours", "55,000: crossed at about", "a low of 54,000")
    assert "55,000" not in (await user.expect(f"{WAS_DOWN} for 5 hours")).text
    assert (count_told(guest, STOPPING), len(linked.orders)) == (1, 1)
