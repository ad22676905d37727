"""Cobidex's public futures data."""

import time
from decimal import Decimal

from aiohttp import web

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.cobidex.contracts import CONTRACTS, MAX_OPEN_ORDERS, MAX_ORDER_VALUE, Contract
from botsvc.sandbox.exchanges.cobidex.gateway import PREFIX
from botsvc.sandbox.exchanges.cobidex.rules import Fields
from botsvc.sandbox.exchanges.history import DAY, HOUR, MINUTE, MONTH, WEEK, History
from botsvc.sandbox.exchanges.model import Side, Style
from botsvc.sandbox.exchanges.perps.engine import PerpEngine
from botsvc.sandbox.exchanges.perps.markets import PerpMarket
from botsvc.sandbox.exchanges.routes import PublicRoute, Route
from botsvc.sandbox.exchanges.wire import Json, json_reply, plain

MAX_DEPTH = 100
DEFAULT_CANDLES, MAX_CANDLES = 100, 300
INTERVALS = {f"{count}min": count * MINUTE for count in (1, 5, 15, 30)} | {
    "1h": HOUR,
    "1day": DAY,
    "1week": WEEK,
    "1month": MONTH,
}
# The index price differs from the mark price, to catch a client that reads the wrong one.
INDEX_OVER_MARK = Decimal("1.0005")


class MarketRoutes:
    """Handlers for the server time, contracts, order books, prices and candles."""

    def __init__(self, style: Style, engine: PerpEngine, clock: Clock) -> None:
        self._style: Style = style
        self._engine = engine
        self._prices = engine.book.prices
        self._clock = clock
        self._history = History(self._prices, clock)

    def routes(self) -> list[Route]:
        return [
            PublicRoute(f"{PREFIX}/ping", "time", self.ping),
            PublicRoute(f"{PREFIX}/time", "time", self.server_time),
            PublicRoute(f"{PREFIX}/contracts", "perp_markets", self.contracts),
            PublicRoute(f"{PREFIX}/depth", "perp_book", self.depth),
            PublicRoute(f"{PREFIX}/ticker", "ticker", self.ticker),
            PublicRoute(f"{PREFIX}/index", "marks", self.index),
            PublicRoute(f"{PREFIX}/klines", "perp_candles", self.candles),
        ]

    async def ping(self, request: web.Request) -> web.Response:
        return json_reply({})

    async def server_time(self, request: web.Request) -> web.Response:
        return json_reply({"serverTime": self._now(), "timezone": "GMT+08:00"})

    async def contracts(self, request: web.Request) -> web.Response:
        return json_reply(
            [_details(contract, self._prices.current_rules(contract.market)) for contract in CONTRACTS.values()]
        )

    async def depth(self, request: web.Request) -> web.Response:
        fields = Fields(self._style, request)
        contract, limit = fields.contract(), fields.integer("limit", MAX_DEPTH)
        bids, asks = self._levels(contract, "buy"), self._levels(contract, "sell")
        return json_reply({"time": self._now(), "bids": bids[:limit], "asks": asks[:limit]})

    async def ticker(self, request: web.Request) -> web.Response:
        market = Fields(self._style, request).contract().market
        last = self._prices.conditions[market.symbol].stray_price or self._prices.mids[market.symbol]
        opening = market.opening_price
        return json_reply(
            {
                "last": plain(last),
                "high": plain(max(last, opening)),
                "low": plain(min(last, opening)),
                "rose": plain(round(last / opening - 1, 4)),
                "vol": "250000",
                "time": self._now(),
            }
        )

    async def index(self, request: web.Request) -> web.Response:
        contract = Fields(self._style, request).contract()
        mark = self._prices.mids[contract.market.symbol]
        return json_reply(
            {
                "contractName": contract.name,
                "tagPrice" if self._style == "notes" else "markPrice": mark,
                "indexPrice": mark * INDEX_OVER_MARK,
                "lastFundingRate": self._engine.funding_rates[contract.market.symbol],
                "time": self._now(),
            }
        )

    async def candles(self, request: web.Request) -> web.Response:
        """List candles, newest first."""
        fields = Fields(self._style, request)
        contract, interval = fields.contract(), INTERVALS[fields.choice("interval", *INTERVALS)]
        limit = min(fields.integer("limit", DEFAULT_CANDLES), MAX_CANDLES)
        rows = [
            {
                # Seconds in the reference's sample, and milliseconds in its field table.
                "idx": candle.start * 1000 if self._style == "notes" else candle.start,
                "open": plain(candle.open),
                "high": plain(candle.high),
                "low": plain(candle.low),
                "close": plain(candle.close),
                "vol": str(round(contract.volume(candle.volume))),
            }
            for candle in self._history.candles(contract.market, interval, limit)[::-1]
        ]
        return json_reply(rows)

    def _levels(self, contract: Contract, side: Side) -> list[list[str]]:
        levels = [] if contract.suspended else self._prices.levels(contract.market.symbol, side)
        return [[f"{price:.8f}", f"{contract.volume(size):.8f}"] for price, size in levels]

    def _now(self) -> int:
        return self._clock.milliseconds(time.time())


def _details(contract: Contract, market: PerpMarket) -> Json:
    return {
        "symbol": contract.name,
        "type": contract.type,
        "status": int(market.active and not contract.suspended),
        "side": int(not contract.inverse),
        "multiplier": contract.multiplier,
        "multiplierCoin": "USD" if contract.inverse else market.coin,
        "pricePrecision": -market.price_step.adjusted(),
        "minOrderVolume": 1,
        "minOrderMoney": market.min_notional,
        "maxLimitVolume": max(1, int(contract.volume(market.max_quantity))),
        "maxMarketVolume": max(1, int(contract.volume(market.max_quantity_market))),
        "maxLimitMoney": MAX_ORDER_VALUE,
        "maxMarketMoney": MAX_ORDER_VALUE,
        "maxValidOrder": MAX_OPEN_ORDERS,
    }
