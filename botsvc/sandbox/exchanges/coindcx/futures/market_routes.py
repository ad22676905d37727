"""CoinDCX's public futures data."""

import itertools
import time

from aiohttp import web

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.coindcx.futures import rules
from botsvc.sandbox.exchanges.coindcx.gateway import error
from botsvc.sandbox.exchanges.coindcx.market_routes import book_side
from botsvc.sandbox.exchanges.model import Style
from botsvc.sandbox.exchanges.perps.engine import PerpEngine
from botsvc.sandbox.exchanges.perps.markets import LIQUIDATION_FEE_RATE, MAKER_FEE_RATE, TIERS, PerpMarket
from botsvc.sandbox.exchanges.routes import PublicRoute, Route
from botsvc.sandbox.exchanges.wire import Json, json_reply, plain

DATA = f"{rules.FUTURES}/data"
# A request for an unlisted pair gets this pair's rules.
STAND_IN_PAIR = "B-ETH_USDT"
# The reference says to ignore the two fields that carry this, so the value deliberately matches no tier.
IGNORED_MAX_LEVERAGE = 8


class FuturesMarketRoutes:
    """Handlers for futures instruments, order books and current prices."""

    def __init__(self, style: Style, engine: PerpEngine, clock: Clock) -> None:
        self._style: Style = style
        self._engine = engine
        self._prices = engine.book.prices
        self._clock = clock
        self._versions = itertools.count(1)

    def on_api_host(self) -> list[Route]:
        return [
            PublicRoute(f"{DATA}/active_instruments", "perp_markets", self.pairs),
            PublicRoute(f"{DATA}/instrument", "perp_instrument", self.instrument),
        ]

    def on_public_host(self) -> list[Route]:
        return [
            PublicRoute("/market_data/v3/orderbook/{pair}-futures/{depth:10|20|50}", "perp_book", self.book),
            PublicRoute("/market_data/v3/current_prices/futures/rt", "marks", self.current_prices),
        ]

    async def pairs(self, request: web.Request) -> web.Response:
        currencies = request.query.getall(f"{rules.CURRENCY_FIELD}[]", ["USDT"])
        active = [pair for pair, market in rules.PAIRS.items() if self._prices.current_rules(market).active]
        return json_reply(active if set(currencies) & set(rules.CURRENCIES) else [])

    async def instrument(self, request: web.Request) -> web.Response:
        market = rules.PAIRS.get(request.query.get("pair", ""), rules.PAIRS[STAND_IN_PAIR])
        return json_reply({"instrument": _instrument(self._prices.current_rules(market))})

    async def book(self, request: web.Request) -> web.Response:
        market = rules.PAIRS.get(request.match_info["pair"])
        if market is None:
            return error(400, "Invalid Request")
        bids = book_side(self._prices.levels(market.symbol, "buy"), self._style)
        asks = book_side(self._prices.levels(market.symbol, "sell"), self._style)
        return json_reply(self._stamp() | {"asks": asks, "bids": bids})

    async def current_prices(self, request: web.Request) -> web.Response:
        stamp = self._stamp()
        prices = {pair: self._quote(market, stamp["ts"]) for pair, market in rules.PAIRS.items()}
        return json_reply(stamp | {"prices": prices})

    def _stamp(self) -> Json:
        return {"ts": self._clock.milliseconds(time.time()), "vs": next(self._versions)}

    def _quote(self, market: PerpMarket, now: int) -> Json:
        mark, opening = self._prices.mids[market.symbol], market.opening_price
        funding = self._engine.funding_rates[market.symbol]
        return {
            "mkt": market.symbol,
            "mp": mark,
            "ls": self._prices.conditions[market.symbol].stray_price or mark,
            "h": max(mark, opening),
            "l": min(mark, opening),
            "pc": round((mark / opening - 1) * 100, 3),
            "v": 250_000,
            "fr": funding,
            "efr": funding,
            "skw": 0,
        } | dict.fromkeys(("btST", "ctRT", "bmST", "cmRT"), now)


def _instrument(market: PerpMarket) -> Json:
    min_price, max_price = rules.price_range(market)
    return {
        "pair": rules.pair_of(market),
        "status": "active" if market.active else "inactive",
        "kind": "perpetual",
        "settlement": "never",
        "exit_only": market.exit_only,
        "position_currency_short_name": market.coin,
        "underlying_currency_short_name": market.coin,
        "quote_currency_short_name": market.quote,
        "settle_currency_short_name": market.quote,
        "unit_contract_value": 1,
        "is_inverse": False,
        "is_quanto": False,
        "price_increment": market.price_step,
        "min_price": min_price,
        "max_price": max_price,
        "multiplier_up": rules.BAND_PERCENT,
        "multiplier_down": rules.BAND_PERCENT,
        "quantity_increment": market.step,
        "min_trade_size": market.step,
        "min_quantity": market.step,
        "max_quantity": market.max_quantity,
        "max_market_order_quantity": market.max_quantity_market,
        "min_notional": market.min_notional,
        "maker_fee": MAKER_FEE_RATE * 100,
        "taker_fee": market.fee_rate * 100,
        "liquidation_fee": LIQUIDATION_FEE_RATE * 100,
        "funding_frequency": 8,
        "order_types": list(rules.KINDS),
        "time_in_force_options": list(rules.TIMES_IN_FORCE),
        "max_leverage_long": IGNORED_MAX_LEVERAGE,
        "max_leverage_short": IGNORED_MAX_LEVERAGE,
        "dynamic_position_leverage_details": {str(tier.leverage): tier.up_to for tier in reversed(TIERS)},
        "dynamic_safety_margin_details": {plain(tier.up_to): tier.maintenance_rate * 100 for tier in TIERS},
    }
