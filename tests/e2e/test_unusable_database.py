"""A database that is damaged, or refuses the service's role, is reported like one that is away."""

import pytest

from tests.e2e.health_helpers import WATCHFUL, hold_stop
from tests.world import until


@pytest.mark.parametrize("database_kind", ["sqlite"])
async def test_damaged_file_is_told_and_so_is_the_stop_that_it_costs(idle_world, user):
    world, path = idle_world, idle_world.database.path
    await world.start(WATCHFUL)
    linked = await hold_stop(world, user)
    # With no await in between, so that the service writes nothing over the damage.
    await until(lambda: world.query("pragma wal_checkpoint(truncate)") == [(0, 0, 0)])
    path.write_bytes(b"\xff" * path.stat().st_size)
    await user.expect("The bot cannot trade", "The cause: ")
    linked.sim.set_price("BTCUSDT", 54000)
    await user.expect("was reached", "cannot fire")
    assert (await world.http.get(f"{world.url}/readyz")).status_code == 503


async def test_write_that_fails_with_any_other_error_is_told(idle_world, user):
    world = idle_world
    await world.start(WATCHFUL)
    await hold_stop(world, user)
    world.errors_expected = True
    world.query("alter table facts rename to misplaced")
    await user.expect("The bot cannot trade")
    assert (await world.http.get(f"{world.url}/readyz")).status_code == 503
    world.query("alter table misplaced rename to facts")
    await user.expect("works again")
