"""Fetches and caches Cobidex's spot market rules and prices."""

from collections.abc import AsyncGenerator, Collection
from datetime import timedelta
from decimal import Decimal
from typing import Any

from botsvc.common.throttle import Priority
from botsvc.domain.market_data import Candle, OrderBook, PublicTrade
from botsvc.domain.markets import DayStats, MarketList, Pair, Quote
from botsvc.exchanges import wire
from botsvc.exchanges.cache import QUOTE_MAX_AGE, RULES_MAX_AGE, Cached, CachedByKey
from botsvc.exchanges.cobidex import market_data
from botsvc.exchanges.cobidex.rest import TITLE
from botsvc.exchanges.cobidex.spot import parse, stream
from botsvc.exchanges.cobidex.spot.rest import SpotRest, Value
from botsvc.exchanges.errors import Rejected
from botsvc.exchanges.ports import Capabilities, Subscribed
from botsvc.exchanges.server_clock import ServerClock

_MARK_STALE_AFTER = timedelta(seconds=30)


class SpotVenue:
    """Cobidex's public spot data, shared by all users."""

    traits = Capabilities(TITLE, amends_price=False, fee_in_coins=True, buys_by_value=True)
    intervals = tuple(market_data.INTERVALS)

    def __init__(self, rest: SpotRest, stream_url: str, server_clock: ServerClock) -> None:
        self._rest = rest
        self._stream_url = stream_url
        self._server_clock = server_clock
        self._catalogue = Cached(self._fetch_catalogue, old_will_do=True)
        self._tickers = Cached(self._fetch_tickers)
        self._quotes = CachedByKey(self._fetch_quote)

    async def markets(self, max_age: float = RULES_MAX_AGE) -> MarketList:
        return (await self._catalogue.get(max_age)).markets

    async def catalogue(self) -> parse.Catalogue:
        return await self._catalogue.get(RULES_MAX_AGE)

    async def name_of(self, pair: Pair) -> str:
        """Return Cobidex's name for a pair, or raise Rejected if it is not listed."""
        name = (await self.catalogue()).names.get(pair)
        if name is None:
            raise Rejected(f"{TITLE} no longer lists {pair.symbol}.")
        return name

    async def quote(self, pair: Pair, max_age: float = QUOTE_MAX_AGE) -> Quote:
        return await self._quotes.get(pair, max_age)

    async def day_stats(self, pair: Pair) -> DayStats:
        with wire.parsing_reply(TITLE):
            row = await self._market_data(pair, "get_ticker")
            return DayStats(*(wire.positive(row.get(field)) for field in ("last", "high", "low")))

    async def book(self, pair: Pair) -> OrderBook:
        with wire.parsing_reply(TITLE):
            return market_data.book((await self._market_data(pair, "market_dept", type="step0"))["tick"])

    async def recent_trades(self, pair: Pair) -> list[PublicTrade]:
        with wire.parsing_reply(TITLE):
            return parse.public_trades(await self._market_data(pair, "get_trades"))

    async def candles(self, pair: Pair, interval: timedelta, count: int) -> list[Candle]:
        market_data.require_interval(interval)
        with wire.parsing_reply(TITLE):
            rows = wire.rows(await self._market_data(pair, "get_records", period=interval // timedelta(minutes=1)))
            return market_data.latest((market_data.candle(*row[:5]) for row in rows), count)

    async def last_prices(self, max_age: float) -> dict[Pair, Decimal]:
        with wire.parsing_reply(TITLE):
            rows = await self._by_pair(await self._tickers.get(max_age))
            return {pair: last for pair, row in rows.items() if (last := wire.positive(row.get("last")))}

    async def marks(self, pairs: Collection[Pair]) -> dict[Pair, Decimal]:
        with wire.parsing_reply(TITLE):
            data = await self._tickers.get(0)
            ticker_time = wire.moment(data.get("date"))
            if ticker_time and self._server_clock.now() - ticker_time > _MARK_STALE_AFTER:
                return {}
            rows = await self._by_pair(data)
            return {pair: mark for pair in pairs if (mark := _mark(rows.get(pair, {})))}

    def mark_stream(self, wanted: Collection[Pair]) -> AsyncGenerator[Subscribed | dict[Pair, Decimal]]:
        return stream.marks(self._stream_url, wanted, self.catalogue)

    async def _market_data(self, pair: Pair, route: str, **fields: Value) -> Any:
        return await self._rest.get(route, Priority.LOOKUP, symbol=await self.name_of(pair), **fields)

    async def _by_pair(self, tickers: Any) -> dict[Pair, Any]:
        pairs = (await self.catalogue()).pairs
        return {pairs[row["symbol"]]: row for row in wire.rows(tickers["ticker"]) if row.get("symbol") in pairs}

    async def _fetch_catalogue(self) -> parse.Catalogue:
        with wire.parsing_reply(TITLE):
            return parse.catalogue(await self._rest.get("common/symbols", Priority.LOOKUP))

    async def _fetch_tickers(self) -> Any:
        return await self._rest.get("get_allticker", Priority.LOOKUP)

    async def _fetch_quote(self, pair: Pair) -> Quote:
        return (await self.book(pair)).quote


def _mark(ticker: Any) -> Decimal | None:
    bid, ask, last = (wire.positive(ticker.get(field)) for field in ("buy", "sell", "last"))
    return parse.mid_price(bid, ask) or last
