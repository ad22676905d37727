"""Cobidex, and the rules and prices of its perpetuals."""

from collections.abc import Collection
from contextlib import suppress
from decimal import Decimal

from botsvc.clock import Clock
from botsvc.config import Settings
from botsvc.domain.amounts import ONE
from botsvc.domain.intents import MarginMode
from botsvc.domain.markets import DayStats, Market, MarketKind, MarketList, Pair, Quote
from botsvc.exchanges import wire
from botsvc.exchanges.cache import QUOTE_MAX_AGE, RULES_MAX_AGE, CachedByKey
from botsvc.exchanges.cobidex import parse
from botsvc.exchanges.cobidex.contracts import Contracts
from botsvc.exchanges.cobidex.rest import TITLE, Rest
from botsvc.exchanges.cobidex.session import FuturesSession
from botsvc.exchanges.errors import ExchangeError
from botsvc.exchanges.ports import Credentials, Profile, Session, Traits, Venue
from botsvc.exchanges.server_clock import ServerClock
from botsvc.pace import Pace
from botsvc.throttle import Priority


class Cobidex:
    profile = Profile("cobidex", TITLE, "your Cobidex account's API management")
    traits = Traits(
        TITLE,
        amends_price=False,
        fee_reserve_percent=Decimal("0.25"),
        margins={"USDT": tuple(MarginMode)},
        # Its market orders have a lower cap than its positions, and still need a price.
        closes_whole_at_market=False,
    )

    def __init__(self, settings: Settings, clock: Clock, pace: Pace) -> None:
        self._url = settings.cobidex_futures_url
        self._pace = pace
        self._server_clock = ServerClock(clock, self._ask_the_time)
        self._rest = Rest(self._url, self._server_clock, pace, None)
        self._contracts = Contracts(self._rest)
        self._quotes = CachedByKey(self._fetch_quote)
        self.venues: dict[MarketKind, Venue] = {MarketKind.PERPETUAL: self}

    async def markets(self, max_age: float = RULES_MAX_AGE) -> MarketList:
        return (await self._contracts.catalogue.get(max_age)).markets

    async def rules(self, pair: Pair) -> Market:
        return (await self._contracts.of(pair)).market

    async def quote(self, pair: Pair, max_age: float = QUOTE_MAX_AGE) -> Quote:
        return await self._quotes.get(pair, max_age)

    async def day_stats(self, pair: Pair) -> DayStats:
        row = await self._rest.get("ticker", Priority.LOOKUP, contractName=(await self._contracts.of(pair)).name)
        with wire.understanding(TITLE):
            return DayStats(*(wire.positive(row.get(field)) for field in ("last", "high", "low")))

    async def marks(self, pairs: Collection[Pair]) -> dict[Pair, Decimal]:
        marks = {}
        for pair in pairs:
            with suppress(ExchangeError), wire.understanding(TITLE):
                row = await self._rest.get("index", Priority.POLL, contractName=(await self._contracts.of(pair)).name)
                if mark := wire.positive(row.get("markPrice") or row.get("tagPrice")):
                    marks[pair] = mark
        return marks

    async def rate(self, currency: str) -> Decimal:
        return ONE

    def sessions(self, credentials: Credentials) -> dict[MarketKind, Session]:
        rest = Rest(self._url, self._server_clock, self._pace, credentials)
        return {MarketKind.PERPETUAL: FuturesSession(rest, self._contracts, self._server_clock)}

    async def close(self) -> None:
        await self._rest.close()

    async def _ask_the_time(self) -> None:
        data = await self._rest.get("time", Priority.LOOKUP)
        with wire.understanding(TITLE):
            self._server_clock.set(wire.moment(data["serverTime"]))

    async def _fetch_quote(self, pair: Pair) -> Quote:
        name = (await self._contracts.of(pair)).name
        with wire.understanding(TITLE):
            return parse.book(await self._rest.get("depth", Priority.LOOKUP, contractName=name, limit=5))
