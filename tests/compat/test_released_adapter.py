"""An adapter that someone wrote against release c816ff9 passes today's spot contract suite, and trades from chat.

released_adapter/ is that release's BitDAX folder. Only the imports of its own files were changed. Never edit it.
"""

import importlib

import pytest

from botsvc.exchanges import registry
from tests.contract.conftest import pace, rig, style  # noqa: F401
from tests.contract.test_spot import *  # noqa: F403
from tests.world import NO_POLLS, trade

pytestmark = pytest.mark.filterwarnings("ignore:.*the old name still works:DeprecationWarning")

PACKAGE = "tests.compat.released_adapter"


@pytest.fixture(autouse=True)
def released_adapter(monkeypatch):
    monkeypatch.setattr(registry, "Bitdax", importlib.import_module(f"{PACKAGE}.exchange").Bitdax)


async def test_contract_suite_runs_the_released_code(rig):  # noqa: F811
    packages = {type(each).__module__.rpartition(".")[0] for each in (rig.exchange, rig.venue, rig.session)}
    assert packages == {PACKAGE}


async def test_order_from_chat_is_placed_and_its_fill_arrives_by_callback(idle_world, user, exchange):
    await idle_world.start(NO_POLLS)
    assert type(idle_world.service.runtime.context.exchanges[exchange]).__module__ == f"{PACKAGE}.exchange"
    linked = await idle_world.link(exchange)
    await trade(user, "/buy BTCUSDT 0.01 @ 50000")
    await user.expect("Placed")
    [order] = linked.orders
    linked.sim.fill(order)
    await user.expect("Filled", "0.01 BTC")
