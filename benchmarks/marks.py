"""One mark price against many open positions: the real guard and database, in this process."""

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
    """All in one market, one for each account: longs and shorts at 2x to 20x. The first is the nearest to its end."""
    for account_id in range(1, count + 1):
        side, leverage = (
            Side.BUY if account_id % 2 else Side.SELL,
            Decimal(50 if account_id == 1 else 2 + account_id % 19),
        )
        end, terms = PRICE * (1 - side.sign / leverage), MarginSettings(leverage, MarginMode.ISOLATED)
        position = Position(
            PositionRef(_PAIR, side, "USDT"), "1", Decimal(1), Decimal(PRICE), terms, PRICE / leverage, end
        )
        positions.add(connection, account_id, position, 0)


async def mark_update(outside: StubServer, count: int) -> tuple[float, float]:
    """Milliseconds of processor time for all that a mark sets off: the median up to 0.2% away, and one of 1.2%."""
    with tempfile.TemporaryDirectory() as folder:
        settings = load_settings(
            {PREFIX + name: value for name, value in (outside.settings | {"DATA_DIR": folder}).items()}
        )
        await asyncio.to_thread(seed, settings, count)
        # No poll brings another price, and no account is read: the marks below are the only news.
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
            await _quiet()
            samples = []
            for number in range(_UPDATES):
                began = time.process_time()
                feed.offer({_PAIR: PRICE * (1 + Decimal(number * 7 % 41 - 20) / 10_000)})
                await _quiet()
                samples.append(time.process_time() - began)

            # A guard that had stopped looking would be quick too.
            began = time.process_time()
            feed.offer({_PAIR: PRICE * Decimal("0.988")})
            await _quiet()
            jump = time.process_time() - began
            warned = await context.db.read(risk_warnings.accounts_with_any)
            await wait_until(lambda: warned == [1], "the one position at risk to be warned of", 1)
            await guard.stop()
    return statistics.median(samples) * 1000, jump * 1000


async def _quiet() -> None:
    while True:
        before = time.process_time()
        await asyncio.sleep(0.1)
        if time.process_time() - before < 0.002:
            return
