"""Fetches and caches CoinDCX's spot market rules and prices."""

import time
from collections.abc import AsyncGenerator, Collection
from contextlib import aclosing, suppress
from datetime import timedelta
from decimal import Decimal
from typing import Any

from botsvc.config import Settings
from botsvc.domain.market_data import Candle, OrderBook, PublicTrade
from botsvc.domain.markets import DayStats, MarketList, Pair, Quote
from botsvc.exchanges import wire
from botsvc.exchanges.cache import NEW_MARKET_MAX_AGE, QUOTE_MAX_AGE, RULES_MAX_AGE, Cached, CachedByKey
from botsvc.exchanges.coindcx import market_data
from botsvc.exchanges.coindcx.rest import TITLE, Rest
from botsvc.exchanges.coindcx.spot import parse
from botsvc.exchanges.coindcx.spot.marks import SpotMarks
from botsvc.exchanges.coindcx.stream import JOINED, channel_events, event_rows
from botsvc.exchanges.errors import ExchangeError, Rejected
from botsvc.exchanges.ports import Capabilities, Subscribed
from botsvc.exchanges.server_clock import ServerClock

_TICKER_MAX_AGE = 5.0
_TICKER_STALE_AFTER = timedelta(seconds=30)
_OWN_ECODE = "I"
_MAX_CANDLES = 1000
_INTERVALS = (
    {timedelta(minutes=count): f"{count}m" for count in (1, 5, 15, 30)}
    | {timedelta(hours=count): f"{count}h" for count in (1, 2, 4, 6, 8)}
    | {timedelta(days=1): "1d", timedelta(days=3): "3d", timedelta(weeks=1): "1w"}
)


class SpotVenue:
    """CoinDCX's public spot data, shared by all users."""

    # The API reference shows a fee of 0.5% on INR markets. The other 0.1% allows for tax on the fee.
    traits = Capabilities(TITLE, fee_reserve_percent=Decimal("0.6"), refuses_repeated_client_id=True)
    intervals = tuple(_INTERVALS)

    def __init__(self, rest: Rest, settings: Settings, server_clock: ServerClock) -> None:
        self._rest = rest
        self._api_url = settings.coindcx_api_url
        self._data_url = f"{settings.coindcx_public_url}/market_data"
        self._stream_url = settings.coindcx_spot_stream_url
        self._server_clock = server_clock
        self.catalogue = Cached(self._fetch_catalogue, old_will_do=True)
        self._tickers = Cached(self._fetch_tickers)
        self._quotes = CachedByKey(self._fetch_quote)
        self._marks = SpotMarks(lambda: self._tickers.get(0), self._best_prices, server_clock)
        # Markets on CoinDCX's own order book, not relayed from another exchange. Empty until the rules are fetched.
        self.own_markets: frozenset[Pair] = frozenset()

    async def markets(self, max_age: float = RULES_MAX_AGE) -> MarketList:
        return (await self.catalogue.get(max_age)).markets

    async def listing(self, pair: Pair) -> parse.Listing:
        """Return a pair's listing, or raise Rejected if it is not listed."""
        listing = (await self.catalogue.get(RULES_MAX_AGE)).listings.get(pair)
        if listing is None:
            raise Rejected(f"{TITLE} no longer lists {pair.symbol}.")
        return listing

    async def pair_named(self, name: str) -> Pair:
        """Return the pair for one of CoinDCX's market names, refreshing the market list if the name is unknown."""
        for max_age in (RULES_MAX_AGE, NEW_MARKET_MAX_AGE):
            if pair := (await self.catalogue.get(max_age)).pairs.get(name):
                return pair
        # A fill in an unlisted market must still be reported, so use the exchange's own name for the market.
        return Pair(name.upper(), "")

    async def quote(self, pair: Pair, max_age: float = QUOTE_MAX_AGE) -> Quote:
        return await self._quotes.get(pair, max_age)

    async def day_stats(self, pair: Pair) -> DayStats:
        row = await self._ticker(pair)
        with wire.parsing_reply(TITLE):
            return DayStats(*(wire.positive(row.get(field)) for field in ("last_price", "high", "low")))

    async def last_prices(self, max_age: float) -> dict[Pair, Decimal]:
        listings, rows = (await self.catalogue.get(RULES_MAX_AGE)).listings, await self._tickers.get(max_age)
        prices = {}
        for pair, listing in listings.items():
            with suppress(*wire.MALFORMED):
                if listing.market.active and (price := wire.positive(rows[listing.name]["last_price"])):
                    prices[pair] = price
        return prices

    async def book(self, pair: Pair) -> OrderBook:
        with wire.parsing_reply(TITLE):
            return market_data.book(await self._market_data("orderbook", pair))

    async def recent_trades(self, pair: Pair) -> list[PublicTrade]:
        with wire.parsing_reply(TITLE):
            return market_data.trades(await self._market_data("trade_history", pair), market_data.SPOT_TRADE)

    async def candles(self, pair: Pair, interval: timedelta, count: int) -> list[Candle]:
        name, limit = market_data.interval_name(_INTERVALS, interval), str(min(count, _MAX_CANDLES))
        with wire.parsing_reply(TITLE):
            return market_data.candles(await self._market_data("candles", pair, interval=name, limit=limit), count)

    async def marks(self, pairs: Collection[Pair]) -> dict[Pair, Decimal]:
        names = await self._names(pairs)
        return await self._marks.poll(names) if names else {}

    async def mark_stream(self, wanted: Collection[Pair]) -> AsyncGenerator[Subscribed | dict[Pair, Decimal]]:
        """Stream last traded prices as marks.

        An event holds only the markets whose price has moved. Polling keeps the others fresh.
        """
        async with aclosing(channel_events(self._stream_url, {"channelName": "currentPrices@spot@1s"})) as events:
            async for name, argument in events:
                if name == JOINED:
                    yield Subscribed()
                elif name == "currentPrices@spot#update":
                    names = await self._names(wanted)
                    with wire.parsing_reply(TITLE):
                        marks = self._marks.apply_event(event_rows(argument)[0], names)
                    if marks is not None:
                        yield marks

    async def _names(self, pairs: Collection[Pair]) -> dict[Pair, str]:
        listings = (await self.catalogue.get(RULES_MAX_AGE)).listings
        return {pair: listings[pair].name for pair in pairs if pair in listings}

    async def _market_data(self, route: str, pair: Pair, /, **query: str) -> Any:
        return await self._rest.get(f"{self._data_url}/{route}", pair=(await self.listing(pair)).book_name, **query)

    async def _best_prices(self, pair: Pair) -> Quote:
        return (await self.book(pair)).quote

    async def _ticker(self, pair: Pair) -> dict[str, Any]:
        return (await self._tickers.get(_TICKER_MAX_AGE)).get((await self.listing(pair)).name, {})

    async def _fetch_quote(self, pair: Pair) -> Quote:
        """Fetch the best bid and ask from the order book, or from a recent ticker if that fails.

        The book comes first because CoinDCX caches the ticker.
        """
        await self.listing(pair)
        requested_at = time.monotonic()
        try:
            quote = await self._best_prices(pair)
        except ExchangeError:
            row = await self._ticker(pair)
            with wire.parsing_reply(TITLE):
                ticker_time = wire.moment(row.get("timestamp"))
                if ticker_time is None or self._server_clock.now() - ticker_time > _TICKER_STALE_AFTER:
                    raise
                return Quote(wire.positive(row.get("bid")), wire.positive(row.get("ask")))
        # A new stop is set from this price, so an older ticker must not be able to trigger it.
        self._marks.apply_quote(pair, quote, requested_at)
        return quote

    async def _fetch_catalogue(self) -> parse.Catalogue:
        with wire.parsing_reply(TITLE):
            catalogue = parse.catalogue(await self._rest.get(f"{self._api_url}/exchange/v1/markets_details"))
            self.own_markets = frozenset(pair for pair, each in catalogue.listings.items() if each.ecode == _OWN_ECODE)
        return catalogue

    async def _fetch_tickers(self) -> dict[str, dict[str, Any]]:
        with wire.parsing_reply(TITLE):
            return {
                row.get("market"): row for row in wire.rows(await self._rest.get(f"{self._api_url}/exchange/ticker"))
            }
