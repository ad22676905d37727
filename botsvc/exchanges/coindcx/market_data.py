"""Books, public trades and candles, which spot and futures write much alike."""

from collections.abc import Mapping
from datetime import timedelta
from decimal import Decimal
from typing import Any

from botsvc.domain.market_data import Candle, OrderBook, PublicTrade
from botsvc.domain.markets import Side
from botsvc.exchanges import wire
from botsvc.exchanges.coindcx.rest import TITLE
from botsvc.exchanges.errors import unsupported

SPOT_TRADE = ("p", "q", "m", "T")
FUTURES_TRADE = ("price", "quantity", "is_maker", "timestamp")

# By whether the buyer was the maker.
_TAKERS = {True: Side.SELL, False: Side.BUY}


def book(data: Any) -> OrderBook:
    def levels(side: str) -> list[tuple[Decimal, Decimal]]:
        given = ((wire.positive(price), wire.positive(size)) for price, size in (data[side] or {}).items())
        return [(price, size) for price, size in given if price and size]

    return OrderBook(sorted(levels("bids"), reverse=True), sorted(levels("asks")))


def trades(data: Any, fields: tuple[str, str, str, str]) -> list[PublicTrade]:
    """Newest first, whichever way they came. Reversing, unlike sorting, keeps those of one millisecond in order."""
    price, quantity, buyer_made, time = fields
    found = [
        PublicTrade(
            wire.amount(row[price]),
            wire.amount(row[quantity]),
            _TAKERS.get(row.get(buyer_made)),
            wire.moment(row.get(time)),
        )
        for row in wire.rows(data)
    ]
    times = [trade.at for trade in found if trade.at]
    return found[::-1] if times and times[0] < times[-1] else found


def interval_name(names: Mapping[timedelta, str], interval: timedelta) -> str:
    if interval not in names:
        raise unsupported(TITLE, f"get candles of {interval.total_seconds() / 60:g} minutes in this market")
    return names[interval]


def candles(data: Any, count: int) -> list[Candle]:
    """The latest, oldest first."""
    found = sorted(map(_candle, wire.rows(data)), key=lambda candle: candle.opened_at)
    return found[max(0, len(found) - count) :]


def _candle(row: Any) -> Candle:
    opened_at = wire.moment(row["time"])
    if opened_at is None:
        raise ValueError("a candle with no time")
    return Candle(opened_at, *(wire.amount(row[field]) for field in ("open", "high", "low", "close")))
