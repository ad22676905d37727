"""Trades on the exchanges as users do in the exchanges' own apps, beside their hooks."""

import asyncio
import time
from decimal import ROUND_FLOOR, Decimal

from tests.faults.campaign.alerts import GUARDED_MARKET, PLAIN_MARKETS, limit_price
from tests.faults.campaign.holdings import replay_spot

_TICK_SECONDS = 0.4
_PERPETUAL = "BTCUSDT.P"
_UNTRADABLE = {"halt", "pulled_side", "hollow_book"}
_XRP_STEP = Decimal("0.1")


class HandTrades:
    """Places random orders on the users' accounts, without the service."""

    def __init__(self, env, record, rng):
        self._env, self._record, self._rng = env, record, rng

    async def run(self, seconds):
        kinds = {self._spot: 10, self._open: 2, self._reduce: 4, self._beside_stop: 2, self._sell_hooks_coins: 2}
        until = time.monotonic() + seconds
        while time.monotonic() < until:
            await asyncio.sleep(_TICK_SECONDS)
            [trade] = self._rng.choices(list(kinds), list(kinds.values()))
            with self._record.placing_manually():
                trade(self._rng.choice(self._env.accounts))

    def _can_trade(self, account, market):
        """Return whether a person would trade here now: the market is open, and its book is whole."""
        is_listed = account.has_perpetuals or not market.endswith(".P")
        return is_listed and not self._record.prices.of(account, market).conditions & _UNTRADABLE

    def _spot(self, account):
        side, market, rests = (self._rng.choice(each) for each in (["buy", "sell"], PLAIN_MARKETS, [True, False]))
        if self._can_trade(account, market):
            size, price = self._record.new_size(account.user, market), limit_price(market, side, rests=True)
            account.sim.place_elsewhere(account.sim_account, market, side, size, price if rests else None)

    def _open(self, account):
        direction = self._rng.choice(["long", "short"])
        if self._can_trade(account, _PERPETUAL):
            size = self._record.new_size(account.user, _PERPETUAL)
            account.sim.perps.open_elsewhere(account.sim_account, "BTCUSDT", direction, size)

    def _reduce(self, account):
        """Close all or half of a position, whoever opened it."""
        is_whole = self._rng.random() < 0.6
        if self._can_trade(account, _PERPETUAL):
            for position in account.sim.perps.positions(account.sim_account):
                if position.symbol == "BTCUSDT":
                    half = (abs(position.quantity) / 2).quantize(position.market.step, ROUND_FLOOR)
                    account.sim.perps.close_elsewhere(position, None if is_whole or not half else half)
                    return

    def _beside_stop(self, account):
        """Buy a little of the coin that a hook holds with a stop, or sell far more than it holds from savings."""
        side, steps = self._rng.choice([("buy", self._rng.randint(100, 200)), ("sell", 30_000)])
        if self._can_trade(account, GUARDED_MARKET):
            account.sim.place_elsewhere(account.sim_account, GUARDED_MARKET, side, steps * _XRP_STEP)

    def _sell_hooks_coins(self, first):
        """Sell just what a hook with a stop holds, on one of a user's accounts. The stop must not sell the savings."""
        for account in (each for each in self._env.accounts if each.user is first.user):
            orders = self._record.orders_of[account, GUARDED_MARKET]
            holding = replay_spot(account, GUARDED_MARKET, orders, self._record, lambda placed: not placed.manual, {})
            if holding.is_plain(time.time()) and self._can_trade(account, GUARDED_MARKET):
                self._record.counts["sold by hand"] += 1
                quantity = holding.quantity.quantize(_XRP_STEP, ROUND_FLOOR)
                account.sim.place_elsewhere(account.sim_account, GUARDED_MARKET, "sell", quantity)
                return
