import asyncio

import pytest

from tests.sandbox.coinstore_client import CoinstoreClient, coinstore_client
from tests.sandbox.exchange_clients import until


@pytest.fixture
async def store():
    async with coinstore_client(limited=True) as client:
        yield client


async def balances(client):
    return await client.send("POST", "/spot/accountList", body="{}")


async def test_all_keys_share_twenty_calls_and_then_a_ban_that_spares_order_lookups(store):
    other = CoinstoreClient(store.sim, store.http)
    order = store.sim.place_elsewhere(store.account, "BTCUSDT", "buy", "0.01", 50000)
    assert {(await balances(client)).status_code for client in [store, other] * 10} == {200}
    refused = await balances(other)
    assert (refused.status_code, refused.headers["Content-Type"].split(";")[0]) == (429, "text/html")
    assert (await balances(store)).status_code == 429
    assert (await store.info(order))["ordStatus"] == "SUBMITTED"
    assert (await store.http.get("/v1/market/tickers")).status_code == 200
    assert (store.sim.rate_limited, store.sim.limits.bans) == (2, 1)

    store.sim.rate_limit_per_second = 1000
    assert [(await store.place())["code"] for _ in range(3)] == [0, 0, 0]


async def test_window_and_ban_can_be_shortened(store):
    store.sim.rate_limit_per_second, store.sim.limits.ban_seconds = 1, 0.05
    assert [(await balances(store)).status_code for _ in range(11)] == [200] * 10 + [429]
    await until(lambda: not store.sim.limits.banned)
    store.sim.limits.window_seconds = 0.01
    for _ in range(11):
        assert (await balances(store)).status_code == 200
        await asyncio.sleep(0.002)


async def test_placing_and_cancelling_are_paced_apart_for_each_key(store):
    store.sim.limits.order_gap_seconds = 60
    order = await store.placed()
    assert (await store.place())["code"] == 429
    await CoinstoreClient(store.sim, store.http).placed()
    cancels = [await store.post("/trade/order/cancel", symbol="BTCUSDT", ordId=order.id) for _ in range(2)]
    assert [reply["code"] for reply in cancels] == [0, 429]
    assert (len(store.account.orders), store.sim.rate_limited, store.sim.limits.banned) == (1, 2, False)
