"""CoinDCX's public market data."""

import time
from collections.abc import Mapping
from decimal import Decimal

from aiohttp import web

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.coindcx.gateway import error
from botsvc.sandbox.exchanges.coindcx.markets import ASSET_NAMES, LISTINGS, Listing
from botsvc.sandbox.exchanges.model import Side, Style
from botsvc.sandbox.exchanges.prices import Prices
from botsvc.sandbox.exchanges.routes import PublicRoute, Route
from botsvc.sandbox.exchanges.wire import Json, json_reply, plain

TICKER_CACHE_SECONDS = 1
ZERO_QUOTED_MARKET = "XRPUSDT"
UNQUOTED_MARKET = "PEPEUSDT"
MARKET_WITHOUT_LEVERAGE_FIELDS = "PEPEUSDT"


class MarketRoutes:
    """Handlers for spot markets, tickers and order books."""

    def __init__(
        self, style: Style, prices: Prices, clock: Clock, margin_offers: Mapping[tuple[str, Side], Decimal]
    ) -> None:
        self._margin_offers = margin_offers
        self._style: Style = style
        self._notes = style == "notes"
        self._prices = prices
        self._clock = clock
        self._tickers: list[Json] = []
        self._tickers_at = 0.0

    def on_api_host(self) -> list[Route]:
        return [
            PublicRoute("/exchange/v1/markets", "markets", self.names),
            PublicRoute("/exchange/v1/markets_details", "markets", self.details),
            PublicRoute("/exchange/ticker", "ticker", self.ticker),
        ]

    def on_public_host(self) -> list[Route]:
        return [PublicRoute("/market_data/orderbook", "book", self.book)]

    async def names(self, request: web.Request) -> web.Response:
        return json_reply([listing.symbol for listing in self._listings() if listing.active])

    async def details(self, request: web.Request) -> web.Response:
        return json_reply([_details(listing) | self._leverage(listing) for listing in self._listings()])

    async def ticker(self, request: web.Request) -> web.Response:
        if not self._notes or time.time() - self._tickers_at > TICKER_CACHE_SECONDS:
            self._tickers = [self._ticker(listing) for listing in self._listings() if listing.active]
            self._tickers_at = time.time()
        timestamp = self._clock.milliseconds(self._tickers_at) // 1000
        return json_reply([ticker | {"timestamp": timestamp} for ticker in self._tickers])

    async def book(self, request: web.Request) -> web.Response:
        listing = next((each for each in self._listings() if each.pair == request.query.get("pair")), None)
        if listing is None:
            return error(400, "Invalid Request")
        return json_reply({"bids": self._book_side(listing, "buy"), "asks": self._book_side(listing, "sell")})

    def _listings(self) -> list[Listing]:
        return [self._prices.current_rules(listing) for listing in LISTINGS.values()]

    def _leverage(self, listing: Listing) -> Json:
        """Return a market's leverage fields. "No margin" appears in three forms: zero, null and a missing field."""
        long, short = (
            self._margin_offers.get((listing.symbol, "buy")),
            self._margin_offers.get((listing.symbol, "sell")),
        )
        if long is None and listing.symbol == MARKET_WITHOUT_LEVERAGE_FIELDS:
            return {}
        return {"max_leverage": long or 0, "max_leverage_short": short or None}

    def _ticker(self, listing: Listing) -> Json:
        symbol, opening = listing.symbol, listing.opening_price
        last = self._prices.last(symbol)
        ticker = {
            "market": symbol,
            "last_price": plain(last),
            "high": plain(max(last, opening)),
            "low": plain(min(last, opening)),
            "change_24_hour": f"{(last / opening - 1) * 100:.3f}",
            "volume": "250000.00",
        }
        if self._notes and symbol == UNQUOTED_MARKET:
            return ticker
        if self._notes and symbol == ZERO_QUOTED_MARKET:
            return ticker | {"bid": 0, "ask": "0.0"}
        return ticker | {"bid": plain(self._prices.bid(symbol)), "ask": plain(self._prices.ask(symbol))}

    def _book_side(self, listing: Listing, side: Side) -> Json:
        return book_side(self._prices.levels(listing.symbol, side) if listing.active else [], self._style)


def book_side(levels: list[tuple[Decimal, Decimal]], style: Style) -> Json:
    """Format one side of an order book as a mapping of price to size."""
    # The "notes" style puts the best price in the middle, to catch a client that reads either end.
    levels = levels[3:] + levels[:3] if style == "notes" else sorted(levels, reverse=True)
    return {f"{price:.8f}": plain(size) for price, size in levels}


def _details(listing: Listing) -> Json:
    # To CoinDCX, "base" is the pricing currency and "target" is the coin.
    return {
        "coindcx_name": listing.symbol,
        "symbol": listing.alias,
        "pair": listing.pair,
        "ecode": listing.ecode,
        "status": "active" if listing.active else "inactive",
        "base_currency_short_name": listing.quote,
        "base_currency_name": ASSET_NAMES[listing.quote],
        "base_currency_precision": listing.price_precision,
        "target_currency_short_name": listing.coin,
        "target_currency_name": ASSET_NAMES[listing.coin],
        "target_currency_precision": listing.quantity_precision,
        "step": listing.step,
        "min_quantity": listing.min_quantity,
        "max_quantity": listing.max_quantity,
        "max_quantity_market": listing.max_quantity_market,
        "min_price": listing.min_price,
        "max_price": listing.max_price,
        "min_notional": listing.min_notional,
        "order_types": ["limit_order", "market_order"] if listing.lists_market_orders else ["limit_order"],
    }
