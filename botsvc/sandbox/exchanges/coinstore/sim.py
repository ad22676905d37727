"""Assembles the simulated Coinstore."""

import itertools
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager

from botsvc.sandbox.exchanges.base import ExchangeSim
from botsvc.sandbox.exchanges.coinstore.account_routes import AccountRoutes
from botsvc.sandbox.exchanges.coinstore.funding import Funding
from botsvc.sandbox.exchanges.coinstore.funding_routes import FundingRoutes
from botsvc.sandbox.exchanges.coinstore.gateway import PREFIX, CoinstoreGateway
from botsvc.sandbox.exchanges.coinstore.market_data import MarketData
from botsvc.sandbox.exchanges.coinstore.market_routes import MarketRoutes
from botsvc.sandbox.exchanges.coinstore.markets import LISTINGS
from botsvc.sandbox.exchanges.coinstore.order_manager import OrderManager
from botsvc.sandbox.exchanges.coinstore.stream import Stream
from botsvc.sandbox.exchanges.coinstore.views import Views
from botsvc.sandbox.exchanges.faults import Fault
from botsvc.sandbox.exchanges.matching import MatchingEngine
from botsvc.sandbox.exchanges.model import SimAccount, SimOrder, Style
from botsvc.sandbox.exchanges.routes import Route

# Above 2**53, so that an id which passes through a float is no longer found.
FIRST_ORDER_ID = 12_300_000_000_000_001


class CoinstoreSim(ExchangeSim):
    """A simulated Coinstore: spot trading and funding over REST, and one stream.

    Besides the common controls, it has `orders`, `limits`, `funding` and `stream`.
    """

    def __init__(self, style: Style = "notes") -> None:
        numbers = itertools.count(FIRST_ORDER_ID)
        engine = MatchingEngine(LISTINGS.values(), lambda: str(next(numbers)))
        gateway = self._coinstore_gateway = CoinstoreGateway(style, engine.accounts)
        super().__init__(style, engine, gateway)

        self.limits = gateway.field_limits
        self.orders = OrderManager(style, engine, self._background)
        views, data = Views(style, gateway.clock, self.orders), MarketData(style, engine.prices, gateway.clock)
        self.stream = Stream(gateway, views, data)
        self.funding = Funding(self.stream.publish_balances)
        engine.listeners.append(self.stream.publish)
        engine.price_listeners.append(self.stream.publish_price)

        self._routes = [
            *MarketRoutes(style, data).routes(),
            *AccountRoutes(style, engine.prices, self.orders, views).routes(),
            *FundingRoutes(style, self.funding, gateway.clock).routes(),
        ]
        self._operations = {route.operation for route in self._routes}

    @property
    def settings(self) -> dict[str, str]:
        return {"COINSTORE_API_URL": self._rest_urls["api"] + PREFIX, "COINSTORE_STREAM_URL": self.stream.url}

    @property
    def server_error_code(self) -> int:
        """The error code that ERROR_BEFORE and ERROR_AFTER reply with. Both 500 and 10001 have been seen."""
        return self._coinstore_gateway.server_error_code

    @server_error_code.setter
    def server_error_code(self, code: int) -> None:
        self._coinstore_gateway.server_error_code = code

    def revoke(self, account: SimAccount) -> None:
        super().revoke(account)
        self.stream.disconnect(account)

    def reject(self, order: SimOrder) -> None:
        """Reject an order that was already accepted."""
        self._engine.end(order, "rejected")

    def fail(self, operation: str, fault: Fault, times: int | None = 1, seconds: float = 0) -> None:
        """Inject a fault. Like `count()`, this also accepts the operations that only Coinstore has."""
        if operation in self._operations:
            self._gateway.faults.add(operation, fault, times, seconds)
        else:
            super().fail(operation, fault, times, seconds)

    def count(self, operation: str | None = None) -> int:
        if operation is not None and operation in self._operations:
            return self._gateway.counts[operation]
        return super().count(operation)

    def _rest_hosts(self) -> Mapping[str, list[Route]]:
        return {"api": self._routes}

    def _pushing(self) -> AbstractAsyncContextManager[object]:
        return self.stream.running()
