"""Fetches and caches Cobidex's futures market rules and prices."""

from collections.abc import Collection
from contextlib import suppress
from datetime import timedelta
from decimal import Decimal

from botsvc.common.throttle import Priority
from botsvc.domain.amounts import ONE
from botsvc.domain.intents import MarginMode
from botsvc.domain.market_data import Candle, OrderBook
from botsvc.domain.markets import DayStats, Market, MarketList, Pair, Quote
from botsvc.exchanges import wire
from botsvc.exchanges.cache import QUOTE_MAX_AGE, RULES_MAX_AGE, CachedByKey
from botsvc.exchanges.cobidex import market_data
from botsvc.exchanges.cobidex.futures import parse
from botsvc.exchanges.cobidex.futures.contracts import Contracts
from botsvc.exchanges.cobidex.futures.rest import FuturesRest
from botsvc.exchanges.cobidex.rest import TITLE
from botsvc.exchanges.errors import ExchangeError
from botsvc.exchanges.ports import Capabilities

_DEPTH = 100
_MAX_CANDLES = 300


class FuturesVenue:
    """Cobidex's public futures data, shared by all users."""

    traits = Capabilities(
        TITLE,
        amends_price=False,
        fee_reserve_percent=Decimal("0.25"),
        times_in_force=frozenset(parse.TIMES_IN_FORCE),
        margins={"USDT": tuple(MarginMode)},
        # Cobidex caps market orders at a smaller size than positions, and they still need a price.
        closes_whole_at_market=False,
    )
    intervals = tuple(market_data.INTERVALS)

    def __init__(self, rest: FuturesRest) -> None:
        self._rest = rest
        self.contracts = Contracts(rest)
        self._quotes = CachedByKey(self._fetch_quote)

    async def markets(self, max_age: float = RULES_MAX_AGE) -> MarketList:
        return (await self.contracts.catalogue.get(max_age)).markets

    async def rules(self, pair: Pair) -> Market:
        return (await self.contracts.of(pair)).market

    async def quote(self, pair: Pair, max_age: float = QUOTE_MAX_AGE) -> Quote:
        return await self._quotes.get(pair, max_age)

    async def day_stats(self, pair: Pair) -> DayStats:
        row = await self._rest.get("ticker", Priority.LOOKUP, contractName=(await self.contracts.of(pair)).name)
        with wire.parsing_reply(TITLE):
            return DayStats(*(wire.positive(row.get(field)) for field in ("last", "high", "low")))

    async def marks(self, pairs: Collection[Pair]) -> dict[Pair, Decimal]:
        marks = {}
        for pair in pairs:
            with suppress(ExchangeError), wire.parsing_reply(TITLE):
                row = await self._rest.get("index", Priority.POLL, contractName=(await self.contracts.of(pair)).name)
                if mark := wire.positive(row.get("markPrice") or row.get("tagPrice")):
                    marks[pair] = mark
        return marks

    async def rate(self, currency: str) -> Decimal:
        return ONE

    async def book(self, pair: Pair) -> OrderBook:
        contract = await self.contracts.of(pair)
        data = await self._rest.get("depth", Priority.LOOKUP, contractName=contract.name, limit=_DEPTH)
        with wire.parsing_reply(TITLE):
            return parse.book(data, contract)

    async def candles(self, pair: Pair, interval: timedelta, count: int) -> list[Candle]:
        market_data.require_interval(interval)
        name, limit = (await self.contracts.of(pair)).name, min(count, _MAX_CANDLES)
        data = await self._rest.get(
            "klines", Priority.LOOKUP, contractName=name, interval=market_data.INTERVALS[interval], limit=limit
        )
        with wire.parsing_reply(TITLE):
            rows = ([row[field] for field in ("idx", "open", "high", "low", "close")] for row in wire.rows(data))
            return market_data.latest((market_data.candle(*row) for row in rows), count)

    async def _fetch_quote(self, pair: Pair) -> Quote:
        return (await self.book(pair)).quote
