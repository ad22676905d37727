"""Generates each market's history: candles and public trades that lead up to the current price."""

import hashlib
import math
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal
from itertools import islice, takewhile
from typing import NamedTuple

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.model import Side, SimMarket
from botsvc.sandbox.exchanges.prices import Prices, to_step

MINUTE = 60
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
# As a candle interval, this value means a calendar month.
MONTH = 30 * DAY
FIRST_MONDAY = 4 * DAY
# Waves of these lengths add up to something like a random walk.
WAVES = (7 * MINUTE, 53 * MINUTE, 7 * HOUR, 2 * DAY, 17 * DAY, 130 * DAY)
SWING_PER_ROOT_MINUTE = 0.0006
SECONDS_BETWEEN_TRADES = 3
# In multiples of a market's smallest order.
TURNOVER_PER_MINUTE = 2000


class Candle(NamedTuple):
    """An OHLCV candle."""

    # In seconds, by the exchange's clock.
    start: int
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: Decimal


class PublicTrade(NamedTuple):
    """A trade as the public trade feed shows it."""

    id: int
    milliseconds: int
    taker: Side
    price: Decimal
    quantity: Decimal


class History:
    """Generates deterministic candles and public trades.

    Past prices are scaled to the current price, so they stay the same for as long as it does.
    """

    def __init__(self, prices: Prices, clock: Clock) -> None:
        self._prices = prices
        self._clock = clock
        self._opened_at = int(clock.now()) // MINUTE * MINUTE

    def candles(
        self, market: SimMarket, interval: int, limit: int, since: float = 0, until: float = math.inf
    ) -> list[Candle]:
        """Return the latest `limit` candles that start between `since` and `until`, oldest first."""
        now = int(self._clock.now())
        spans = takewhile(lambda span: span[0] >= since, _spans_back_from(int(min(now, until)), interval))
        return [self._candle(market, start, end, now) for start, end in islice(spans, limit)][::-1]

    def latest(self, market: SimMarket, seconds: int) -> Candle:
        """Return one candle that covers the last `seconds`."""
        now = int(self._clock.now())
        return self._candle(market, now // MINUTE * MINUTE - seconds, now + 1, now)

    def trades(self, market: SimMarket, limit: int, quantity_step: Decimal) -> list[PublicTrade]:
        """Return recent trades by other, imaginary traders, newest first. They include the latest stray print."""
        symbol, newest = market.symbol, int(self._clock.now()) // SECONDS_BETWEEN_TRADES
        stray = self._stray_trade(market, quantity_step)
        if stray:
            newest = stray.id if self._prices.conditions[symbol].stray_price else max(newest, stray.id + 1)
        trades = []
        for number in range(newest, newest - limit, -1):
            if stray and number == stray.id:
                trades.append(stray)
                continue
            taker: Side = "buy" if _noise(symbol, "side", number) > 0 else "sell"
            slip = Decimal(round(_noise(symbol, "slip", number) * 20)) / 100_000
            price = _on_tick(market, self._prices.usual_touch(symbol, taker) * (1 + slip))
            value = market.min_notional * (2 + round(abs(_noise(symbol, "size", number)) ** 3 * 300))
            quantity = to_step(value / market.opening_price, quantity_step, ROUND_CEILING)
            milliseconds = min(number * SECONDS_BETWEEN_TRADES * 1000, int(self._clock.now() * 1000))
            trades.append(PublicTrade(number, milliseconds, taker, price, quantity))
        return trades

    def _stray_trade(self, market: SimMarket, quantity_step: Decimal) -> PublicTrade | None:
        """Return the latest stray print as a trade. It takes the id of the generated trade that was due next."""
        stray = self._prices.conditions[market.symbol].stray
        if stray is None:
            return None
        at = stray.at + round(self._clock.now() - time.time(), 2)
        taker: Side = "buy" if stray.price > self._prices.mids[market.symbol] else "sell"
        price = to_step(stray.price, market.price_step, ROUND_FLOOR)
        quantity = to_step(market.min_notional / stray.price, quantity_step, ROUND_CEILING)
        return PublicTrade(int(at) // SECONDS_BETWEEN_TRADES + 1, int(at * 1000), taker, price, quantity)

    def _candle(self, market: SimMarket, start: int, end: int, now: int) -> Candle:
        symbol, minutes = market.symbol, (min(end, now + 1) - start) / MINUTE
        opening = self._price_at(market, start)
        close = self._prices.last(symbol) if end > now else self._price_at(market, end)
        max_wick = SWING_PER_ROOT_MINUTE * math.sqrt((end - start) // MINUTE) / 2
        above, below = (_decimal(abs(_noise(symbol, wick, start)) * max_wick) for wick in ("high", "low"))
        activity = _decimal(math.ceil(minutes) * (1 + _noise(symbol, "volume", start) / 2))
        return Candle(
            start=start,
            open=opening,
            high=_on_tick(market, max(opening, close) * (1 + above)),
            low=_on_tick(market, min(opening, close) * (1 - below)),
            close=close,
            volume=round(activity * TURNOVER_PER_MINUTE * market.min_notional / market.opening_price, 3),
        )

    def _price_at(self, market: SimMarket, at: int) -> Decimal:
        # Freeze the waves at the simulator's start time. Otherwise the history would drift away from a current price
        # that nobody moves.
        symbol = market.symbol
        deviation = _waves(symbol, min(at, self._opened_at)) - _waves(symbol, self._opened_at)
        jitter = _noise(symbol, "flutter", at) * SWING_PER_ROOT_MINUTE
        return _on_tick(market, self._prices.mids[symbol] * _decimal(math.exp(deviation + jitter)))


def _spans_back_from(at: int, interval: int) -> Iterator[tuple[int, int]]:
    """Yield the start and end of the candle that contains `at`, and then of each earlier one."""
    start = _start_of(at, interval)
    end = _start_of(start + MONTH + 2 * DAY, MONTH) if interval == MONTH else start + interval
    while start > 0:
        yield start, end
        start, end = _start_of(start - 1, interval), start


def _start_of(at: int, interval: int) -> int:
    if interval == MONTH:
        return int(datetime.fromtimestamp(at, UTC).replace(day=1, hour=0, minute=0, second=0).timestamp())
    return at - (at - (FIRST_MONDAY if interval == WEEK else 0)) % interval


def _waves(symbol: str, at: int) -> float:
    total = 0.0
    for length in WAVES:
        index, elapsed = divmod(at, length)
        before, after = _noise(symbol, length, index), _noise(symbol, length, index + 1)
        total += (before + (after - before) * elapsed / length) * SWING_PER_ROOT_MINUTE * math.sqrt(length / MINUTE)
    return total


def _noise(*key: object) -> float:
    """Return a pseudo-random number between -1 and 1 that is the same for a key in every run."""
    return int.from_bytes(hashlib.blake2b(repr(key).encode(), digest_size=4).digest(), "big") / 2**31 - 1


def _decimal(factor: float) -> Decimal:
    return Decimal(f"{factor:.8f}")


def _on_tick(market: SimMarket, price: Decimal) -> Decimal:
    return max(market.price_step, to_step(price, market.price_step, ROUND_HALF_EVEN))
