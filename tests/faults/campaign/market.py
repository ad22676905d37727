"""Moves the exchanges' real prices, and fills resting orders as other traders would."""

import asyncio
import random
import time
from decimal import Decimal

from tests.faults.campaign.price_history import PRICES

_TICK_SECONDS = 0.5
_RESTS_SECONDS = 6
# The last move comes this long before the faults stop, so that the exits it starts meet them.
_LAST_MOVE_SECONDS = 4
# Each move is the multiples of the base price that it goes through. Stops are 2.5% away, and targets 3%.
_MOVES = [["0.96"], ["1.04"], ["0.99", "0.98", "0.965"], ["1.01", "1.025", "0.995"], ["0.985"], ["1.015"]]
# Enough to liquidate a 10x position.
_CRASHES = [["0.88"], ["0.88"], ["1.12"]]
# The mean time between moves. ETH only drifts.
_PAUSE_SECONDS = {"BTCUSDT": 10, "XRPUSDT": 14}


class MarketActivity:
    """Moves prices, and fills or cancels resting orders, at random."""

    def __init__(self, record, rng):
        self._record, self._rng = record, rng
        self._multiples = dict.fromkeys(record.prices.markets, Decimal(1))

    async def run(self, seconds):
        """Run for `seconds`, and leave the prices of BTC and XRP past the stops of the last trades."""
        async with asyncio.TaskGroup() as group:
            moving = [
                group.create_task(self._keep_moving(market, random.Random(self._rng.random())))
                for market in self._multiples
                if market.symbol in _PAUSE_SECONDS
            ]
            group.create_task(self._tick(seconds))
            await asyncio.sleep(seconds - _LAST_MOVE_SECONDS)
            for task in moving:
                task.cancel()
            for market in self._multiples:
                last = {"BTCUSDT": self._rng.choice(["0.95", "1.05"]), "XRPUSDT": "0.92"}
                self._move(market, last.get(market.symbol, 1))

    async def _tick(self, seconds):
        until = time.monotonic() + seconds
        while time.monotonic() < until:
            await asyncio.sleep(_TICK_SECONDS)
            self._drift_price()
            self._fill_some()

    async def _keep_moving(self, market, rng):
        can_liquidate = market.symbol == "BTCUSDT" and hasattr(market.sim, "perps")
        while True:
            await asyncio.sleep(rng.uniform(0, 2 * _PAUSE_SECONDS[market.symbol]))
            is_crash = can_liquidate and rng.random() < 0.5
            self._record.counts["rough: crashes" if is_crash else "rough: real moves"] += 1
            for multiple in rng.choice(_CRASHES if is_crash else _MOVES):
                self._move(market, multiple)
                await asyncio.sleep(rng.choice([0, 1, 3]) if is_crash else rng.uniform(1, 5))
            self._move(market, 1)

    def _move(self, market, multiple):
        self._multiples[market] = Decimal(multiple)
        market.set_price(PRICES[market.symbol] * Decimal(multiple))

    def _drift_price(self):
        market, offset = self._rng.choice(list(self._multiples)), Decimal(self._rng.randint(-10, 10)) / 10_000
        # A new price would end the stray print before a poll could see it.
        if "stray_print" not in market.conditions:
            market.set_price(PRICES[market.symbol] * (self._multiples[market] + offset))

    def _fill_some(self):
        for placed in self._record.exchange_orders:
            order, sim = placed.order, placed.account.sim
            if order.status != "open" or placed.is_perpetual or order.price is None:
                continue
            # Derived from the order, so that the number of open orders does not shift the seeded random sequence.
            draw = hash((order.quantity, len(self._record.exchange_orders), int(time.time() * 2))) % 100
            if draw >= 100 * _TICK_SECONDS / _RESTS_SECONDS * 1.5:
                continue
            part = (order.quantity / 3).quantize(order.quantity)
            if draw == 0:
                sim.cancel_elsewhere(order)
            elif "halt" not in self._record.prices.of(placed.account, placed.market).conditions:
                sim.fill(order, part if draw % 2 and 0 < part < order.unfilled else None)
