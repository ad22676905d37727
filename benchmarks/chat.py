"""What reaches Telegram, and how soon."""

import asyncio
import statistics
import time

from benchmarks.processes import Target
from benchmarks.stubs import StubServer


async def fill_to_message(outside: StubServer, target: Target, count: int) -> float:
    """The 99th percentile, in milliseconds, from a fill on the stream to its Telegram request. Each chat is idle."""
    samples = []
    for number in range(count):
        trader = target.traders[number % len(target.traders)]
        told, began = outside.next_message(trader.number), time.perf_counter()
        await outside.push_fill(trader.token)
        samples.append(await told - began)
        await asyncio.sleep(0.04)
    return statistics.quantiles(samples, n=100)[-1] * 1000


async def pnl(outside: StubServer, target: Target, count: int = 11) -> float:
    """The median, in milliseconds, from /pnl to its picture."""
    samples = []
    for trader in target.traders[-count:]:
        told, began = outside.next_message(trader.number), time.perf_counter()
        outside.send_user_message(trader.number, "/pnl")
        samples.append(await told - began)
    return statistics.median(samples) * 1000


async def wait_for_notifications(outside: StubServer) -> None:
    """Waits until the backlog of messages is through."""
    while True:
        before = outside.messages
        await asyncio.sleep(1.5)
        if outside.messages == before:
            return
