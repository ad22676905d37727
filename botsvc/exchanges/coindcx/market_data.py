"""Parses CoinDCX's order books, public trades and candles, which are much the same for spot and futures."""

from collections.abc import Mapping
from datetime import timedelta
from decimal import Decimal
from typing import Any

from botsvc.domain.market_data import Candle, OrderBook, PublicTrade
from botsvc.domain.markets import Side
from botsvc.exchanges import wire
from botsvc.exchanges.coindcx.rest import TITLE
from botsvc.exchanges.errors import unsupported

# The field names of a trade's price, quantity, buyer-is-maker flag and time.
SPOT_TRADE = ("p", "q", "m", "T")
FUTURES_TRADE = ("price", "quantity", "is_maker", "timestamp")

# The taker's side, keyed by whether the buyer was the maker.
_TAKER_SIDES = {True: Side.SELL, False: Side.BUY}


def book(data: Any) -> OrderBook:
    """Parse an order book, best prices first, without empty levels."""

    def levels(side: str) -> list[tuple[Decimal, Decimal]]:
        parsed = ((wire.positive(price), wire.positive(size)) for price, size in (data[side] or {}).items())
        return [(price, size) for price, size in parsed if price and size]

    return OrderBook(sorted(levels("bids"), reverse=True), sorted(levels("asks")))


def trades(data: Any, fields: tuple[str, str, str, str]) -> list[PublicTrade]:
    """Parse public trades, newest first, whichever way they were ordered.

    The list is reversed rather than sorted, which keeps the trades of one millisecond in order.
    """
    price, quantity, buyer_is_maker, time = fields
    parsed = [
        PublicTrade(
            wire.amount(row[price]),
            wire.amount(row[quantity]),
            _TAKER_SIDES.get(row.get(buyer_is_maker)),
            wire.moment(row.get(time)),
        )
        for row in wire.rows(data)
    ]
    times = [trade.at for trade in parsed if trade.at]
    return parsed[::-1] if times and times[0] < times[-1] else parsed


def interval_name(names: Mapping[timedelta, str], interval: timedelta) -> str:
    """Return CoinDCX's name for a candle interval, or raise Rejected if it has none."""
    if interval not in names:
        raise unsupported(TITLE, f"get candles of {interval.total_seconds() / 60:g} minutes in this market")
    return names[interval]


def candles(data: Any, count: int) -> list[Candle]:
    """Parse the latest `count` candles, oldest first."""
    parsed = sorted(map(_candle, wire.rows(data)), key=lambda candle: candle.opened_at)
    return parsed[max(0, len(parsed) - count) :]


def _candle(row: Any) -> Candle:
    opened_at = wire.moment(row["time"])
    if opened_at is None:
        raise ValueError("a candle with no time")
    return Candle(opened_at, *(wire.amount(row[field]) for field in ("open", "high", "low", "close")))
