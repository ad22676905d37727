"""What happens on the exchanges without the service: prices, fills, orders placed by hand, and liquidations."""

import asyncio
import time
from decimal import Decimal

from tests.faults.campaign.alerts import PRICES, limit_price
from tests.faults.campaign.record import Liquidation

_TICK_SECONDS = 0.5
_CRASH_EVERY_SECONDS = 10
_RESTS_SECONDS = 6


class Market:
    def __init__(self, stage, record, chance):
        self._stage, self._record, self._chance = stage, record, chance
        self._crashed = set()

    async def run(self, seconds):
        async with asyncio.TaskGroup() as crashes:
            for tick in range(int(seconds / _TICK_SECONDS)):
                await asyncio.sleep(_TICK_SECONDS)
                self._wander()
                self._fill_some()
                self._place_by_hand()
                if tick * _TICK_SECONDS % _CRASH_EVERY_SECONDS == _CRASH_EVERY_SECONDS / 2:
                    name = self._chance.choice(["coindcx", "cobidex"])
                    move, lasts = self._chance.choice(["0.88", "0.88", "1.12"]), self._chance.choice([0, 1, 3])
                    crashes.create_task(self.crash(self._stage.world.exchanges[name], Decimal(move), lasts))

    async def crash(self, sim, move, seconds):
        """Far enough to liquidate what is held at 10x."""
        self._crashed.add(sim)
        self._set_price(sim, "BTCUSDT", PRICES["BTCUSDT"] * move)
        await asyncio.sleep(seconds)
        self._set_price(sim, "BTCUSDT", PRICES["BTCUSDT"])
        self._crashed.discard(sim)

    def _set_price(self, sim, symbol, price):
        accounts = [each for each in self._stage.accounts if each.sim is sim and each.has_perpetuals]
        held = [(each, position, position.quantity) for each in accounts for position in sim.perps.positions(each.held)]
        sim.set_price(symbol, price)
        # No order ever rests on a perpetual here, so nothing else can have closed it.
        for account, position, quantity in held:
            if not position.quantity:
                self._record.liquidations.append(Liquidation(account, f"{position.symbol}.P", quantity))

    def _wander(self):
        sim = self._chance.choice(list(self._stage.world.exchanges.values()))
        symbol, away = self._chance.choice(list(PRICES)), Decimal(self._chance.randint(-10, 10)) / 10_000
        if sim not in self._crashed:
            self._set_price(sim, symbol, PRICES[symbol] * (1 + away))

    def _fill_some(self):
        for taken in self._record.taken:
            order, sim = taken.order, taken.account.sim
            if taken.is_perpetual or order.status != "open" or order.price is None:
                continue
            # Drawn from the order, so that how many are open does not shift the seeded draws.
            luck = hash((order.quantity, len(self._record.taken), int(time.time() * 2))) % 100
            if luck >= 100 * _TICK_SECONDS / _RESTS_SECONDS * 1.5:
                continue
            part = (order.quantity / 3).quantize(order.quantity)
            if luck == 0:
                sim.cancel_elsewhere(order)
            else:
                sim.fill(order, part if luck % 2 and part < order.unfilled else None)

    def _place_by_hand(self):
        chance = self._chance
        account, side, market = (chance.choice(each) for each in (self._stage.accounts, ["buy", "sell"], list(PRICES)))
        kind, sim = chance.random(), account.sim
        with self._record.by_hand():
            if kind < 0.2 and account.has_perpetuals:
                size = self._record.new_size(account.user, "BTCUSDT.P")
                sim.perps.open_elsewhere(account.held, "BTCUSDT", "long" if side == "buy" else "short", size)
            elif kind > 0.4:
                price = limit_price(market, side, rests=True) if kind > 0.7 else None
                sim.place_elsewhere(account.held, market, side, self._record.new_size(account.user, market), price)
