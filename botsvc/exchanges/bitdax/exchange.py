"""BitDAX, which has only spot markets and so is its own venue."""

from typing import Any

from botsvc.clock import Clock
from botsvc.config import Settings
from botsvc.domain.markets import DayStats, MarketKind, MarketList, Pair, Quote
from botsvc.exchanges import wire
from botsvc.exchanges.bitdax import parse
from botsvc.exchanges.bitdax.rest import TITLE, Rest
from botsvc.exchanges.bitdax.session import BitdaxSession
from botsvc.exchanges.cache import QUOTE_MAX_AGE, RULES_MAX_AGE, Cached
from botsvc.exchanges.ports import Credentials, Profile, Session, Traits, Venue
from botsvc.exchanges.server_clock import ServerClock
from botsvc.pace import Pace
from botsvc.throttle import Priority


class Bitdax:
    profile = Profile("bitdax", TITLE, "your BitDAX account's API settings", sends_callbacks=True)
    traits = Traits(TITLE, amends_quantity=True, fee_in_coins=True)

    def __init__(self, settings: Settings, clock: Clock, pace: Pace) -> None:
        self._api_url = settings.bitdax_api_url
        self._pace = pace
        self._server_clock = ServerClock(clock, lambda: self.markets(0))
        self._rest = Rest(self._api_url, self._server_clock, pace, None)
        self._markets = Cached(self._fetch_markets, old_will_do=True)
        self._summary = Cached(self._fetch_summary)
        self.venues: dict[MarketKind, Venue] = {MarketKind.SPOT: self}

    async def markets(self, max_age: float = RULES_MAX_AGE) -> MarketList:
        return await self._markets.get(max_age)

    async def quote(self, pair: Pair, max_age: float = QUOTE_MAX_AGE) -> Quote:
        # Not from the book, which rounds both sides down to 0.001.
        row = (await self._summary.get(max_age)).get(pair, {})
        with wire.understanding(TITLE):
            return Quote(wire.positive(row.get("highest_bid")), wire.positive(row.get("lowest_ask")))

    async def day_stats(self, pair: Pair) -> DayStats:
        row = (await self._summary.get(QUOTE_MAX_AGE)).get(pair, {})
        with wire.understanding(TITLE):
            return DayStats(*(wire.positive(row.get(field)) for field in ("last_price", "high_24h", "low_24h")))

    def sessions(self, credentials: Credentials) -> dict[MarketKind, Session]:
        rest = Rest(self._api_url, self._server_clock, self._pace, credentials)
        return {MarketKind.SPOT: BitdaxSession(credentials, rest, self._server_clock)}

    async def close(self) -> None:
        await self._rest.close()

    async def _fetch_markets(self) -> MarketList:
        with wire.understanding(TITLE):
            listed = await self._rest.call("GET", "markets", Priority.LOOKUP)
            return parse.markets(listed, await self._summary.get(QUOTE_MAX_AGE))

    async def _fetch_summary(self) -> dict[Pair, Any]:
        with wire.understanding(TITLE):
            return parse.summary(await self._rest.call("GET", "summary", Priority.LOOKUP))
