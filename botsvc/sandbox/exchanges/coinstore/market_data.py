"""Tickers, books, candles and public trades, as both REST and the stream show them."""

import time
from decimal import Decimal

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.coinstore.history import History, Print
from botsvc.sandbox.exchanges.coinstore.markets import LISTED_AT, LISTINGS, Listing
from botsvc.sandbox.exchanges.coinstore.periods import DAY, MINUTE, span_at, spans_until
from botsvc.sandbox.exchanges.model import Style
from botsvc.sandbox.exchanges.prices import Prices
from botsvc.sandbox.exchanges.wire import Json, plain

DEPTHS = ("5", "10", "20", "50", "100")
DEFAULT_DEPTH = "20"


class MarketData:
    def __init__(self, style: Style, prices: Prices, clock: Clock) -> None:
        self._style = style
        self._prices = prices
        self._clock = clock
        self._histories = {symbol: History(listing) for symbol, listing in LISTINGS.items()}

    def on_price(self, symbol: str, mid: Decimal) -> None:
        self._histories[symbol].record(self._prices.last(symbol))

    def spelling(self, listing: Listing) -> str:
        return listing.spelling if self._style == "notes" else listing.symbol

    def ticker(self, listing: Listing) -> Json:
        _, end = span_at("min_1", int(time.time()))
        return self._heading(listing, "ticker") | self._candle(listing, end - DAY, end)

    def ticker_with_touch(self, listing: Listing) -> Json:
        bid, bid_size = self._prices.levels(listing.symbol, "buy")[0]
        ask, ask_size = self._prices.levels(listing.symbol, "sell")[0]
        touch = {"bid": plain(bid), "bidSize": plain(bid_size), "ask": plain(ask), "askSize": plain(ask_size)}
        return self.ticker(listing) | touch | {"channel": "ticker", "count": DAY // MINUTE}

    def depth(self, listing: Listing, levels: int, *, with_direction: bool) -> Json:
        bids, asks = (
            [
                [plain(price), plain(size), direction][: 3 if with_direction else 2]
                for price, size in self._prices.levels(listing.symbol, "buy" if direction > 0 else "sell")[:levels]
            ]
            for direction in (1, -1)
        )
        return self._heading(listing, f"depth@{levels}") | {"level": levels, "b": bids, "a": asks}

    def klines(self, listing: Listing, interval: str, count: int, before: int | None = None) -> Json:
        """Candles keep true time, whatever the clock's offset, so that closed ones stay as they are."""
        now = int(time.time())
        spans = spans_until(interval, now if before is None else min(now, before - 1), count)
        items = [self._kline(listing, interval, *span) for span in spans]
        return self._heading(listing, f"kline@{interval}") | {"item": self._in_order(items)}

    def latest_kline(self, listing: Listing, interval: str) -> Json:
        kline = self._kline(listing, interval, *span_at(interval, int(time.time())))
        return self._heading(listing, f"kline@{interval}") | kline

    def trades(self, listing: Listing, count: int) -> list[Json]:
        prints = list(self._histories[listing.symbol].prints)[-count:]
        return self._in_order([self._trade(listing, each) for each in prints])

    def _in_order(self, oldest_first: list[Json]) -> list[Json]:
        """No order is promised, so each style gives another and a client has to sort."""
        return oldest_first[::-1] if self._style == "notes" else oldest_first

    def _heading(self, listing: Listing, topic: str) -> Json:
        return {"channel": f"{listing.id}@{topic}", "symbol": self.spelling(listing), "instrumentId": listing.id}

    def _candle(self, listing: Listing, start: int, end: int) -> Json:
        """`volume` is in the coin and `amount` in the quote, as the reference's figures are, though not its table."""
        candle = self._histories[listing.symbol].candle(start, end)
        prices = {"open": candle.open, "high": candle.high, "low": candle.low, "close": candle.close}
        sizes = {"volume": candle.volume, "amount": candle.turnover}
        return {name: plain(value) for name, value in (prices | sizes).items()}

    def _kline(self, listing: Listing, interval: str, start: int, end: int) -> Json:
        return self._candle(listing, start, end) | {
            "interval": interval,
            "startTime": start,
            # In the reference, even a week ends with its first minute: only the start can be relied on.
            "endTime": start + MINUTE - 1,
            "firstTradeId": max(0, start - LISTED_AT) // MINUTE + 1,
            "lastTradeId": (end - LISTED_AT) // MINUTE,
        }

    def _trade(self, listing: Listing, trade: Print) -> Json:
        milliseconds = self._clock.milliseconds(trade.at)
        return self._heading(listing, "trade") | {
            "tradeId": trade.id,
            "seq": trade.id,
            "price": plain(trade.price),
            "volume": plain(trade.quantity),
            "takerSide": trade.taker.upper(),
            "time": milliseconds // 1000,
            "ts": milliseconds,
        }
