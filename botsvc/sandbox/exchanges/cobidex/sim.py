"""Assembles the simulated Cobidex."""

import itertools
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager

from botsvc.sandbox.exchanges.cobidex.account_routes import AccountRoutes
from botsvc.sandbox.exchanges.cobidex.gateway import CobidexGateway
from botsvc.sandbox.exchanges.cobidex.market_routes import MarketRoutes
from botsvc.sandbox.exchanges.cobidex.spot.account_routes import SpotAccountRoutes
from botsvc.sandbox.exchanges.cobidex.spot.gateway import SpotGateway
from botsvc.sandbox.exchanges.cobidex.spot.market_routes import SpotMarketRoutes
from botsvc.sandbox.exchanges.cobidex.spot.markets import MARKETS
from botsvc.sandbox.exchanges.cobidex.spot.order_manager import SpotOrderManager
from botsvc.sandbox.exchanges.cobidex.spot.order_routes import SpotOrderRoutes
from botsvc.sandbox.exchanges.cobidex.spot.stream import PriceStream
from botsvc.sandbox.exchanges.cobidex.spot.users import Users
from botsvc.sandbox.exchanges.cobidex.spot.views import SpotViews
from botsvc.sandbox.exchanges.cobidex.views import Views
from botsvc.sandbox.exchanges.gateway import Gateway
from botsvc.sandbox.exchanges.matching import MatchingEngine
from botsvc.sandbox.exchanges.model import SimAccount, Style
from botsvc.sandbox.exchanges.perps.book import PerpBook
from botsvc.sandbox.exchanges.perps.engine import PerpEngine
from botsvc.sandbox.exchanges.perps.sim import PerpSim
from botsvc.sandbox.exchanges.routes import Route

# Above 2**53, so that an id which passes through a float is no longer found.
FIRST_ORDER_ID = 270_000_000_000_000_001
FIRST_SPOT_ORDER_ID = 4_300_001
FIRST_LEVERAGE = 20


class CobidexSim(PerpSim):
    """A simulated Cobidex: spot, and futures with separate long and short positions.

    Besides the common controls, it has `perps`, `users` and `stream`.
    """

    def __init__(self, style: Style = "notes") -> None:
        order_ids = map(str, itertools.count(FIRST_ORDER_ID))
        engine = MatchingEngine(MARKETS.values(), map(str, itertools.count(FIRST_SPOT_ORDER_ID)).__next__)
        gateway = CobidexGateway(style, engine.accounts)
        book = PerpBook(("USDT",), order_ids.__next__, hedged=True, leverage=FIRST_LEVERAGE)
        perps = PerpEngine(book, shows_liquidations=False)
        super().__init__(style, engine, gateway, perps)
        self._market_routes = MarketRoutes(style, perps, gateway.clock)
        self._account_routes = AccountRoutes(style, perps, Views(style, gateway.clock))

        self.users = Users(engine.accounts)
        self.stream = PriceStream(engine.prices, gateway.clock)
        engine.price_listeners.append(self.stream.publish_price)
        spot_orders = SpotOrderManager(engine)
        views = SpotViews(style, gateway.clock, spot_orders, self.users)
        self._spot_gateway = SpotGateway(style, engine.accounts, gateway)
        self._spot_routes = [
            *SpotMarketRoutes(engine.prices, gateway.clock).routes(),
            *SpotAccountRoutes(style, engine.prices, self.users, views).routes(),
            *SpotOrderRoutes(style, spot_orders, views, gateway.clock).routes(),
        ]

    @property
    def settings(self) -> dict[str, str]:
        return {
            "COBIDEX_FUTURES_URL": self._rest_urls["futures"],
            "COBIDEX_SPOT_URL": self._rest_urls["spot"],
            "COBIDEX_STREAM_URL": self.stream.url,
        }

    @property
    def rate_limited(self) -> int:
        return super().rate_limited + self._spot_gateway.rate_limited

    @property
    def has_edit_lever(self) -> bool:
        """Whether the `edit_lever` route exists. Only Cobidex's sibling exchanges are known to have it."""
        return self._account_routes.has_edit_lever

    @has_edit_lever.setter
    def has_edit_lever(self, present: bool) -> None:
        self._account_routes.has_edit_lever = present

    def bind_elsewhere(self, account: SimAccount) -> None:
        """Bind the account's key to another IP address, so that the spot host refuses it."""
        self._spot_gateway.bound_elsewhere.add(account)

    def _gateway_of(self, host: str) -> Gateway:
        return self._spot_gateway if host == "spot" else self._gateway

    def _rest_hosts(self) -> Mapping[str, list[Route]]:
        return {"futures": self._market_routes.routes() + self._account_routes.routes(), "spot": self._spot_routes}

    def _pushing(self) -> AbstractAsyncContextManager[object]:
        return self.stream.running()
