"""Formats tickers, order books, candles and public trades for both REST and the stream."""

import math

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.coinstore.markets import LISTED_AT, Listing
from botsvc.sandbox.exchanges.coinstore.periods import INTERVALS, ZONE_SECONDS, ZoneClock
from botsvc.sandbox.exchanges.history import DAY, MINUTE, Candle, History, PublicTrade
from botsvc.sandbox.exchanges.model import ZERO, Style
from botsvc.sandbox.exchanges.prices import Prices
from botsvc.sandbox.exchanges.wire import Json, plain

DEPTHS = ("5", "10", "20", "50", "100")
DEFAULT_DEPTH = "20"
MAX_TRADES = 100


class MarketData:
    """Builds the JSON of public market data."""

    def __init__(self, style: Style, prices: Prices, clock: Clock) -> None:
        self._style = style
        self._prices = prices
        self._history = History(prices, ZoneClock(clock))

    def current_rules(self, listing: Listing) -> Listing:
        return self._prices.current_rules(listing)

    def spelling(self, listing: Listing) -> str:
        return listing.spelling if self._style == "notes" else listing.symbol

    def ticker(self, listing: Listing) -> Json:
        return self._header(listing, "ticker") | _ohlcv(self._history.latest(listing, DAY))

    def ticker_with_touch(self, listing: Listing) -> Json:
        """Return the ticker with the best bid and ask added. An empty side is shown as zero."""
        bid, bid_size = next(iter(self._prices.levels(listing.symbol, "buy")), (ZERO, ZERO))
        ask, ask_size = next(iter(self._prices.levels(listing.symbol, "sell")), (ZERO, ZERO))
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
        return self._header(listing, f"depth@{levels}") | {"level": levels, "b": bids, "a": asks}

    def klines(self, listing: Listing, interval: str, count: int, before: int | None = None) -> Json:
        until = math.inf if before is None else before - 1 + ZONE_SECONDS
        candles = self._history.candles(listing, INTERVALS[interval], count, LISTED_AT + ZONE_SECONDS, until)
        items = [_kline(candle, interval) for candle in candles]
        return self._header(listing, f"kline@{interval}") | {"item": self._in_order(items)}

    def latest_kline(self, listing: Listing, interval: str) -> Json:
        [candle] = self._history.candles(listing, INTERVALS[interval], 1)
        return self._header(listing, f"kline@{interval}") | _kline(candle, interval)

    def trades(self, listing: Listing, count: int) -> list[Json]:
        newest_first = self._history.trades(listing, min(count, MAX_TRADES), listing.quantity_step)
        return self._in_order([self._trade(listing, each) for each in reversed(newest_first)])

    def _in_order(self, oldest_first: list[Json]) -> list[Json]:
        """Order the rows by style. Coinstore promises no order, so the styles differ and a client has to sort."""
        return oldest_first[::-1] if self._style == "notes" else oldest_first

    def _header(self, listing: Listing, topic: str) -> Json:
        return {"channel": f"{listing.id}@{topic}", "symbol": self.spelling(listing), "instrumentId": listing.id}

    def _trade(self, listing: Listing, trade: PublicTrade) -> Json:
        milliseconds = trade.milliseconds - ZONE_SECONDS * 1000
        return self._header(listing, "trade") | {
            "tradeId": trade.id,
            "seq": trade.id,
            "price": plain(trade.price),
            "volume": plain(trade.quantity),
            "takerSide": trade.taker.upper(),
            "time": milliseconds // 1000,
            "ts": milliseconds,
        }


def _ohlcv(candle: Candle) -> Json:
    """Format a candle's prices and volumes.

    `volume` is in the coin and `amount` in the quote currency. That matches the reference's sample figures, but not its
    field table.
    """
    prices = {"open": candle.open, "high": candle.high, "low": candle.low, "close": candle.close}
    sizes = {"volume": candle.volume, "amount": candle.volume * (candle.open + candle.close) / 2}
    return {name: plain(value) for name, value in (prices | sizes).items()}


def _kline(candle: Candle, interval: str) -> Json:
    start = candle.start - ZONE_SECONDS
    return _ohlcv(candle) | {
        "interval": interval,
        "startTime": start,
        # In the reference, even a weekly candle ends with its first minute, so only the start is reliable.
        "endTime": start + MINUTE - 1,
        "firstTradeId": (start - LISTED_AT) // MINUTE + 1,
        "lastTradeId": (start + INTERVALS[interval] - LISTED_AT) // MINUTE,
    }
