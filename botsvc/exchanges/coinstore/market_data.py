"""Parses Coinstore's order books, tickers, public trades and candles.

Coinstore promises no sort order, so every list is sorted here.
"""

from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from typing import Any

from botsvc.common.clock import from_millis
from botsvc.domain.market_data import Candle, OrderBook, PublicTrade
from botsvc.domain.markets import DayStats, Quote, Side
from botsvc.exchanges import wire
from botsvc.exchanges.server_clock import ServerClock

PERIODS = {
    **{timedelta(minutes=minutes): f"{minutes}min" for minutes in (1, 5, 15, 30, 60)},
    timedelta(hours=4): "4hour",
    timedelta(hours=12): "12hour",
    timedelta(days=1): "1day",
    timedelta(weeks=1): "1week",
}
_TAKER_SIDES = {"BUY": Side.BUY, "SELL": Side.SELL}


@dataclass(frozen=True)
class Ticker:
    """A market's best bid and ask, with the day's last, high and low prices."""

    quote: Quote
    day: DayStats


def ticker(row: Any) -> Ticker:
    bid, ask, *day = (wire.positive(row.get(field)) for field in ("bid", "ask", "close", "high", "low"))
    return Ticker(Quote(bid, ask), DayStats(*day))


def book(data: Any) -> OrderBook:
    def levels(side: str) -> list[tuple[Decimal, Decimal]]:
        pairs = [(wire.positive(level[0]), wire.positive(level[1])) for level in wire.rows(data.get(side) or [])]
        return [(price, size) for price, size in pairs if price and size]

    return OrderBook(bids=sorted(levels("b"), reverse=True), asks=sorted(levels("a")))


def trades(data: Any, server_clock: ServerClock) -> list[PublicTrade]:
    """Parse public trades, newest first."""
    return [
        PublicTrade(
            price=wire.amount(row["price"]),
            quantity=wire.amount(row["volume"]),
            side=_TAKER_SIDES.get(row.get("takerSide")),
            at=server_clock.to_ours(wire.moment(row.get("ts") or row.get("time"))),
        )
        for row in sorted(wire.rows(data), key=lambda row: int(row["tradeId"]), reverse=True)
    ]


def candles(data: Any) -> list[Candle]:
    """Parse candles, oldest first."""
    parsed = [
        Candle(
            from_millis(int(row["startTime"]) * 1000),
            *(wire.amount(row[field]) for field in ("open", "high", "low", "close")),
        )
        for row in wire.rows(data["item"] or [])
    ]
    return sorted(parsed, key=lambda candle: candle.opened_at)
