"""Cobidex's public spot data."""

import time
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal

from aiohttp import web

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.cobidex.spot.fields import Fields
from botsvc.sandbox.exchanges.cobidex.spot.gateway import PREFIX
from botsvc.sandbox.exchanges.cobidex.spot.markets import MARKETS, SpotMarket
from botsvc.sandbox.exchanges.cobidex.spot.replies import success
from botsvc.sandbox.exchanges.history import DAY, HOUR, MINUTE, MONTH, WEEK, History
from botsvc.sandbox.exchanges.model import Side
from botsvc.sandbox.exchanges.prices import Prices, to_step
from botsvc.sandbox.exchanges.routes import PublicRoute, Route, SignedCall, SignedRoute
from botsvc.sandbox.exchanges.wire import Json

INTERVALS = (MINUTE, 5 * MINUTE, 15 * MINUTE, 30 * MINUTE, HOUR, DAY, WEEK, MONTH)
PERIODS = {str(interval // MINUTE): interval for interval in INTERVALS}
# How many ticks each kind of depth merges into one level.
DEPTH_TICKS = {"step0": 1, "step1": 10, "step2": 100}
CANDLES = 300
RECENT_TRADES = 100
DAILY_VOLUME = 250_000
# In the list of all tickers, this market has only a last price.
QUIET_MARKET = "lunausdt"


def daily_stats(market: SpotMarket, last: Decimal) -> Json:
    opening = market.opening_price
    return {
        "high": max(last, opening),
        "low": min(last, opening),
        "rose": round(last / opening - 1, 8),
        "vol": DAILY_VOLUME,
    }


class SpotMarketRoutes:
    """Handlers for spot markets, tickers, order books, trades and candles."""

    def __init__(self, prices: Prices, clock: Clock) -> None:
        self._prices = prices
        self._clock = clock
        self._history = History(prices, clock)

    def routes(self) -> list[Route]:
        return [
            PublicRoute(f"{PREFIX}/common/symbols", "markets", self.symbols),
            PublicRoute(f"{PREFIX}/get_allticker", "ticker", self.tickers),
            PublicRoute(f"{PREFIX}/get_ticker", "ticker", self.ticker),
            SignedRoute("GET", f"{PREFIX}/market", "ticker", self.last_prices),
            PublicRoute(f"{PREFIX}/market_dept", "book", self.depth),
            PublicRoute(f"{PREFIX}/get_trades", "public_trades", self.trades),
            PublicRoute(f"{PREFIX}/get_records", "candles", self.candles),
        ]

    async def symbols(self, request: web.Request) -> web.Response:
        return success([_listing(market) for market in MARKETS.values()])

    async def tickers(self, request: web.Request) -> web.Response:
        rows = [
            {"symbol": name} | ({"last": self._last(market)} if name == QUIET_MARKET else self._ticker(market))
            for name, market in MARKETS.items()
        ]
        return success({"date": self._clock.milliseconds(time.time()), "ticker": rows})

    async def ticker(self, request: web.Request) -> web.Response:
        return success(self._ticker(Fields(request.query).market()) | {"time": self._clock.milliseconds(time.time())})

    async def last_prices(self, call: SignedCall) -> web.Response:
        return success({name: self._last(market) for name, market in MARKETS.items()})

    async def depth(self, request: web.Request) -> web.Response:
        fields = Fields(request.query)
        market = fields.market()
        step = market.price_step * DEPTH_TICKS[fields.choice("type", *DEPTH_TICKS)]
        return success(
            {"tick": {"asks": self._levels(market, "sell", step), "bids": self._levels(market, "buy", step)}}
        )

    async def trades(self, request: web.Request) -> web.Response:
        market = Fields(request.query).market()
        trades = self._history.trades(market, RECENT_TRADES, market.step)
        # The reference shows no timestamp on these trades.
        return success([{"id": t.id, "type": t.taker, "price": t.price, "amount": t.quantity} for t in trades])

    async def candles(self, request: web.Request) -> web.Response:
        fields = Fields(request.query)
        candles = self._history.candles(fields.market(), PERIODS[fields.choice("period", *PERIODS)], CANDLES)
        return success([[each.start, each.open, each.high, each.low, each.close, each.volume] for each in candles])

    def _last(self, market: SpotMarket) -> Decimal:
        return self._prices.last(market.symbol)

    def _ticker(self, market: SpotMarket) -> Json:
        last, bid, ask = self._last(market), self._prices.bid(market.symbol), self._prices.ask(market.symbol)
        return daily_stats(market, last) | {"last": last, "buy": f"{bid:.8f}", "sell": f"{ask:.8f}"}

    def _levels(self, market: SpotMarket, side: Side, step: Decimal) -> list[tuple[Decimal, Decimal]]:
        sizes: dict[Decimal, Decimal] = {}
        for price, size in self._prices.levels(market.symbol, side):
            merged = to_step(price, step, ROUND_FLOOR if side == "buy" else ROUND_CEILING)
            sizes[merged] = sizes.get(merged, 0) + size
        return list(sizes.items())


def _listing(market: SpotMarket) -> Json:
    return {
        "symbol": market.name,
        "base_coin": market.coin.lower(),
        "count_coin": market.quote.lower(),
        "price_precision": -market.price_step.adjusted(),
        "amount_precision": -market.step.adjusted(),
    }
