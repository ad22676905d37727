"""Measures a start of the service: the gap in which no alert trades."""

import asyncio
import time

from benchmarks.orders import connect
from benchmarks.processes import Installation
from benchmarks.stubs import StubServer

_PAUSE_SECONDS = 0.25


async def time_start(stubs: StubServer, installation: Installation) -> tuple[float, float, float]:
    """Launch the service, and send it alerts, one at a time, until it sends its first message.

    Return the seconds from the launch to the first order and to that message, and the slowest later alert's seconds.
    """
    trader, launched_at = installation.traders[0], time.perf_counter()
    told = stubs.next_message(trader.number)
    sent_and_ordered: list[tuple[float, float]] = []
    async with installation.serve() as target, connect(target) as client:
        while not (told.done() and sent_and_ordered):
            ordered, sent_at = stubs.next_order(trader.token), time.perf_counter()
            await client.send_alert(trader)
            sent_and_ordered.append((sent_at, await ordered))
            await asyncio.sleep(_PAUSE_SECONDS)
    slowest = max((ordered_at - sent_at for sent_at, ordered_at in sent_and_ordered[1:]), default=0)
    return sent_and_ordered[0][1] - launched_at, told.result() - launched_at, slowest
