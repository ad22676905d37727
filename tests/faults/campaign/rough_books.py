"""Makes the markets rough: wide, thin and hollow books, stray prints, halts and raised minimums."""

import asyncio
import random
import time
from contextlib import contextmanager
from decimal import Decimal

# The mean time between two conditions of one market. XRP has the spot stops, so it gets the most.
_PAUSE_SECONDS = {"BTCUSDT": 8, "ETHUSDT": 14, "XRPUSDT": 3}
# Each is a multiple of every exchange's quantity step, and is less than some of the orders.
_LEVEL_QUANTITIES = {"BTCUSDT": ["0.001", "0.005"], "ETHUSDT": ["0.1", "1"], "XRPUSDT": ["20", "60"]}
_MINIMUMS = {"BTCUSDT": 100, "ETHUSDT": 30, "XRPUSDT": 150}


class RoughBooks:
    """Puts each market into one rough condition after another, with pauses between them."""

    def __init__(self, record, rng):
        self._record, self._rng = record, rng

    async def run(self, seconds):
        """Run for `seconds`, and leave every market tight, deep and open."""
        until = time.monotonic() + seconds
        async with asyncio.TaskGroup() as group:
            for market in self._record.prices.markets:
                group.create_task(self._roughen(market, until, random.Random(self._rng.random())))

    async def _roughen(self, market, until, rng):
        conditions = [wide_spread, thin_book, pulled_side, pulled_side, stray_print, stray_print, halt, raised_minimum]
        conditions += [hollow_book] * 3 if market.symbol == "XRPUSDT" else []
        while True:
            for condition in rng.sample(conditions, len(conditions)):
                await asyncio.sleep(min(rng.uniform(0, 2 * _PAUSE_SECONDS[market.symbol]), until - time.monotonic()))
                if time.monotonic() >= until:
                    return
                self._record.counts[f"rough: {condition.__name__.replace('_', ' ')}s"] += 1
                market.conditions.add(condition.__name__)
                with condition(market, rng):
                    bid, ask = market.sim.bid(market.symbol), market.sim.ask(market.symbol)
                    market.log(f"{condition.__name__}, bid {bid}, ask {ask}")
                    await asyncio.sleep(min(rng.uniform(2, 6), until - time.monotonic()))
                market.conditions.clear()
                market.log("calm")


@contextmanager
def wide_spread(market, rng):
    market.set_spread(rng.choice([1, 3, 5]))
    yield
    market.set_spread(None)


@contextmanager
def thin_book(market, rng):
    market.sim.set_depth(market.symbol, rng.choice(_LEVEL_QUANTITIES[market.symbol]), rng.choice(["0.1", "0.5"]))
    yield
    market.sim.set_depth(market.symbol, None)


@contextmanager
def pulled_side(market, rng):
    side, far = rng.choice([("bid", "0.5"), ("bid", "0.93"), ("ask", "1.07")])
    market.sim.pull_side(market.symbol, side, rng.choice([None, market.mids.now * Decimal(far)]))
    yield
    market.sim.restore_book(market.symbol)


@contextmanager
def hollow_book(market, rng):
    """Leave only one bid, which is below every stop of a long."""
    market.sim.pull_side(market.symbol, "bid", market.mids.now * Decimal("0.9"))
    yield
    market.sim.restore_book(market.symbol)


@contextmanager
def stray_print(market, rng):
    market.sim.stray_print(market.symbol, market.mids.now * Decimal(rng.choice(["0.9", "0.9", "1.1"])))
    yield
    market.set_price(market.mids.now)


@contextmanager
def halt(market, rng):
    market.sim.halt(market.symbol)
    yield
    market.sim.reopen(market.symbol)


@contextmanager
def raised_minimum(market, rng):
    market.set_minimum(_MINIMUMS[market.symbol])
    yield
    market.set_minimum(None)
