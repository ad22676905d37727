import asyncio

from botsvc.domain.web_auth import REQUEST_BURST
from tests.e2e import test_replicas
from tests.e2e.web_client import Tab, link_from

pytestmark, pair = test_replicas.pytestmark, test_replicas.pair


async def test_links_sessions_and_rate_limits_hold_when_each_request_goes_to_another_replica(idle_world, user, pair):
    world, stopped_at = idle_world, idle_world.now()
    world.now = lambda: stopped_at
    await pair.start()
    tab = Tab(world, [service.port for service in pair.services])

    link = await link_from(world, "/connect bitdax")
    keys = {f"try{number}": world.open_account("bitdax") for number in range(4)}
    await asyncio.gather(*(tab.post(link, name=name, key=each.key, secret=each.secret) for name, each in keys.items()))
    await user.expect("from the key form")
    assert len(world.query("select id from accounts")) == 1

    link = await link_from(world, "/web")
    replies = await asyncio.gather(*(tab.post(link) for _ in range(4)))
    assert sorted(reply.status_code for reply in replies) == [303, 410, 410, 410]
    await tab.text("/orders")
    assert [(await tab.post("/pause")).status_code for _ in range(2)] == [200, 200]
    replies = await asyncio.gather(*(tab.get("/parts/balances") for _ in range(REQUEST_BURST + 4)))
    assert sorted(reply.status_code for reply in replies) == [200] * REQUEST_BURST + [429] * 4
