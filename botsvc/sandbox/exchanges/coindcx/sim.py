"""Puts the simulated CoinDCX together."""

import itertools
import uuid
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager
from typing import ClassVar

from botsvc.sandbox.exchanges.base import ExchangeSim
from botsvc.sandbox.exchanges.coindcx.account_routes import AccountRoutes
from botsvc.sandbox.exchanges.coindcx.gateway import CoinDcxGateway
from botsvc.sandbox.exchanges.coindcx.market_routes import MarketRoutes
from botsvc.sandbox.exchanges.coindcx.markets import LISTINGS
from botsvc.sandbox.exchanges.coindcx.stream import SpotStream
from botsvc.sandbox.exchanges.coindcx.views import Views
from botsvc.sandbox.exchanges.gateway import Route
from botsvc.sandbox.exchanges.matching import MatchingEngine
from botsvc.sandbox.exchanges.model import Amount, SimAccount, SimOrder, Style

# Above 2**53, so that an id which passes through a float is no longer found.
FIRST_ORDER_ID = 9_100_000_000_000_001


class CoinDcxSim(ExchangeSim):
    default_balances: ClassVar[Mapping[str, Amount]] = {**ExchangeSim.default_balances, "INR": 500_000}

    def __init__(self, style: Style = "notes") -> None:
        numbers = itertools.count(FIRST_ORDER_ID)
        engine = MatchingEngine(LISTINGS.values(), lambda: str(next(numbers) if style == "notes" else uuid.uuid4()))
        gateway = CoinDcxGateway(engine.accounts)
        super().__init__(style, engine, gateway)
        views = Views(style, gateway.clock)
        self.stream = SpotStream(style, engine.accounts, views)
        engine.listeners.append(self.stream.publish)
        self._market_routes = MarketRoutes(style, engine.prices, gateway.clock)
        self._account_routes = AccountRoutes(style, engine, views, self.stream)

    @property
    def settings(self) -> dict[str, str]:
        return {
            "COINDCX_API_URL": self._rest_urls["api"],
            "COINDCX_PUBLIC_URL": self._rest_urls["public"],
            "COINDCX_SPOT_STREAM_URL": self.stream.url,
        }

    def revoke(self, account: SimAccount) -> None:
        super().revoke(account)
        self.stream.disconnect(account)

    def reject(self, order: SimOrder) -> None:
        """CoinDCX can reject an order after it has accepted it."""
        self._engine.end(order, "rejected")

    def _rest_hosts(self) -> Mapping[str, list[Route]]:
        return {
            "api": self._market_routes.on_api_host() + self._account_routes.routes(),
            "public": self._market_routes.on_public_host(),
        }

    def _pushing(self) -> AbstractAsyncContextManager[object]:
        return self.stream.running()
