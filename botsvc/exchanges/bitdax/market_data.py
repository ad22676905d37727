"""Parsers for BitDAX's prices, order book and public trades."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from botsvc.domain.amounts import round_down
from botsvc.domain.market_data import OrderBook, PublicTrade
from botsvc.domain.markets import Quote, Side
from botsvc.exchanges import wire
from botsvc.exchanges.server_clock import ServerClock

# BitDAX rounds the prices on both sides of the book down to this step.
_BOOK_STEP = Decimal("0.001")

_Level = tuple[Decimal, Decimal]


def quote(summary_row: Any) -> Quote:
    return Quote(wire.positive(summary_row.get("highest_bid")), wire.positive(summary_row.get("lowest_ask")))


def mark(summary_row: Any) -> Decimal | None:
    """Return the middle of the book, or else the last price.

    A frozen market has no mark, because it shows its last prices indefinitely.
    """
    if int(summary_row.get("is_frozen", 0)):
        return None
    return quote(summary_row).middle or wire.positive(summary_row.get("last_price"))


def book(data: Any, best: Quote) -> OrderBook:
    """Parse an order book, using the `best` quote to correct the rounded price at the top of each side."""
    bids, asks = (
        [(wire.amount(level[0]), wire.amount(level[1])) for level in wire.rows(data[side])] for side in ("bids", "asks")
    )
    return OrderBook(_undo_rounding(sorted(bids, reverse=True), best.bid), _undo_rounding(sorted(asks), best.ask))


def trades(data: Any, server_clock: ServerClock) -> list[PublicTrade]:
    """Parse public trades, newest first."""
    return [
        PublicTrade(
            wire.amount(row["price"]),
            wire.amount(row["base_volume"]),
            Side(row["type"].lower()),
            server_clock.to_ours(wire.moment(row["trade_timestamp"])),
        )
        for row in sorted(wire.rows(data), key=lambda row: (row["trade_timestamp"], row["trade_id"]), reverse=True)
    ]


def _undo_rounding(levels: Sequence[_Level], best: Decimal | None) -> list[_Level]:
    """Restore the first level's exact price, which only the summary has, and drop levels rounded to zero."""
    is_rounded = all(price == round_down(price, _BOOK_STEP) for price, _ in levels)
    if levels and best and is_rounded and levels[0][0] == round_down(best, _BOOK_STEP):
        levels = [(best, levels[0][1]), *levels[1:]]
    return [(price, size) for price, size in levels if price > 0]
