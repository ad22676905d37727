"""CoinDCX's spot rules and prices, cached."""

from datetime import timedelta
from decimal import Decimal
from typing import Any

from botsvc.domain.markets import DayStats, MarketList, Pair, Quote
from botsvc.exchanges import wire
from botsvc.exchanges.cache import NEW_MARKET_MAX_AGE, QUOTE_MAX_AGE, RULES_MAX_AGE, Cached, CachedByKey
from botsvc.exchanges.coindcx.rest import TITLE, Rest
from botsvc.exchanges.coindcx.spot import parse
from botsvc.exchanges.errors import ExchangeError, Rejected
from botsvc.exchanges.ports import Traits
from botsvc.exchanges.server_clock import ServerClock

_TICKER_MAX_AGE = 5.0
_TICKER_TOO_OLD = timedelta(seconds=30)


class SpotVenue:
    # The reference shows a fee of 0.5% on INR markets; the rest is room for tax on it.
    traits = Traits(TITLE, fee_reserve_percent=Decimal("0.6"))

    def __init__(self, rest: Rest, api_url: str, public_url: str, server_clock: ServerClock) -> None:
        self._rest = rest
        self._api_url = api_url
        self._public_url = public_url
        self._server_clock = server_clock
        self.catalogue = Cached(self._fetch_catalogue, old_will_do=True)
        self._tickers = Cached(self._fetch_tickers)
        self._quotes = CachedByKey(self._fetch_quote)

    async def markets(self, max_age: float = RULES_MAX_AGE) -> MarketList:
        return (await self.catalogue.get(max_age)).markets

    async def listing(self, pair: Pair) -> parse.Listing:
        listing = (await self.catalogue.get(RULES_MAX_AGE)).listings.get(pair)
        if listing is None:
            raise Rejected(f"{TITLE} no longer lists {pair.symbol}.")
        return listing

    async def pair_named(self, name: str) -> Pair:
        for max_age in (RULES_MAX_AGE, NEW_MARKET_MAX_AGE):
            if pair := (await self.catalogue.get(max_age)).pairs.get(name):
                return pair
        # A fill in a market that is not listed is still told, under the exchange's own name for it.
        return Pair(name.upper(), "")

    async def quote(self, pair: Pair, max_age: float = QUOTE_MAX_AGE) -> Quote:
        return await self._quotes.get(pair, max_age)

    async def day_stats(self, pair: Pair) -> DayStats:
        row = await self._ticker(pair)
        with wire.understanding(TITLE):
            return DayStats(*(wire.positive(row.get(field)) for field in ("last_price", "high", "low")))

    async def _ticker(self, pair: Pair) -> dict[str, Any]:
        return (await self._tickers.get(_TICKER_MAX_AGE)).get((await self.listing(pair)).name, {})

    async def _fetch_quote(self, pair: Pair) -> Quote:
        """From the book, because the ticker is cached at the exchange. A recent ticker stands in for it."""
        book_name = (await self.listing(pair)).book_name
        try:
            with wire.understanding(TITLE):
                return parse.book(await self._rest.get(f"{self._public_url}/market_data/orderbook", pair=book_name))
        except ExchangeError:
            row = await self._ticker(pair)
            with wire.understanding(TITLE):
                made_at = wire.moment(row.get("timestamp"))
                if made_at is None or self._server_clock.now() - made_at > _TICKER_TOO_OLD:
                    raise
                return Quote(wire.positive(row.get("bid")), wire.positive(row.get("ask")))

    async def _fetch_catalogue(self) -> parse.Catalogue:
        with wire.understanding(TITLE):
            return parse.catalogue(await self._rest.get(f"{self._api_url}/exchange/v1/markets_details"))

    async def _fetch_tickers(self) -> dict[str, dict[str, Any]]:
        with wire.understanding(TITLE):
            return {
                row.get("market"): row for row in wire.rows(await self._rest.get(f"{self._api_url}/exchange/ticker"))
            }
