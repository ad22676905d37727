"""Measures how quickly notifications and replies reach Telegram."""

import asyncio
import statistics
import time

from benchmarks.processes import Target
from benchmarks.stubs import StubServer


async def fill_to_message(stubs: StubServer, target: Target, count: int) -> float:
    """Return the 99th percentile, in milliseconds, from a fill on the stream to its Telegram request.

    Each fill goes to a chat that is otherwise idle.
    """
    samples = []
    for number in range(count):
        trader = target.traders[number % len(target.traders)]
        received, started_at = stubs.next_message(trader.number), time.perf_counter()
        await stubs.push_fill(trader.token)
        samples.append(await received - started_at)
        await asyncio.sleep(0.04)
    return statistics.quantiles(samples, n=100)[-1] * 1000


async def pnl(stubs: StubServer, target: Target, count: int = 11) -> float:
    """Return the median time, in milliseconds, from a /pnl command to its picture."""
    samples = []
    for trader in target.traders[-count:]:
        received, started_at = stubs.next_message(trader.number), time.perf_counter()
        stubs.send_user_message(trader.number, "/pnl")
        samples.append(await received - started_at)
    return statistics.median(samples) * 1000


async def wait_for_notifications(stubs: StubServer) -> None:
    """Wait until the backlog of Telegram messages has been sent."""
    while True:
        before = stubs.messages
        await asyncio.sleep(1.5)
        if stubs.messages == before:
            return
