"""Renders /price, /book and /chart."""

from collections.abc import Iterator, Sequence
from datetime import timedelta, tzinfo
from decimal import Decimal

from aiogram.utils.formatting import Bold, Pre

from botsvc.domain.amounts import approximate, exact
from botsvc.domain.market_data import OrderBook, PerpetualStatistics, PublicTrade
from botsvc.domain.markets import Side
from botsvc.parsing.chat.price_alerts import candle_length
from botsvc.services.market_data.chart_levels import ChartLevel
from botsvc.services.market_data.queries import Listing, PriceSummary
from handlers.pictures.candles import Level
from handlers.telegram.buttons import command_buttons
from handlers.telegram.screen import Attachment, Node, Screen
from handlers.telegram.views import phrases

_MAX_BOOK_LEVELS, _MAX_TRADES, _MAX_CHART_LEVELS = 7, 5, 8
_OFFERED_LENGTHS = ("15m", "1h", "4h", "1d")
_LEVEL_LABELS = {
    "entry": "Entry",
    "stop_loss": "Stop",
    "take_profit": "Target",
    "liquidation": "Liq.",
    "order": "Order",
}


def prices(results: Sequence[PriceSummary | str]) -> Screen:
    """Show a market's prices on each exchange. A string is an error to show; at least one item must be a summary."""
    lines = [
        line
        for result in results
        for line in ("", *([f"⚠️ {result}"] if isinstance(result, str) else _price_lines(result)))
    ]
    pair = next(result.listing.pair for result in results if isinstance(result, PriceSummary))
    commands = [*(pair.kind.verb(side) for side in Side), "chart", "book", "watch"]
    return Screen(lines[1:], command_buttons({command.title(): f"/{command} {pair.symbol}" for command in commands}))


def book(listing: Listing, order_book: OrderBook, trades: Sequence[PublicTrade], zone: tzinfo) -> Screen:
    pair = listing.pair
    asks, bids = (
        [("ask", *each) for each in order_book.asks[:_MAX_BOOK_LEVELS]],
        [("bid", *each) for each in order_book.bids[:_MAX_BOOK_LEVELS]],
    )
    lines: list[Node] = [Bold(f"{pair.symbol} on {listing.title}"), f"Prices in {pair.quote}, sizes in {pair.base}."]
    lines.append(_table([*reversed(asks), *bids]) if asks or bids else "The book is empty.")
    if asks and bids:
        spread = asks[0][1] - bids[0][1]
        lines.append(f"Spread {exact(spread)} ({spread / asks[0][1]:.3%})")
    if trades:
        rows = [(_trade_label(trade, zone), trade.price, trade.quantity) for trade in trades[:_MAX_TRADES]]
        lines += ["", Bold("Latest trades"), _table(rows)]
    return Screen(lines, command_buttons({"Refresh": f"/book {pair.symbol} on {listing.exchange}"}, in_place=True))


def levels(user_levels: Sequence[ChartLevel]) -> list[Level]:
    """Choose and label the price lines to draw on a chart.

    Their number is limited, and orders come last so that a ladder cannot crowd out a stop.
    """
    ranked = sorted(user_levels, key=lambda each: each.kind == "order")[:_MAX_CHART_LEVELS]
    return [
        Level(
            f"Paper {_LEVEL_LABELS[each.kind].lower()}" if each.is_paper else _LEVEL_LABELS[each.kind],
            each.price,
            each.kind,
        )
        for each in ranked
    ]


def chart(
    listing: Listing, picture: bytes, user_levels: Sequence[ChartLevel], lengths: Sequence[timedelta], zone: str
) -> Screen:
    """Attach a drawn chart, with buttons for other candle lengths."""
    symbol = listing.pair.symbol
    lines: list[Node] = [f"{symbol} on {listing.title}. Times are in {phrases.zone(zone)}."]
    if accounts := dict.fromkeys(phrases.account(each.account) for each in user_levels):
        lines.append(f"The lines are of {', '.join(accounts)}.")
    others = [name for name in map(candle_length, lengths) if name in _OFFERED_LENGTHS]
    rows = command_buttons({name: f"/chart {symbol} {name} on {listing.exchange}" for name in others}, per_row=4)
    return Screen(lines, rows, attachment=Attachment("chart.png", picture))


def _price_lines(summary: PriceSummary) -> Iterator[Node]:
    pair, quote, day = summary.listing.pair, summary.quote, summary.day
    yield Bold(f"{pair.symbol} on {summary.listing.title}")
    yield f"Bid {_exact_or_none(quote.bid)} · ask {_exact_or_none(quote.ask)} {pair.quote}"
    if day and day.last:
        yield f"Last {exact(day.last)}" + (
            f" · 24 h low {exact(day.low)}, high {exact(day.high)}" if day.low and day.high else ""
        )
    if summary.reference:
        yield f"Reference price for OTC orders: {approximate(summary.reference)}"
    if summary.statistics:
        yield from _statistics(summary.statistics)


def _statistics(statistics: PerpetualStatistics) -> Iterator[str]:
    if statistics.changes:
        yield " · ".join(f"{span} {change:+.2f}%" for span, change in statistics.changes.items())
    shares = {"of positions": statistics.long_by_count, "by value": statistics.long_by_value}
    if longs := [f"{share:.0f}% {basis}" for basis, share in shares.items() if share is not None]:
        yield f"Longs: {', '.join(longs)}"
    if statistics.funding_rate is not None:
        yield f"Funding rate {statistics.funding_rate:+.4f}%"


def _trade_label(trade: PublicTrade, zone: tzinfo) -> str:
    return f"{f'{trade.at.astimezone(zone):%H:%M} ' if trade.at else ''}{trade.side or ''}"


def _table(rows: Sequence[tuple[str, Decimal, Decimal]]) -> Pre:
    """Format (label, price, size) rows as a monospaced table, with the decimal points of each column aligned."""
    columns = [[name.ljust(max(len(row[0]) for row in rows)) for name, _, _ in rows]]
    for figures in ([price for _, price, _ in rows], [size for _, _, size in rows]):
        places = max(len(exact(figure).partition(".")[2]) for figure in figures)
        cells = [f"{figure:,.{min(places, 12)}f}" for figure in figures]
        columns.append([cell.rjust(max(map(len, cells))) for cell in cells])
    return Pre("\n".join("  ".join(cells) for cells in zip(*columns, strict=True)))


def _exact_or_none(amount: Decimal | None) -> str:
    return "none" if amount is None else exact(amount)
