"""Measures the path from an alert to its order: one at a time, under sustained load, and in a burst."""

import asyncio
import statistics
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from benchmarks.processes import Target, wait_until
from benchmarks.seeding import Trader
from benchmarks.stubs import StubServer

CLIENTS = 64
# The pause between alerts. It lets the previous fill's notification go out, and keeps within Telegram's limit of 30
# messages a second.
_PAUSE_SECONDS = 0.04


class AlertClient:
    """Sends alerts as raw HTTP on one connection, because a real client would cost as much as the baseline does."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer

    async def send_alert(self, trader: Trader) -> None:
        body = f'{{"action":"buy","symbol":"BTCUSDT","quantity":"0.001","signal_id":"{time.time_ns()}"}}'
        head = f"POST /hooks/tradingview/{trader.token} HTTP/1.1\r\nHost: bench\r\nContent-Length: {len(body)}"
        self._writer.write(f"{head}\r\n\r\n{body}".encode())
        if b'"accepted"' not in (reply := await self._reader.readuntil(b"}")):
            raise SystemExit(f"An alert was not accepted: {reply!r}")


@asynccontextmanager
async def connect(target: Target, number: int = 0) -> AsyncIterator[AlertClient]:
    """Open a connection to the target. `number` picks the replica, round-robin."""
    reader, writer = await asyncio.open_connection("127.0.0.1", target.ports[number % len(target.ports)])
    try:
        yield AlertClient(reader, writer)
    finally:
        writer.close()


async def latency(stubs: StubServer, target: Target, count: int = 100) -> float:
    """Return the median time, in milliseconds, from sending an alert until the exchange receives its order."""
    samples = []
    async with connect(target) as client:
        for number in range(count):
            trader = target.traders[number % len(target.traders)]
            received, sent_at = stubs.next_order(trader.token), time.perf_counter()
            await client.send_alert(trader)
            samples.append(await received - sent_at)
            await asyncio.sleep(_PAUSE_SECONDS)
    return statistics.median(samples) * 1000


@dataclass(frozen=True)
class Throughput:
    """The result of a throughput run."""

    orders_a_second: float
    # This process's CPU use, as a share of one core. Near 1, the benchmark itself is what limits the rate.
    driver_load: float


async def throughput(stubs: StubServer, target: Target, count: int) -> Throughput:
    """Send `count` alerts from `CLIENTS` connections, and return the rate of orders.

    The clock runs until the last order reaches the exchange, so that a backlog does not count as speed.
    """
    numbers, goal = iter(range(count)), stubs.orders + count

    async def send(client: AlertClient) -> None:
        for number in numbers:
            await client.send_alert(target.traders[number % len(target.traders)])

    async with AsyncExitStack() as stack:
        clients = [await stack.enter_async_context(connect(target, number)) for number in range(CLIENTS)]
        started_at, cpu = time.perf_counter(), time.process_time()
        await asyncio.gather(*map(send, clients))
        await wait_until(lambda: stubs.orders >= goal, "every order")
        seconds = time.perf_counter() - started_at
    return Throughput(count / seconds, (time.process_time() - cpu) / seconds)


async def burst(stubs: StubServer, target: Target) -> tuple[float, float]:
    """Send one alert for each account within a second, each on a new connection.

    Return the slowest response time and the time until the last order arrived, both in seconds.
    """
    goal, started_at = stubs.orders + len(target.traders), time.perf_counter()

    async def send(trader: Trader) -> float:
        due = started_at + trader.number / len(target.traders)
        await asyncio.sleep(due - time.perf_counter())
        async with connect(target, trader.number) as client:
            await client.send_alert(trader)
        return time.perf_counter() - due

    response_times = await asyncio.gather(*map(send, target.traders))
    await wait_until(lambda: stubs.orders >= goal, "every order")
    return max(response_times), time.perf_counter() - started_at


async def extra_requests(stubs: StubServer, target: Target) -> tuple[int, int]:
    """Send one alert for an idle account, and count the overhead before its order arrives.

    Return the number of other exchange requests, and the number of new connections that the order used.
    """
    trader, new_connections = target.traders[0], stubs.orders_on_new_connections
    async with connect(target) as client:
        before, received = stubs.requests.total(), stubs.next_order(trader.token)
        await client.send_alert(trader)
        await received
    return stubs.requests.total() - before - 1, stubs.orders_on_new_connections - new_connections
