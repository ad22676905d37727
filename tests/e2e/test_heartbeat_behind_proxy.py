"""The heartbeat goes around the proxies, so it must not hide that one of them is down."""

# ruff: noqa: F811

from dataclasses import replace

import pytest

from tests.e2e.health_helpers import WATCHFUL, hold_stop, more
from tests.e2e.test_heartbeat import attempts, failure_is, monitor  # noqa: F401
from tests.e2e.test_proxies import net  # noqa: F401
from tests.network.servers import http_reply, network  # noqa: F401


@pytest.mark.parametrize("fault", ["close", pytest.param(http_reply(status=407), id="login", marks=pytest.mark.slow)])
async def test_heartbeat_stops_while_the_proxy_keeps_stops_from_firing(idle_world, user, net, monitor, attempts, fault):
    world, proxy = idle_world, await net.proxy()
    settings = {"HEARTBEAT_URL": monitor.url, "PROXY_URL": proxy.url, "TELEGRAM_PROXY_URL": proxy.url}
    await world.start(replace(WATCHFUL, stuck_seconds=180), **settings)
    linked = await hold_stop(world, user)
    await more(monitor.requests)

    proxy.fault = fault
    await proxy.close_tunnels()
    linked.sim.set_price("BTCUSDT", 54000)
    await failure_is(world, "No exchange can be reached", "the proxy")
    before = len(monitor.requests)
    await more(attempts)
    assert (len(monitor.requests), len(linked.orders)) == (before, 1)

    proxy.fault = None
    await more(monitor.requests, 1)
    await user.expect("sold 0.01 BTC")
