"""From an alert to its order: one at a time, as a stream, and all at once."""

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
# Long enough for the last order's fill to be told, and for Telegram's 30 messages a second to hold.
_BETWEEN_SECONDS = 0.04


class AlertClient:
    """HTTP by hand, because a real client would cost as much as the baseline."""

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
    reader, writer = await asyncio.open_connection("127.0.0.1", target.ports[number % len(target.ports)])
    try:
        yield AlertClient(reader, writer)
    finally:
        writer.close()


async def latency(outside: StubServer, target: Target, count: int = 100) -> float:
    """The median, in milliseconds, from sending an alert to the exchange's having its order."""
    samples = []
    async with connect(target) as sender:
        for number in range(count):
            trader = target.traders[number % len(target.traders)]
            received, sent_at = outside.next_order(trader.token), time.perf_counter()
            await sender.send_alert(trader)
            samples.append(await received - sent_at)
            await asyncio.sleep(_BETWEEN_SECONDS)
    return statistics.median(samples) * 1000


@dataclass(frozen=True)
class Throughput:
    orders_a_second: float
    # Of one core. Near 1, this process would be what limits the rate.
    driver_load: float


async def throughput(outside: StubServer, target: Target, count: int) -> Throughput:
    """Until the last order has arrived, so that a backlog does not pass for speed."""
    numbers, goal = iter(range(count)), outside.orders + count

    async def send(sender: AlertClient) -> None:
        for number in numbers:
            await sender.send_alert(target.traders[number % len(target.traders)])

    async with AsyncExitStack() as stack:
        senders = [await stack.enter_async_context(connect(target, number)) for number in range(CLIENTS)]
        began, cpu = time.perf_counter(), time.process_time()
        await asyncio.gather(*map(send, senders))
        await wait_until(lambda: outside.orders >= goal, "every order")
        seconds = time.perf_counter() - began
    return Throughput(count / seconds, (time.process_time() - cpu) / seconds)


async def burst(outside: StubServer, target: Target) -> tuple[float, float]:
    """One alert for each account within a second, each on a new connection. The slowest answer, and the last order."""
    goal, began = outside.orders + len(target.traders), time.perf_counter()

    async def send(trader: Trader) -> float:
        due = began + trader.number / len(target.traders)
        await asyncio.sleep(due - time.perf_counter())
        async with connect(target, trader.number) as sender:
            await sender.send_alert(trader)
        return time.perf_counter() - due

    answers = await asyncio.gather(*map(send, target.traders))
    await wait_until(lambda: outside.orders >= goal, "every order")
    return max(answers), time.perf_counter() - began


async def extra_requests(outside: StubServer, target: Target) -> tuple[int, int]:
    """For an account that has been idle: the other requests between its alert and its order, and new connections."""
    trader, new_connections = target.traders[0], outside.orders_on_new_connections
    async with connect(target) as sender:
        before, received = outside.requests.total(), outside.next_order(trader.token)
        await sender.send_alert(trader)
        await received
    return outside.requests.total() - before - 1, outside.orders_on_new_connections - new_connections
