"""Coinstore's public routes. The route for single prices is left out because it is reported to be gone."""

from aiohttp import web

from botsvc.sandbox.exchanges.coinstore.fields import Fields, with_fields
from botsvc.sandbox.exchanges.coinstore.gateway import PREFIX
from botsvc.sandbox.exchanges.coinstore.market_data import DEFAULT_DEPTH, DEPTHS, MAX_TRADES, MarketData
from botsvc.sandbox.exchanges.coinstore.markets import LISTED_AT, LISTINGS, Listing
from botsvc.sandbox.exchanges.coinstore.periods import REST_PERIODS
from botsvc.sandbox.exchanges.coinstore.replies import success, success_with_message
from botsvc.sandbox.exchanges.model import Style
from botsvc.sandbox.exchanges.routes import PublicRoute, Route
from botsvc.sandbox.exchanges.wire import Json, plain

DEFAULT_ROWS = 20
MAX_KLINES = 2000


class MarketRoutes:
    """Handlers for markets, tickers, order books, candles and trades."""

    def __init__(self, style: Style, data: MarketData) -> None:
        self._style: Style = style
        self._data = data

    def routes(self) -> list[Route]:
        table = [
            ("POST", "/v2/public/config/spot/symbols", "markets", self.symbols),
            ("GET", "/v1/market/tickers", "ticker", self.tickers),
            ("GET", "/v1/market/depth/{symbol}", "book", self.depth),
            ("GET", "/v1/market/kline/{symbol}", "candles", self.klines),
            ("GET", "/v1/market/trade/{symbol}", "public_trades", self.trades),
        ]
        return [
            PublicRoute(PREFIX + path, operation, with_fields(self._style, handler), method)
            for method, path, operation, handler in table
        ]

    def symbols(self, request: web.Request, fields: Fields) -> web.Response:
        wanted = {
            str(each).upper() for name in ("symbolCodes", "symbolIds") if name in fields for each in fields.items(name)
        }
        listings = [each for each in LISTINGS.values() if not wanted or wanted & {each.symbol, str(each.id)}]
        return success_with_message([self._rules(self._data.current_rules(listing)) for listing in listings])

    def tickers(self, request: web.Request, fields: Fields) -> web.Response:
        return success([self._data.ticker_with_touch(listing) for listing in LISTINGS.values()])

    def depth(self, request: web.Request, fields: Fields) -> web.Response:
        levels = int(fields.choice("depth", *DEPTHS, default=DEFAULT_DEPTH))
        return success(self._data.depth(fields.listing(), levels, with_direction=True))

    def klines(self, request: web.Request, fields: Fields) -> web.Response:
        interval = REST_PERIODS[fields.choice("period", *REST_PERIODS, default="1min")]
        count = fields.integer("size", DEFAULT_ROWS, least=1, most=MAX_KLINES)
        return success(self._data.klines(fields.listing(), interval, count))

    def trades(self, request: web.Request, fields: Fields) -> web.Response:
        count = fields.integer("size", DEFAULT_ROWS, least=1, most=MAX_TRADES)
        return success(self._data.trades(fields.listing(), count))

    def _rules(self, listing: Listing) -> Json:
        return {
            "symbolId": listing.id,
            "symbolCode": self._data.spelling(listing),
            "tradeCurrencyCode": listing.coin.lower(),
            "quoteCurrencyCode": listing.quote.lower(),
            "openTrade": listing.active,
            "onLineTime": LISTED_AT * 1000,
            # Despite their names, these two count decimals.
            "tickSz": listing.price_decimals,
            "lotSz": listing.quantity_decimals,
            "minLmtPr": plain(listing.price_step),
            "minLmtSz": plain(listing.min_quantity),
            "minMktVa": plain(listing.min_notional),
            "minMktSz": plain(listing.min_quantity),
            "makerFee": plain(listing.fee_rate),
            "takerFee": plain(listing.fee_rate),
        }
