"""Parses Cobidex's order books and candles, which are nearly the same for spot and futures."""

from collections.abc import Iterable, Mapping
from datetime import timedelta
from decimal import Decimal
from typing import Any

from botsvc.domain.amounts import duration
from botsvc.domain.market_data import Candle, OrderBook
from botsvc.exchanges import wire
from botsvc.exchanges.cobidex.rest import TITLE
from botsvc.exchanges.errors import unsupported

# The futures API's name for each interval; the spot API takes minutes. A month is left out, since its length varies.
INTERVALS: Mapping[timedelta, str] = {
    **{timedelta(minutes=minutes): f"{minutes}min" for minutes in (1, 5, 15, 30)},
    timedelta(hours=1): "1h",
    timedelta(days=1): "1day",
    timedelta(weeks=1): "1week",
}


def levels(rows: Any) -> list[tuple[Decimal, Decimal]]:
    """Parse one side of an order book into (price, size) pairs, without empty levels."""
    parsed = [(wire.amount(row[0]), wire.amount(row[1])) for row in wire.rows(rows or [])]
    return [(price, size) for price, size in parsed if price > 0 and size > 0]


def book(data: Any) -> OrderBook:
    """Parse an order book, and sort it: the samples in the API reference are not sorted."""
    return OrderBook(sorted(levels(data["bids"]), reverse=True), sorted(levels(data["asks"])))


def require_interval(interval: timedelta) -> None:
    """Raise Rejected unless candles of this interval are offered."""
    if interval not in INTERVALS:
        raise unsupported(TITLE, f"get candles of {duration(interval.total_seconds())}")


def candle(time: Any, *prices: Any) -> Candle:
    """Build a candle from its opening time and its open, high, low and close prices."""
    opened_at = wire.moment(time)
    if opened_at is None:
        raise ValueError("a candle with no time")
    return Candle(opened_at, *map(wire.amount, prices))


def latest(candles: Iterable[Candle], count: int) -> list[Candle]:
    """Return the latest `count` candles, oldest first."""
    return sorted(candles, key=lambda each: each.opened_at, reverse=True)[:count][::-1]
