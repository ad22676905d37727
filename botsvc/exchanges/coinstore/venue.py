"""Fetches and caches Coinstore's market rules and prices."""

from collections.abc import AsyncGenerator, Collection
from contextlib import suppress
from datetime import timedelta
from decimal import Decimal
from typing import Any
from urllib.parse import quote as escape

from botsvc.common.throttle import Priority
from botsvc.common.timings import Timings
from botsvc.domain.amounts import duration
from botsvc.domain.intents import TimeInForce
from botsvc.domain.market_data import Candle, OrderBook, PublicTrade
from botsvc.domain.markets import DayStats, MarketList, Pair, Quote
from botsvc.exchanges import wire
from botsvc.exchanges.cache import QUOTE_MAX_AGE, RULES_MAX_AGE, Cached, CachedByKey
from botsvc.exchanges.coinstore import market_data, parse
from botsvc.exchanges.coinstore.marks import stream_marks
from botsvc.exchanges.coinstore.rest import TITLE, Rest
from botsvc.exchanges.errors import Rejected, unsupported
from botsvc.exchanges.ports import Capabilities, Subscribed
from botsvc.exchanges.server_clock import ServerClock

_DAY_MAX_AGE = 5.0
_BOOK_LEVELS = 20
_RECENT_TRADES = 50
_MAX_CANDLES = 2000


class SpotVenue:
    """Coinstore's public data, shared by all users."""

    traits = Capabilities(
        TITLE, amends_price=False, fee_in_coins=True, buys_by_value=True, times_in_force=frozenset(TimeInForce)
    )
    intervals = tuple(market_data.PERIODS)

    def __init__(self, rest: Rest, stream_url: str, server_clock: ServerClock, timings: Timings) -> None:
        self.stream_url = stream_url
        self.catalogue = Cached(self._fetch_catalogue, old_will_do=True)
        self._rest = rest
        self._server_clock = server_clock
        self._timings = timings
        self._tickers = Cached(self._fetch_tickers)
        self._books = CachedByKey(self._fetch_book)

    async def markets(self, max_age: float = RULES_MAX_AGE) -> MarketList:
        return (await self.catalogue.get(max_age)).markets

    async def listing(self, pair: Pair) -> parse.Listing:
        """Return a pair's listing, or raise Rejected if it is not listed."""
        listing = (await self.catalogue.get(RULES_MAX_AGE)).listings.get(pair)
        if listing is None:
            raise Rejected(f"{TITLE} no longer lists {pair.symbol}.")
        return listing

    async def quote(self, pair: Pair, max_age: float = QUOTE_MAX_AGE) -> Quote:
        return (await self._books.get(pair, max_age)).quote

    async def book(self, pair: Pair) -> OrderBook:
        return await self._books.get(pair, QUOTE_MAX_AGE)

    async def day_stats(self, pair: Pair) -> DayStats:
        ticker = (await self._tickers.get(_DAY_MAX_AGE)).get(pair)
        return ticker.day if ticker else DayStats(None, None, None)

    async def last_prices(self, max_age: float) -> dict[Pair, Decimal]:
        return {pair: each.day.last for pair, each in (await self._tickers.get(max_age)).items() if each.day.last}

    async def marks(self, pairs: Collection[Pair]) -> dict[Pair, Decimal]:
        tickers = await self._tickers.get(min(QUOTE_MAX_AGE, self._timings.mark_seconds / 4))
        return {
            pair: mark
            for pair, ticker in tickers.items()
            if pair in pairs and (mark := ticker.quote.middle or ticker.day.last)
        }

    def mark_stream(self, wanted: Collection[Pair]) -> AsyncGenerator[Subscribed | dict[Pair, Decimal]]:
        return stream_marks(self.stream_url, self.catalogue, wanted, self._timings)

    async def recent_trades(self, pair: Pair) -> list[PublicTrade]:
        with wire.parsing_reply(TITLE):
            return market_data.trades(await self._market_data(pair, "trade", size=_RECENT_TRADES), self._server_clock)

    async def candles(self, pair: Pair, interval: timedelta, count: int) -> list[Candle]:
        if interval not in market_data.PERIODS:
            raise unsupported(TITLE, f"get candles of {duration(interval.total_seconds())}")
        size = max(1, min(count, _MAX_CANDLES))
        with wire.parsing_reply(TITLE):
            data = await self._market_data(pair, "kline", period=market_data.PERIODS[interval], size=size)
            return market_data.candles(data)[-size:]

    async def _market_data(self, pair: Pair, topic: str, **query: str | int) -> Any:
        symbol = escape((await self.listing(pair)).symbol, safe="")
        return await self._rest.get(f"v1/market/{topic}/{symbol}", query, Priority.LOOKUP)

    async def _fetch_book(self, pair: Pair) -> OrderBook:
        with wire.parsing_reply(TITLE):
            return market_data.book(await self._market_data(pair, "depth", depth=_BOOK_LEVELS))

    async def _fetch_catalogue(self) -> parse.Catalogue:
        with wire.parsing_reply(TITLE):
            return parse.catalogue(await self._rest.post("v2/public/config/spot/symbols", {}, Priority.LOOKUP))

    async def _fetch_tickers(self) -> dict[Pair, market_data.Ticker]:
        """Fetch the tickers of the active markets. A halted market is left out, since its price is stale."""
        catalogue, tickers = await self.catalogue.get(RULES_MAX_AGE), {}
        with wire.parsing_reply(TITLE):
            for row in wire.rows(await self._rest.get("v1/market/tickers", {}, Priority.LOOKUP)):
                with suppress(*wire.MALFORMED):
                    if (listing := catalogue.named(row["symbol"])) and listing.market.active:
                        tickers[listing.market.pair] = market_data.ticker(row)
        return tickers
