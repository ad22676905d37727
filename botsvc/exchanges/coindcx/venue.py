"""CoinDCX as a Venue."""

from decimal import Decimal

from botsvc.clock import Clock
from botsvc.config import Settings
from botsvc.domain.markets import DayStats, MarketList, Pair, Quote
from botsvc.exchanges.cache import QUOTE_MAX_AGE, RULES_MAX_AGE
from botsvc.exchanges.coindcx.public import Public
from botsvc.exchanges.coindcx.rest import TITLE, Rest
from botsvc.exchanges.coindcx.session import CoinDcxSession
from botsvc.exchanges.ports import Credentials, Traits
from botsvc.exchanges.server_clock import ServerClock
from botsvc.pace import Pace


class CoinDcxVenue:
    traits = Traits(
        name="coindcx",
        title=TITLE,
        where_to_get_a_key="your CoinDCX profile, under API dashboard",
        amends_quantity=False,
        sends_callbacks=False,
        # The reference shows a fee of 0.5% on INR markets; the rest is room for tax on it.
        fee_reserve_percent=Decimal("0.6"),
    )

    def __init__(self, settings: Settings, clock: Clock, pace: Pace) -> None:
        self._settings = settings
        self._pace = pace
        self._server_clock = ServerClock(clock, lambda: self.markets(0))
        self._rest = self._new_rest()
        self._public = Public(self._rest, settings.coindcx_api_url, settings.coindcx_public_url, self._server_clock)

    async def markets(self, max_age: float = RULES_MAX_AGE) -> MarketList:
        return (await self._public.catalogue.get(max_age)).markets

    async def quote(self, pair: Pair, max_age: float = QUOTE_MAX_AGE) -> Quote:
        return await self._public.quote(pair, max_age)

    async def day_stats(self, pair: Pair) -> DayStats:
        return await self._public.day_stats(pair)

    def session(self, credentials: Credentials) -> CoinDcxSession:
        stream_url = self._settings.coindcx_spot_stream_url
        return CoinDcxSession(credentials, self._new_rest(), self._public, self._server_clock, stream_url)

    async def close(self) -> None:
        await self._rest.close()

    def _new_rest(self) -> Rest:
        return Rest(self._settings.coindcx_api_url, self._server_clock, self._pace)
