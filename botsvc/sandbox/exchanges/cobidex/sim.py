"""Puts the simulated Cobidex together."""

import itertools
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import ClassVar

from botsvc.sandbox.exchanges.cobidex.account_routes import AccountRoutes
from botsvc.sandbox.exchanges.cobidex.gateway import CobidexGateway
from botsvc.sandbox.exchanges.cobidex.market_routes import MarketRoutes
from botsvc.sandbox.exchanges.cobidex.views import Views
from botsvc.sandbox.exchanges.gateway import Route
from botsvc.sandbox.exchanges.matching import MatchingEngine
from botsvc.sandbox.exchanges.model import Amount, Style
from botsvc.sandbox.exchanges.perps.book import PerpBook
from botsvc.sandbox.exchanges.perps.engine import PerpEngine
from botsvc.sandbox.exchanges.perps.markets import PERP_MARKETS
from botsvc.sandbox.exchanges.perps.sim import PerpSim

# Above 2**53, so that an id which passes through a float is no longer found.
FIRST_ORDER_ID = 270_000_000_000_000_001
FIRST_LEVERAGE = 20


class CobidexSim(PerpSim):
    default_balances: ClassVar[Mapping[str, Amount]] = {}

    def __init__(self, style: Style = "notes") -> None:
        order_ids = map(str, itertools.count(FIRST_ORDER_ID))
        # With no spot routes, the spot engine only keeps the accounts and passes prices on.
        engine = MatchingEngine(PERP_MARKETS.values(), order_ids.__next__)
        gateway = CobidexGateway(style, engine.accounts)
        book = PerpBook(("USDT",), order_ids.__next__, hedged=True, leverage=FIRST_LEVERAGE)
        perps = PerpEngine(book, shows_liquidations=False)
        super().__init__(style, engine, gateway, perps)
        self._market_routes = MarketRoutes(style, perps, gateway.clock)
        self._account_routes = AccountRoutes(style, perps, Views(style, gateway.clock))

    @property
    def settings(self) -> dict[str, str]:
        return {"COBIDEX_FUTURES_URL": self._rest_urls["futures"]}

    @property
    def has_edit_lever(self) -> bool:
        """Only sibling exchanges are known to have the route."""
        return self._account_routes.has_edit_lever

    @has_edit_lever.setter
    def has_edit_lever(self, present: bool) -> None:
        self._account_routes.has_edit_lever = present

    def _rest_hosts(self) -> Mapping[str, list[Route]]:
        return {"futures": self._market_routes.routes() + self._account_routes.routes()}

    def _pushing(self) -> AbstractAsyncContextManager[object]:
        return nullcontext()
