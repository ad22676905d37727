"""The BitDAX adapter's entry point and public market data."""

from collections.abc import Collection
from decimal import Decimal
from functools import partial
from typing import Any

from botsvc.common.clock import Clock
from botsvc.common.throttle import Priority
from botsvc.common.timings import Timings
from botsvc.config import Settings
from botsvc.domain.market_data import OrderBook, PublicTrade
from botsvc.domain.markets import DayStats, MarketKind, MarketList, Pair, Quote
from botsvc.exchanges import wire
from botsvc.exchanges.bitdax import market_data, parse
from botsvc.exchanges.bitdax.rest import TITLE, NoSuchRoute, Rest, RouteFallback
from botsvc.exchanges.bitdax.session import BitdaxSession
from botsvc.exchanges.cache import QUOTE_MAX_AGE, RULES_MAX_AGE, Cached
from botsvc.exchanges.errors import Rejected
from botsvc.exchanges.ports import Capabilities, Credentials, KeyGuide, Profile, Session, Venue
from botsvc.exchanges.server_clock import ServerClock

# The only market for which BitDAX publishes a reference price.
_REFERENCE_PAIR = Pair("BTC", "USDT")


class Bitdax:
    """The BitDAX exchange, which has only spot markets and so is also its own `Venue`."""

    profile = Profile(
        "bitdax",
        TITLE,
        "your BitDAX account's API settings",
        sends_callbacks=True,
        key_guide=KeyGuide(
            rights="BitDAX documents no rights to choose. If it offers any, give it no withdrawal right.",
            binding="BitDAX documents no way to bind a key to an IP address. If it offers one, use this server's.",
            last_steps=("Use this key in no other program, or BitDAX will refuse some of my requests.",),
        ),
    )
    traits = Capabilities(TITLE, amends_quantity=True, fee_in_coins=True)

    def __init__(self, settings: Settings, clock: Clock, timings: Timings) -> None:
        self._api_url = settings.bitdax_api_url
        self._timings = timings
        self.server_clock = ServerClock(clock, lambda: self.markets(0))
        self._rest = Rest(self._api_url, self.server_clock, timings, None)
        self._markets = Cached(self._fetch_markets, old_will_do=True)
        self._summary = Cached(self._fetch_summary)
        self._reference_price = Cached(self._fetch_reference_price)
        self._route_fallbacks = {"orderbook": RouteFallback(), "trades": RouteFallback()}
        self.venues: dict[MarketKind, Venue] = {MarketKind.SPOT: self}

    async def markets(self, max_age: float = RULES_MAX_AGE) -> MarketList:
        return await self._markets.get(max_age)

    async def quote(self, pair: Pair, max_age: float = QUOTE_MAX_AGE) -> Quote:
        # Read from the summary, because the order book rounds both sides down to 0.001.
        row = (await self._summary.get(max_age)).get(pair, {})
        with wire.parsing_reply(TITLE):
            return market_data.quote(row)

    async def day_stats(self, pair: Pair) -> DayStats:
        row = (await self._summary.get(QUOTE_MAX_AGE)).get(pair, {})
        with wire.parsing_reply(TITLE):
            return DayStats(*(wire.positive(row.get(field)) for field in ("last_price", "high_24h", "low_24h")))

    async def last_prices(self, max_age: float) -> dict[Pair, Decimal]:
        rows = await self._summary.get(max_age)
        with wire.parsing_reply(TITLE):
            return {pair: last for pair, row in rows.items() if (last := wire.positive(row.get("last_price")))}

    async def marks(self, pairs: Collection[Pair]) -> dict[Pair, Decimal]:
        rows = await self._summary.get(0)
        with wire.parsing_reply(TITLE):
            return {pair: mark for pair in pairs if (mark := market_data.mark(rows.get(pair, {})))}

    async def book(self, pair: Pair) -> OrderBook:
        data = await self._get_for_pair(pair, "orderbook")
        with wire.parsing_reply(TITLE):
            return market_data.book(data, await self.quote(pair, 0))

    async def recent_trades(self, pair: Pair) -> list[PublicTrade]:
        with wire.parsing_reply(TITLE):
            return market_data.trades(await self._get_for_pair(pair, "trades"), self.server_clock)

    async def reference_price(self, pair: Pair) -> Decimal | None:
        if pair != _REFERENCE_PAIR:
            return None
        with wire.parsing_reply(TITLE):
            return wire.positive((await self._reference_price.get(QUOTE_MAX_AGE))["price"])

    def sessions(self, credentials: Credentials) -> dict[MarketKind, Session]:
        rest = Rest(self._api_url, self.server_clock, self._timings, credentials)
        return {MarketKind.SPOT: BitdaxSession(credentials, rest, self.server_clock)}

    async def close(self) -> None:
        await self._rest.close()

    async def _get_for_pair(self, pair: Pair, route: str) -> Any:
        """Fetch a public route for one pair, naming the pair in the query or in the path, whichever works."""
        name, get = (
            parse.pair_name(pair),
            partial(self._rest.call, "GET", priority=Priority.LOOKUP, has_other_form=True),
        )
        try:
            return await self._route_fallbacks[route].call(
                lambda: get(f"{route}/", query={"pair": name}), lambda: get(f"{route}/{name}")
            )
        except NoSuchRoute:
            raise Rejected(f"{TITLE} shows no {route} for {pair.symbol}.") from None

    async def _fetch_reference_price(self) -> Any:
        # The API reference lists no parameter, but without one the server answers for a different pair.
        return await self._rest.call(
            "GET", "otcprice", Priority.LOOKUP, query={"pair": parse.pair_name(_REFERENCE_PAIR)}
        )

    async def _fetch_markets(self) -> MarketList:
        with wire.parsing_reply(TITLE):
            listed = await self._rest.call("GET", "markets", Priority.LOOKUP)
            return parse.markets(listed, await self._summary.get(QUOTE_MAX_AGE))

    async def _fetch_summary(self) -> dict[Pair, Any]:
        with wire.parsing_reply(TITLE):
            return parse.summary(await self._rest.call("GET", "summary", Priority.LOOKUP))
