"""A market's past: made up for the time before the simulator started, and recorded since."""

import itertools
import math
import time
from collections import deque
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal

from botsvc.sandbox.exchanges.coinstore.markets import Listing
from botsvc.sandbox.exchanges.coinstore.periods import MINUTE
from botsvc.sandbox.exchanges.model import Side
from botsvc.sandbox.exchanges.prices import to_step

# Length in minutes and relative height. The lengths share no factor, so the sum does not visibly repeat.
WAVES = ((7, 0.0004), (53, 0.0012), (409, 0.004), (3301, 0.012), (26_003, 0.04), (410_009, 0.15))
SAMPLES_PER_CANDLE = 6
TURNOVER_PER_MINUTE = 3000
PRINTS_KEPT = 100
FIRST_PRINT_ID = 40_000_001


@dataclass(frozen=True)
class Candle:
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: Decimal

    @property
    def turnover(self) -> Decimal:
        return self.volume * (self.open + self.close) / 2


@dataclass(frozen=True)
class Print:
    """A trade between other people."""

    id: int
    at: float
    price: Decimal
    quantity: Decimal
    taker: Side


class History:
    """A closed candle never changes, each opens where the last closed, and the newest closes at the current price."""

    def __init__(self, listing: Listing) -> None:
        self.prints: deque[Print] = deque(maxlen=PRINTS_KEPT)
        self._listing = listing
        self._ids = itertools.count(FIRST_PRINT_ID)
        now = time.time()
        self._first_minute = int(now) // MINUTE
        # The low, the high and the last price of each minute in which the price was set.
        self._recorded: dict[int, tuple[Decimal, Decimal, Decimal]] = {}
        for age in reversed(range(PRINTS_KEPT)):
            self._print(now - age * MINUTE, self._made_up(age))

    def record(self, price: Decimal) -> None:
        now = time.time()
        minute = int(now) // MINUTE
        low, high, _ = self._recorded.get(minute, (price, price, price))
        self._recorded[minute] = (min(low, price), max(high, price), price)
        self._print(now, price)

    def candle(self, start: int, end: int) -> Candle:
        """From one whole minute up to another, both in seconds."""
        first, last = start // MINUTE, min(end // MINUTE, int(time.time()) // MINUTE + 1)
        opening, closing = self._price_as_minute_begins(first), self._price_as_minute_begins(last)
        seen = [opening, closing]
        if first < self._first_minute:
            made_up = range(first, min(last, self._first_minute), max(1, (end - start) // MINUTE // SAMPLES_PER_CANDLE))
            # Half way through a minute, which gives even the shortest candle a wick.
            seen += [self._made_up(self._first_minute - minute - 0.5) for minute in made_up]
        if last > self._first_minute:
            seen += [price for minute, prices in self._recorded.items() if first <= minute < last for price in prices]
        volume = self._quantity_worth(TURNOVER_PER_MINUTE * (last - first), seed=self._first_minute - first)
        return Candle(opening, max(seen), min(seen), closing, volume)

    def _price_as_minute_begins(self, minute: int) -> Decimal:
        if minute <= self._first_minute:
            return self._made_up(self._first_minute - minute)
        earlier = (prices[-1] for each, prices in reversed(self._recorded.items()) if each < minute)
        return next(earlier, self._listing.opening_price)

    def _made_up(self, minutes_ago: float) -> Decimal:
        """Depends on the age alone, so every run has the same past. At age 0 it is the opening price."""
        phase = self._listing.id
        swing = sum(
            height * (math.sin(math.tau * minutes_ago / length + phase * length) - math.sin(phase * length))
            for length, height in WAVES
        )
        price = self._listing.opening_price * (1 + Decimal(f"{swing:.8f}"))
        return to_step(price, self._listing.price_step, ROUND_FLOOR)

    def _quantity_worth(self, turnover: int, seed: int) -> Decimal:
        """Between a half and one and a half of it."""
        share = Decimal(50 + seed * 37 % 101) / 100
        return to_step(turnover * share / self._listing.opening_price, self._listing.quantity_step, ROUND_CEILING)

    def _print(self, at: float, price: Decimal) -> None:
        number = next(self._ids)
        taker: Side = "sell" if self.prints and price < self.prints[-1].price else "buy"
        self.prints.append(Print(number, at, price, self._quantity_worth(TURNOVER_PER_MINUTE, number), taker))
