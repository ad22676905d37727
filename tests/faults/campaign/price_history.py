"""Sets the simulated markets' real prices, spreads and minimums, and remembers them for the checks.

A pulled side and a stray print are not real prices, so they are not recorded.
"""

import time
from bisect import bisect_right
from collections import defaultdict
from decimal import Decimal

PRICES = {"BTCUSDT": Decimal(60000), "ETHUSDT": Decimal(2500), "XRPUSDT": Decimal("2.5")}
# As a fraction of the price.
USUAL_SPREAD = Decimal("0.0002")
# No simulated market's own minimum order value is above this.
USUAL_MINIMUM = Decimal(6)


class Series:
    """A value that changes over time."""

    def __init__(self, first):
        self._times, self._values = [0], [first]

    @property
    def now(self):
        return self._values[-1]

    def add(self, value):
        self._times.append(time.time())
        self._values.append(value)

    def between(self, start, end):
        """Return each value that was in force at some moment from `start` to `end`, oldest first."""
        first = bisect_right(self._times, start) - 1
        return self._values[first : max(first + 1, bisect_right(self._times, end))]


class MarketHistory:
    """One symbol on one exchange. Its spot and perpetual markets share their prices."""

    def __init__(self, sim, symbol):
        self.sim, self.symbol = sim, symbol
        self.mids, self.spreads, self.minimums = Series(PRICES[symbol]), Series(USUAL_SPREAD), Series(USUAL_MINIMUM)
        # The names of the rough conditions that it is in.
        self.conditions = set()
        # What happened to it and when, as text, for debugging.
        self.events = []

    def log(self, event):
        self.events.append((time.time(), f"{self.symbol} on {type(self.sim).__name__}: {event}"))

    def set_price(self, mid):
        self.mids.add(mid)
        self.log(f"price {mid}")
        self.sim.set_price(self.symbol, mid)

    def set_spread(self, percent):
        self.spreads.add(USUAL_SPREAD if percent is None else Decimal(percent) / 100)
        self.sim.set_spread(self.symbol, percent)

    def set_minimum(self, value):
        self.minimums.add(USUAL_MINIMUM if value is None else Decimal(value))
        self.sim.set_minimum(self.symbol, value)


class PriceHistory:
    """The history of every market that the campaign trades."""

    def __init__(self, sims):
        self.markets = [MarketHistory(sim, symbol) for sim in sims for symbol in PRICES]
        self._by_sim = defaultdict(dict)
        for market in self.markets:
            self._by_sim[market.sim][market.symbol] = market

    def of(self, account, market):
        return self._by_sim[account.sim][market.removesuffix(".P")]
