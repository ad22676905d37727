"""Assembles the simulated BitDAX."""

import itertools
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager
from decimal import Decimal

from botsvc.sandbox.exchanges.base import ExchangeSim
from botsvc.sandbox.exchanges.bitdax.account_routes import AccountRoutes
from botsvc.sandbox.exchanges.bitdax.callbacks import Callbacks
from botsvc.sandbox.exchanges.bitdax.gateway import PREFIX, BitdaxGateway
from botsvc.sandbox.exchanges.bitdax.market_routes import MarketRoutes
from botsvc.sandbox.exchanges.bitdax.markets import PAIRS
from botsvc.sandbox.exchanges.bitdax.order_queue import OrderQueue
from botsvc.sandbox.exchanges.bitdax.otc import OtcOrders
from botsvc.sandbox.exchanges.bitdax.views import Views
from botsvc.sandbox.exchanges.matching import MatchingEngine
from botsvc.sandbox.exchanges.model import Amount, SimAccount, SimOrder, Style
from botsvc.sandbox.exchanges.routes import Route

FIRST_ORDER_ID = 52_001


class BitdaxSim(ExchangeSim):
    """A simulated BitDAX: spot limit and OTC orders over REST, with order callbacks."""

    def __init__(self, style: Style = "notes") -> None:
        numbers = itertools.count(FIRST_ORDER_ID)
        engine = MatchingEngine(PAIRS.values(), lambda: str(next(numbers)))
        gateway = BitdaxGateway(style, engine.accounts)
        super().__init__(style, engine, gateway)
        self._otc = OtcOrders(engine)
        views = Views(style, gateway.clock, self._otc.terms)
        self._callbacks = Callbacks(style, gateway.clock, views)
        engine.listeners.append(self._callbacks.publish)
        self._queue = OrderQueue(engine, self._background)
        self._market_routes = MarketRoutes(style, engine, gateway.clock)
        self._account_routes = AccountRoutes(style, engine, views, self._queue, self._otc)

    @property
    def settings(self) -> dict[str, str]:
        return {"BITDAX_API_URL": self._rest_urls["api"] + PREFIX}

    @property
    def match_delay_seconds(self) -> float:
        """How long after the reply an order is matched or cancelled."""
        return self._queue.delay_seconds

    @match_delay_seconds.setter
    def match_delay_seconds(self, seconds: float) -> None:
        self._queue.delay_seconds = seconds

    @property
    def callback_statuses(self) -> list[int]:
        """The HTTP status of each callback that got a response."""
        return self._callbacks.statuses

    def callback_headers(self, account: SimAccount, age_seconds: float = 0) -> dict[str, str]:
        """Return the authentication headers of a callback signed `age_seconds` ago."""
        return self._callbacks.headers(account, age_seconds)

    def allow_otc(self, account: SimAccount, allowed: bool = True) -> None:
        """Allow or forbid the account to place and amend OTC orders. Accounts start without permission."""
        if allowed:
            self._otc.allowed.add(account)
        else:
            self._otc.allowed.discard(account)

    def set_price(self, symbol: str, mid: Amount) -> None:
        # Reprice OTC orders first, or a price jump past them would fill them at their stale price.
        self._otc.follow(symbol, Decimal(mid))
        super().set_price(symbol, mid)

    def reverse(self, order: SimOrder) -> None:
        """Undo an order's fills, as a BitDAX administrator can. No callback is sent."""
        self._engine.reverse(order)

    def _rest_hosts(self) -> Mapping[str, list[Route]]:
        return {"api": self._market_routes.routes() + self._account_routes.routes()}

    def _pushing(self) -> AbstractAsyncContextManager[object]:
        return self._callbacks.running()
