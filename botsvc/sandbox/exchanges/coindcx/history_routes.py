"""CoinDCX's candles and recent trades, for spot and futures."""

import math
from collections.abc import Mapping
from typing import TypeVar

from aiohttp import web

from botsvc.sandbox.exchanges.coindcx.futures.rules import FUTURES, PAIRS
from botsvc.sandbox.exchanges.coindcx.markets import LISTINGS
from botsvc.sandbox.exchanges.coindcx.rules import broken_rule
from botsvc.sandbox.exchanges.history import DAY, HOUR, MINUTE, MONTH, WEEK, Candle, History
from botsvc.sandbox.exchanges.routes import PublicRoute, Route
from botsvc.sandbox.exchanges.wire import Json, json_reply, whole_number

Choice = TypeVar("Choice")

SPOT_PAIRS = {listing.pair: listing for listing in LISTINGS.values()}
SPOT_INTERVALS = (
    {f"{count}m": count * MINUTE for count in (1, 5, 15, 30)}
    | {f"{count}h": count * HOUR for count in (1, 2, 4, 6, 8)}
    | {"1d": DAY, "3d": 3 * DAY, "1w": WEEK, "1M": MONTH}
)
RESOLUTIONS = {"1": MINUTE, "5": 5 * MINUTE, "60": HOUR, "1D": DAY}
DEFAULT_TRADES, MAX_TRADES = 30, 500
DEFAULT_CANDLES, MAX_CANDLES = 500, 1000


class HistoryRoutes:
    """Handlers for candles and public trades."""

    def __init__(self, spot: History, futures: History) -> None:
        self._spot = spot
        self._futures = futures

    def on_api_host(self) -> list[Route]:
        return [PublicRoute(f"{FUTURES}/data/trades", "perp_public_trades", self.futures_trades)]

    def on_public_host(self) -> list[Route]:
        return [
            PublicRoute("/market_data/trade_history", "public_trades", self.spot_trades),
            PublicRoute("/market_data/candles", "candles", self.spot_candles),
            PublicRoute("/market_data/candlesticks", "perp_candles", self.futures_candles),
        ]

    async def spot_trades(self, request: web.Request) -> web.Response:
        listing, limit = (
            _query_choice(request, "pair", SPOT_PAIRS),
            min(_query_integer(request, "limit", DEFAULT_TRADES), MAX_TRADES),
        )
        rows = [
            {
                "s": listing.symbol,
                "p": each.price,
                "q": each.quantity,
                "T": each.milliseconds,
                "m": each.taker == "sell",
            }
            for each in self._spot.trades(listing, limit if listing.active else 0, listing.step)
        ]
        return json_reply(rows)

    async def spot_candles(self, request: web.Request) -> web.Response:
        """List spot candles, newest first."""
        listing, interval = (
            _query_choice(request, "pair", SPOT_PAIRS),
            _query_choice(request, "interval", SPOT_INTERVALS),
        )
        limit = min(_query_integer(request, "limit", DEFAULT_CANDLES), MAX_CANDLES)
        since = _query_integer(request, "startTime", 0) / 1000
        until = _query_integer(request, "endTime") / 1000 if "endTime" in request.query else math.inf
        return json_reply([_candle(each) for each in self._spot.candles(listing, interval, limit, since, until)[::-1]])

    async def futures_trades(self, request: web.Request) -> web.Response:
        """List recent futures trades, oldest first."""
        market = _query_choice(request, "pair", PAIRS)
        rows = [
            {"price": t.price, "quantity": t.quantity, "timestamp": t.milliseconds, "is_maker": t.taker == "sell"}
            for t in self._futures.trades(market, DEFAULT_TRADES, market.step)[::-1]
        ]
        return json_reply(rows)

    async def futures_candles(self, request: web.Request) -> web.Response:
        """List futures candles, oldest first. The range is in seconds, but the candles' times are in milliseconds."""
        history = _query_choice(request, "pcode", {"f": self._futures})
        market, interval = _query_choice(request, "pair", PAIRS), _query_choice(request, "resolution", RESOLUTIONS)
        candles = history.candles(
            market, interval, MAX_CANDLES, _query_integer(request, "from"), _query_integer(request, "to")
        )
        return json_reply({"s": "ok", "data": [_candle(each) for each in candles]})


def _query_choice(request: web.Request, name: str, choices: Mapping[str, Choice]) -> Choice:
    if request.query.get(name) not in choices:
        raise broken_rule("Invalid Request")
    return choices[request.query[name]]


def _query_integer(request: web.Request, name: str, default: int | None = None) -> int:
    if (value := whole_number(request.query.get(name, default))) is None:
        raise broken_rule("Invalid Request")
    return value


def _candle(candle: Candle) -> Json:
    return {
        "time": candle.start * 1000,
        "open": candle.open,
        "high": candle.high,
        "low": candle.low,
        "close": candle.close,
        "volume": candle.volume,
    }
