"""Simulates what happens on the exchanges without the service: prices, fills, manual orders and liquidations."""

import asyncio
import time
from decimal import Decimal

from tests.faults.campaign.alerts import PRICES, limit_price
from tests.faults.campaign.record import Liquidation

_TICK_SECONDS = 0.5
_CRASH_EVERY_SECONDS = 10
_RESTS_SECONDS = 6


class MarketActivity:
    """Moves prices, fills or cancels resting orders, and places manual orders, at random."""

    def __init__(self, env, record, rng):
        self._env, self._record, self._rng = env, record, rng
        self._crashed = set()

    async def run(self, seconds):
        async with asyncio.TaskGroup() as crashes:
            for tick in range(int(seconds / _TICK_SECONDS)):
                await asyncio.sleep(_TICK_SECONDS)
                self._drift_price()
                self._fill_some()
                self._place_manual_order()
                if tick * _TICK_SECONDS % _CRASH_EVERY_SECONDS == _CRASH_EVERY_SECONDS / 2:
                    name = self._rng.choice(["coindcx", "cobidex"])
                    move, lasts = self._rng.choice(["0.88", "0.88", "1.12"]), self._rng.choice([0, 1, 3])
                    crashes.create_task(self.crash(self._env.world.exchanges[name], Decimal(move), lasts))

    async def crash(self, sim, move, seconds):
        """Multiply the price of BTC by `move` for `seconds`. The moves used are enough to liquidate a 10x position."""
        self._crashed.add(sim)
        self._set_price(sim, "BTCUSDT", PRICES["BTCUSDT"] * move)
        await asyncio.sleep(seconds)
        self._set_price(sim, "BTCUSDT", PRICES["BTCUSDT"])
        self._crashed.discard(sim)

    def _set_price(self, sim, symbol, price):
        """Set a price, and record the liquidations that it causes."""
        accounts = [each for each in self._env.accounts if each.sim is sim and each.has_perpetuals]
        positions = [
            (each, position, position.quantity)
            for each in accounts
            for position in sim.perps.positions(each.sim_account)
        ]
        sim.set_price(symbol, price)
        # No order ever rests on a perpetual here, so only a liquidation can have closed a position.
        for account, position, quantity in positions:
            if not position.quantity:
                self._record.liquidations.append(Liquidation(account, f"{position.symbol}.P", quantity))

    def _drift_price(self):
        sim = self._rng.choice(list(self._env.world.exchanges.values()))
        symbol, offset = self._rng.choice(list(PRICES)), Decimal(self._rng.randint(-10, 10)) / 10_000
        if sim not in self._crashed:
            self._set_price(sim, symbol, PRICES[symbol] * (1 + offset))

    def _fill_some(self):
        for placed in self._record.exchange_orders:
            order, sim = placed.order, placed.account.sim
            if placed.is_perpetual or order.status != "open" or order.price is None:
                continue
            # Derived from the order, so that the number of open orders does not shift the seeded random sequence.
            draw = hash((order.quantity, len(self._record.exchange_orders), int(time.time() * 2))) % 100
            if draw >= 100 * _TICK_SECONDS / _RESTS_SECONDS * 1.5:
                continue
            part = (order.quantity / 3).quantize(order.quantity)
            if draw == 0:
                sim.cancel_elsewhere(order)
            else:
                sim.fill(order, part if draw % 2 and part < order.unfilled else None)

    def _place_manual_order(self):
        rng = self._rng
        account, side, market = (rng.choice(each) for each in (self._env.accounts, ["buy", "sell"], list(PRICES)))
        kind, sim = rng.random(), account.sim
        with self._record.placing_manually():
            if kind < 0.2 and account.has_perpetuals:
                size = self._record.new_size(account.user, "BTCUSDT.P")
                sim.perps.open_elsewhere(account.sim_account, "BTCUSDT", "long" if side == "buy" else "short", size)
            elif kind > 0.4:
                price = limit_price(market, side, rests=True) if kind > 0.7 else None
                sim.place_elsewhere(
                    account.sim_account, market, side, self._record.new_size(account.user, market), price
                )
