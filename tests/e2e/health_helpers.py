"""Ways to break the database and the loops, for the tests of what the service says about its own health."""

import asyncio
from contextlib import contextmanager
from dataclasses import replace

from tests.world import QUICK, trade, until

WATCHFUL = replace(QUICK, health_seconds=0.05, outage_seconds=0.3, heartbeat_seconds=0.06, stuck_seconds=2)
METRICS_TOKEN = "token-for-the-metrics"


async def hold_stop(world, user, exchange="coindcx", line="/buy BTCUSDT 0.01 sl 55000"):
    """Link an account, and open a trade whose stop is watched by the bot."""
    linked = await world.link(exchange, user=user)
    await trade(user, line)
    await user.expect("🛡")
    await world.settle()
    return linked


@contextmanager
def read_only(world):
    """Make the database refuse the service's writes, while it can still be read."""
    if world.database.name == "sqlite":
        writer = world.service.runtime.context.db._loop_connections[1].connection.connection.dbapi_connection

        def switch(is_on):
            if world.service:
                writer.execute(f"pragma query_only = {is_on}")

    else:
        [(name,)] = world.query("select current_database()")

        def switch(is_on):
            world.query(f"alter database {name} set default_transaction_read_only = {is_on}")
            world.database.cut_connections()

    switch(True)
    try:
        yield
    finally:
        switch(False)


def away(world):
    return world.database.away()


async def metrics(world):
    """Return the gauges by name, without their prefix."""
    response = await world.http.get(f"{world.url}/metrics", headers={"Authorization": f"Bearer {METRICS_TOKEN}"})
    pairs = [line.rpartition(" ") for line in response.text.splitlines() if line.startswith("botsvc_")]
    return {name.removeprefix("botsvc_"): float(value) for name, _, value in pairs}


def count_calls(monkeypatch, owner, name):
    """Return a list that grows by one each time an async method ends."""
    calls, method = [], getattr(owner, name)

    async def counting(*arguments):
        result = await method(*arguments)
        calls.append(result)
        return result

    monkeypatch.setattr(owner, name, counting)
    return calls


async def more(items, count=3):
    """Wait until a list has grown by `count`."""
    wanted = len(items) + count
    await until(lambda: len(items) >= wanted, f"{count} more")


async def hang(*_):
    await asyncio.Event().wait()


def fail(*_, **__):
    raise RuntimeError("a bug")
