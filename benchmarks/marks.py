"""Measures one mark price update against many open positions, with the real guard and database in this process."""

import asyncio
import statistics
import tempfile
import time
from decimal import Decimal

from sqlalchemy import Connection

from benchmarks.processes import wait_until
from benchmarks.seeding import seed
from benchmarks.stubs import PRICE, StubServer
from botsvc.common.clock import system_clock
from botsvc.common.timings import Timings
from botsvc.config import PREFIX, load_settings
from botsvc.domain.intents import MarginMode
from botsvc.domain.markets import MarketKind, Pair, Side
from botsvc.domain.positions import MarginSettings, Position, PositionRef
from botsvc.runtime import open_runtime
from botsvc.services.market_data.mark_prices import MarkFeeds
from botsvc.services.risk.guard import Guard
from botsvc.services.tracking.position_tracker import PositionTracker
from botsvc.storage.repositories import positions, risk_warnings

_PAIR = Pair("BTC", "USDT", MarketKind.PERPETUAL)
_UPDATES = 21


def _open_positions(connection: Connection, count: int) -> None:
    """Store one position for each account, all in one market: longs and shorts at 2x to 20x.

    The first account's is at 50x instead, which makes it the closest to liquidation.
    """
    for account_id in range(1, count + 1):
        side, leverage = (
            Side.BUY if account_id % 2 else Side.SELL,
            Decimal(50 if account_id == 1 else 2 + account_id % 19),
        )
        liquidation_price, terms = PRICE * (1 - side.sign / leverage), MarginSettings(leverage, MarginMode.ISOLATED)
        position = Position(
            PositionRef(_PAIR, side, "USDT"),
            "1",
            Decimal(1),
            Decimal(PRICE),
            terms,
            PRICE / leverage,
            liquidation_price,
        )
        positions.add(connection, account_id, position, 0)


async def mark_update(stubs: StubServer, count: int) -> tuple[float, float]:
    """Return the CPU time, in milliseconds, of all the work that one mark causes with `count` positions open.

    The first figure is the median for marks within 0.2% of the entry price, and the second is for a drop of 1.2%.
    """
    with tempfile.TemporaryDirectory() as folder:
        settings = load_settings(
            {PREFIX + name: value for name, value in (stubs.settings | {"DATA_DIR": folder}).items()}
        )
        await asyncio.to_thread(seed, settings, count)
        # With these timings no poll fetches another price and no account is read, so the marks below are the only
        # events.
        async with open_runtime(
            settings, system_clock, Timings(mark_seconds=600, blind_after_seconds=3600, explain_seconds=0)
        ) as runtime:
            context, feeds = runtime.context, MarkFeeds(runtime.context.timings)
            await context.db.write(_open_positions, count)
            guard, feed = (
                Guard(context, PositionTracker(context, feeds), feeds),
                feeds.of(context.exchanges["coindcx"].venues[_PAIR.kind]),
            )
            feed.offer({_PAIR: Decimal(PRICE)})
            guard.start()
            await context.shards.add_worker(guard)
            await context.shards.start(lambda _: asyncio.sleep(0))
            await _wait_for_idle_cpu()
            samples = []
            for number in range(_UPDATES):
                started_at = time.process_time()
                feed.offer({_PAIR: PRICE * (1 + Decimal(number * 7 % 41 - 20) / 10_000)})
                await _wait_for_idle_cpu()
                samples.append(time.process_time() - started_at)

            # A guard that had stopped checking would be fast too, so make sure that this drop produces a warning.
            started_at = time.process_time()
            feed.offer({_PAIR: PRICE * Decimal("0.988")})
            await _wait_for_idle_cpu()
            jump = time.process_time() - started_at
            warned = await context.db.read(risk_warnings.accounts_with_any)
            await wait_until(lambda: warned == [1], "the one position at risk to be warned of", 1)
            await guard.stop()
    return statistics.median(samples) * 1000, jump * 1000


async def _wait_for_idle_cpu() -> None:
    """Wait until this process has almost stopped using the CPU."""
    while True:
        before = time.process_time()
        await asyncio.sleep(0.1)
        if time.process_time() - before < 0.002:
            return
