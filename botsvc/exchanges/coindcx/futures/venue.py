"""Fetches and caches CoinDCX's futures market rules and prices."""

from collections.abc import AsyncGenerator, Awaitable, Collection
from contextlib import aclosing, suppress
from datetime import timedelta
from decimal import Decimal
from typing import Any

from botsvc.config import Settings
from botsvc.domain.amounts import ONE
from botsvc.domain.intents import MarginMode
from botsvc.domain.market_data import Candle, OrderBook, PerpetualStatistics, PublicTrade
from botsvc.domain.markets import DayStats, Market, MarketList, Pair, Quote
from botsvc.exchanges import wire
from botsvc.exchanges.cache import QUOTE_MAX_AGE, RULES_MAX_AGE, Cached, CachedByKey
from botsvc.exchanges.coindcx import market_data
from botsvc.exchanges.coindcx.futures import parse
from botsvc.exchanges.coindcx.rest import TITLE, Rest
from botsvc.exchanges.coindcx.spot.venue import SpotVenue
from botsvc.exchanges.coindcx.stream import JOINED, channel_events, event_rows
from botsvc.exchanges.errors import ExchangeError, Rejected
from botsvc.exchanges.ports import Capabilities, Subscribed
from botsvc.exchanges.server_clock import ServerClock

_INSTRUMENT_MAX_AGE = 900.0
_RATE_MAX_AGE = 300.0
_MARK_STALE_AFTER = timedelta(seconds=30)
_RESOLUTIONS = {timedelta(minutes=1): "1", timedelta(minutes=5): "5", timedelta(hours=1): "60", timedelta(days=1): "1D"}


def name_of(pair: Pair) -> str:
    """Return CoinDCX's instrument name for a pair."""
    return f"B-{pair.base}_{pair.quote}"


class FuturesVenue:
    """CoinDCX's public futures data, shared by all users."""

    traits = Capabilities(
        TITLE,
        amends_quantity=True,
        request_window_seconds=10,
        times_in_force=frozenset(parse.TIMES_IN_FORCE),
        stop_limit_orders=True,
        stop_market_orders=True,
        holds_stops=True,
        changes_margin=True,
        margins={"USDT": tuple(MarginMode), "INR": (MarginMode.ISOLATED,)},
        nets_positions=True,
    )
    intervals = tuple(_RESOLUTIONS)

    def __init__(self, rest: Rest, settings: Settings, server_clock: ServerClock, spot: SpotVenue) -> None:
        self._rest = rest
        self._settings = settings
        self._data_url = f"{settings.coindcx_api_url}/exchange/v1/derivatives/futures/data"
        self._prices_url = f"{settings.coindcx_public_url}/market_data/v3"
        self._server_clock = server_clock
        self._spot = spot
        self._markets = Cached(self._fetch_markets, old_will_do=True)
        self._prices = Cached(self._fetch_prices)
        self._rules = CachedByKey(self._fetch_rules, old_will_do=True)
        self._quotes = CachedByKey(self._fetch_quote)
        self._rates = CachedByKey(self._fetch_rate, old_will_do=True)

    async def markets(self, max_age: float = RULES_MAX_AGE) -> MarketList:
        return await self._markets.get(max_age)

    async def rules(self, pair: Pair) -> Market:
        return await self._rules.get(pair, _INSTRUMENT_MAX_AGE)

    async def quote(self, pair: Pair, max_age: float = QUOTE_MAX_AGE) -> Quote:
        return await self._quotes.get(pair, max_age)

    async def day_stats(self, pair: Pair) -> DayStats:
        row = (await self._prices.get(QUOTE_MAX_AGE)).get(name_of(pair), {})
        with wire.parsing_reply(TITLE):
            return DayStats(*(wire.positive(row.get(field)) for field in ("ls", "h", "l")))

    async def book(self, pair: Pair) -> OrderBook:
        with wire.parsing_reply(TITLE):
            return market_data.book(await self._rest.get(f"{self._prices_url}/orderbook/{name_of(pair)}-futures/10"))

    async def recent_trades(self, pair: Pair) -> list[PublicTrade]:
        data = await self._rest.get(f"{self._data_url}/trades", pair=name_of(pair))
        with wire.parsing_reply(TITLE):
            return market_data.trades(data, market_data.FUTURES_TRADE)

    async def candles(self, pair: Pair, interval: timedelta, count: int) -> list[Candle]:
        query = {"pair": name_of(pair), "pcode": "f", "resolution": market_data.interval_name(_RESOLUTIONS, interval)}
        await self._server_clock.learn()
        now = int(self._server_clock.now().timestamp())
        query |= {"from": str(max(0, now - (count + 1) * int(interval.total_seconds()))), "to": str(now + 1)}
        data = await self._rest.get(f"{self._settings.coindcx_public_url}/market_data/candlesticks", **query)
        with wire.parsing_reply(TITLE):
            return [] if data.get("s") == "no_data" else market_data.candles(data["data"], count)

    async def read_statistics(self, pair: Pair, stats_request: Awaitable[Any]) -> PerpetualStatistics:
        """Return a pair's statistics, from `stats_request` and the public prices.

        The statistics route needs a key, so a session supplies the request. If it fails, the prices still give some of
        the figures.
        """
        stats, prices = {}, {}
        failure: ExchangeError = Rejected(f"{TITLE} gives no statistics for {pair.symbol}.")
        with suppress(ExchangeError):
            stats = await stats_request
        try:
            prices = (await self._prices.get(QUOTE_MAX_AGE)).get(name_of(pair), {})
        except ExchangeError as error:
            failure = error
        with wire.parsing_reply(TITLE):
            statistics = parse.statistics(stats or {}, prices if self._is_fresh(prices) else {})
        if statistics == PerpetualStatistics({}, None, None, None):
            raise failure
        return statistics

    async def last_prices(self, max_age: float) -> dict[Pair, Decimal]:
        """Return mark prices in place of last prices, since only marks have a timestamp."""
        return self._fresh_marks(await self._prices.get(max_age))

    async def marks(self, pairs: Collection[Pair]) -> dict[Pair, Decimal]:
        prices = await self._prices.get(0)
        return self._fresh_marks({name: prices[name] for name in map(name_of, pairs) if name in prices})

    async def rate(self, currency: str) -> Decimal:
        return ONE if currency == "USDT" else await self._rates.get(currency, _RATE_MAX_AGE)

    async def mark_stream(self, wanted: Collection[Pair]) -> AsyncGenerator[Subscribed | dict[Pair, Decimal]]:
        url, channel = self._settings.coindcx_futures_stream_url, {"channelName": "currentPrices@futures@rt"}
        async with aclosing(channel_events(url, channel)) as events:
            async for name, argument in events:
                if name == JOINED:
                    yield Subscribed()
                elif name == "currentPrices@futures#update":
                    with wire.parsing_reply(TITLE):
                        marks = self._fresh_marks(event_rows(argument)[0]["prices"])
                    yield marks

    def _fresh_marks(self, prices: dict[str, Any]) -> dict[Pair, Decimal]:
        """Return the fresh marks in a table of prices. An entry may have no mark."""
        marks = {}
        for name, row in prices.items():
            with suppress(*wire.MALFORMED):
                if (mark := wire.positive(row.get("mp"))) and self._is_fresh(row):
                    marks[parse.pair(name)] = mark
        return marks

    def _is_fresh(self, row: Any) -> bool:
        """Return whether a price entry is recent or undated. A halted market keeps its last prices for ever."""
        sent_at = wire.moment(row.get("bmST"))
        return sent_at is None or self._server_clock.now() - sent_at <= _MARK_STALE_AFTER

    async def _fetch_markets(self) -> MarketList:
        """Fetch the names of the active instruments. Their steps are placeholders: `rules` has the real ones."""
        with wire.parsing_reply(TITLE):
            names = set(wire.rows(await self._rest.get(f"{self._data_url}/active_instruments")))
            with suppress(Rejected):
                in_rupees = {"margin_currency_short_name[]": "INR"}
                names |= set(wire.rows(await self._rest.get(f"{self._data_url}/active_instruments", **in_rupees)))
            return MarketList(TITLE, (Market(parse.pair(name), ONE, ONE) for name in sorted(names) if name[:2] == "B-"))

    async def _fetch_rules(self, pair: Pair) -> Market:
        with wire.parsing_reply(TITLE):
            market = parse.market(
                (await self._rest.get(f"{self._data_url}/instrument", pair=name_of(pair)))["instrument"]
            )
        # For a pair that it does not know, CoinDCX answers with another pair's rules.
        if market.pair != pair:
            raise Rejected(f"{TITLE} gives no rules for {pair.symbol}.")
        return market

    async def _fetch_quote(self, pair: Pair) -> Quote:
        return (await self.book(pair)).quote

    async def _fetch_prices(self) -> dict[str, Any]:
        with wire.parsing_reply(TITLE):
            return dict((await self._rest.get(f"{self._prices_url}/current_prices/futures/rt"))["prices"])

    async def _fetch_rate(self, currency: str) -> Decimal:
        """Fetch the spot price of USDT in a margin currency.

        CoinDCX sets the futures rate separately from spot, so this is only an estimate, used until a position states
        its own rate.
        """
        ask = (await self._spot.quote(Pair("USDT", currency))).ask
        if ask is None:
            raise Rejected(f"{TITLE} gives no price for USDT in {currency}.")
        return ask
