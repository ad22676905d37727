"""BitDAX's public market data."""

import time
from decimal import ROUND_FLOOR, Decimal

from aiohttp import web

from botsvc.sandbox.exchanges.bitdax.gateway import PREFIX
from botsvc.sandbox.exchanges.bitdax.markets import ASSET_NAMES, PAIRS
from botsvc.sandbox.exchanges.bitdax.rules import Fields
from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.history import History, PublicTrade
from botsvc.sandbox.exchanges.matching import MatchingEngine
from botsvc.sandbox.exchanges.model import Side, SimMarket, Style
from botsvc.sandbox.exchanges.prices import to_step
from botsvc.sandbox.exchanges.routes import PublicRoute, Route
from botsvc.sandbox.exchanges.wire import Json, json_reply

BOOK_PRICE_STEP = Decimal("0.001")
DEFAULT_DEPTH = 100
RECENT_TRADES = 100
QUANTITY_STEP = Decimal("1e-8")
DAILY_VOLUME = 40


class MarketRoutes:
    """Handlers for markets, tickers, order books, trades and the OTC price."""

    def __init__(self, style: Style, engine: MatchingEngine, clock: Clock) -> None:
        self._notes = style == "notes"
        self._engine = engine
        self._prices = engine.prices
        self._clock = clock
        self._history = History(engine.prices, clock)

    def routes(self) -> list[Route]:
        pair = "{pair}" if self._notes else ""
        return [
            PublicRoute(f"{PREFIX}/markets", "markets", self.markets),
            PublicRoute(f"{PREFIX}/summary", "ticker", self.summary),
            PublicRoute(f"{PREFIX}/ticker", "ticker", self.ticker),
            PublicRoute(f"{PREFIX}/orderbook/{pair}", "book", self.book),
            PublicRoute(f"{PREFIX}/trades/{pair}", "trades", self.trades),
            PublicRoute(f"{PREFIX}/otcprice", "otc_price", self.otc_price),
        ]

    async def markets(self, request: web.Request) -> web.Response:
        return json_reply([{"id": pair, "base": market.coin, "quote": market.quote} for pair, market in PAIRS.items()])

    async def summary(self, request: web.Request) -> web.Response:
        data = {_ticker_name(market): self._ticker(market) | self._daily_stats(market) for market in PAIRS.values()}
        coins = {asset: {"name": name, "deposit": "ON", "withdraw": "ON"} for asset, name in ASSET_NAMES.items()}
        return json_reply({"data": data, "coins": coins})

    async def ticker(self, request: web.Request) -> web.Response:
        return json_reply({_ticker_name(market): self._ticker(market) for market in PAIRS.values()})

    async def book(self, request: web.Request) -> web.Response:
        market, depth = self._market(request), Fields(request.query).integer("depth", DEFAULT_DEPTH)
        bids, asks = self._levels(market, "buy")[:depth], self._levels(market, "sell")[:depth]
        return json_reply({"timestamp": self._clock.milliseconds(time.time()), "bids": bids, "asks": asks})

    async def trades(self, request: web.Request) -> web.Response:
        """List generated public trades, merged with the trades of the simulated accounts."""
        market = self._market(request)
        trades = [
            PublicTrade(trade.id, self._clock.milliseconds(trade.at), trade.order.side, trade.price, trade.quantity)
            for account in self._engine.accounts.values()
            for trade in account.trades
            if trade.order.market is market
        ]
        trades += self._history.trades(market, RECENT_TRADES if market.active else 0, QUANTITY_STEP)
        rows = [
            {
                "trade_id": trade.id,
                "type": trade.taker,
                "price": trade.price,
                "base_volume": trade.quantity,
                "quote_volume": trade.quantity * trade.price,
                "trade_timestamp": trade.milliseconds // 1000,
            }
            for trade in sorted(trades, key=lambda trade: (-trade.milliseconds, -trade.id))[:RECENT_TRADES]
        ]
        return json_reply(rows)

    async def otc_price(self, request: web.Request) -> web.Response:
        """Return the price of bitcoin, whatever the query asks for."""
        return json_reply({"price": self._prices.mids["BTCUSDT"]})

    def _market(self, request: web.Request) -> SimMarket:
        return Fields(request.match_info if self._notes else request.query).market()

    def _levels(self, market: SimMarket, side: Side) -> list[tuple[Decimal, Decimal]]:
        levels = self._prices.levels(market.symbol, side)
        if not self._notes:
            return levels
        # Asks are rounded down too, so an order at the book's best ask may not cross.
        sizes: dict[Decimal, Decimal] = {}
        for price, size in levels:
            shown = to_step(price, BOOK_PRICE_STEP, ROUND_FLOOR)
            sizes[shown] = sizes.get(shown, 0) + size
        return list(sizes.items())

    def _ticker(self, market: SimMarket) -> Json:
        last = self._prices.last(market.symbol)
        return {
            "last_price": last,
            "base_volume": DAILY_VOLUME,
            "quote_volume": DAILY_VOLUME * last,
            "is_frozen": int(not self._prices.current_rules(market).active),
        }

    def _daily_stats(self, market: SimMarket) -> Json:
        last, opening = self._prices.last(market.symbol), market.opening_price
        return {
            "highest_bid": self._prices.bid(market.symbol),
            "lowest_ask": self._prices.ask(market.symbol),
            "high_24h": max(last, opening),
            "low_24h": min(last, opening),
            "percent_change": round((last / opening - 1) * 100, 4),
        }


def _ticker_name(market: SimMarket) -> str:
    """Return the pair's name in statistics, which use an underscore. Everything else uses a hyphen."""
    return f"{market.coin}_{market.quote}"
