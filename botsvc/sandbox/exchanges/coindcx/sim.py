"""Assembles the simulated CoinDCX."""

import itertools
import uuid
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import ClassVar

from botsvc.sandbox.exchanges.coindcx.account_routes import AccountRoutes
from botsvc.sandbox.exchanges.coindcx.futures.market_routes import FuturesMarketRoutes
from botsvc.sandbox.exchanges.coindcx.futures.order_routes import OrderRoutes
from botsvc.sandbox.exchanges.coindcx.futures.position_routes import PositionRoutes
from botsvc.sandbox.exchanges.coindcx.futures.rules import CURRENCIES
from botsvc.sandbox.exchanges.coindcx.futures.stats_routes import StatsRoutes
from botsvc.sandbox.exchanges.coindcx.futures.stream import FuturesStream
from botsvc.sandbox.exchanges.coindcx.futures.transfer_routes import TransferRoutes
from botsvc.sandbox.exchanges.coindcx.futures.views import FuturesViews
from botsvc.sandbox.exchanges.coindcx.futures.wallet_routes import WalletRoutes
from botsvc.sandbox.exchanges.coindcx.gateway import CoinDcxGateway
from botsvc.sandbox.exchanges.coindcx.history_routes import HistoryRoutes
from botsvc.sandbox.exchanges.coindcx.lending.book import LendingBook
from botsvc.sandbox.exchanges.coindcx.lending.routes import LendingRoutes
from botsvc.sandbox.exchanges.coindcx.margin.controls import MarginControls
from botsvc.sandbox.exchanges.coindcx.margin.engine import MarginEngine
from botsvc.sandbox.exchanges.coindcx.margin.routes import MarginRoutes
from botsvc.sandbox.exchanges.coindcx.margin.views import MarginViews
from botsvc.sandbox.exchanges.coindcx.market_routes import MarketRoutes
from botsvc.sandbox.exchanges.coindcx.markets import LISTINGS
from botsvc.sandbox.exchanges.coindcx.stream import SpotStream
from botsvc.sandbox.exchanges.coindcx.user_routes import UserRoutes, user_id
from botsvc.sandbox.exchanges.coindcx.views import Views
from botsvc.sandbox.exchanges.history import History
from botsvc.sandbox.exchanges.ip_echo import IpEcho
from botsvc.sandbox.exchanges.matching import MatchingEngine
from botsvc.sandbox.exchanges.model import Amount, SimAccount, SimOrder, Style
from botsvc.sandbox.exchanges.perps.book import PerpBook
from botsvc.sandbox.exchanges.perps.engine import PerpEngine
from botsvc.sandbox.exchanges.perps.sim import PerpSim
from botsvc.sandbox.exchanges.routes import Route

# Above 2**53, so that an id which passes through a float is no longer found.
FIRST_ORDER_ID = 9_100_000_000_000_001


class CoinDcxSim(PerpSim):
    """A simulated CoinDCX: spot, margin, lending and futures.

    Besides the common controls, it has `perps`, `margin`, `lending`, `stream` (spot) and `futures_stream`. It also
    runs `ip_echo`, because every sandbox has this simulator: paper trading takes its prices from it.
    """

    default_balances: ClassVar[Mapping[str, Amount]] = {**PerpSim.default_balances, "INR": 500_000}
    default_futures_balances: ClassVar[Mapping[str, Amount]] = {**PerpSim.default_futures_balances, "INR": 500_000}

    def __init__(self, style: Style = "notes") -> None:
        numbers = itertools.count(FIRST_ORDER_ID)
        engine = MatchingEngine(LISTINGS.values(), lambda: str(next(numbers) if style == "notes" else uuid.uuid4()))
        gateway = CoinDcxGateway(engine.accounts)
        book = PerpBook(CURRENCIES, lambda: str(uuid.uuid4()), hedged=False, leverage=1)
        perps = PerpEngine(book, shows_liquidations=True)
        super().__init__(style, engine, gateway, perps)

        views = Views(style, gateway.clock)
        self.stream = SpotStream(style, engine.accounts, views, engine.prices, gateway.clock)
        engine.listeners.append(self.stream.publish)
        engine.price_listeners.append(lambda symbol, _: self.stream.publish_price(symbol))
        self.lending = LendingBook(self.stream.publish_balances)
        self.ip_echo = IpEcho()
        self._masters: dict[SimAccount, SimAccount] = {}

        margin = MarginEngine(engine.prices, self.stream.publish_balances)
        self.margin = MarginControls(margin)
        engine.price_listeners.append(margin.on_price)
        spot_data = MarketRoutes(style, engine.prices, gateway.clock, margin.offers)

        futures_views = FuturesViews(style, gateway.clock)
        self.futures_stream = FuturesStream(style, engine.accounts, futures_views, book.prices, gateway.clock)
        book.order_listeners.append(self.futures_stream.publish_order)
        book.wallet_listeners.append(self.futures_stream.publish_wallet)
        perps.price_listeners.append(self.futures_stream.publish_price)
        futures_data = FuturesMarketRoutes(style, perps, gateway.clock)
        futures_history = History(book.prices, gateway.clock)
        history = HistoryRoutes(History(engine.prices, gateway.clock), futures_history)

        self._routes = {
            "api": [
                *spot_data.on_api_host(),
                *AccountRoutes(style, engine, views, self.stream).routes(),
                *MarginRoutes(style, margin, MarginViews(style, gateway.clock)).routes(),
                *futures_data.on_api_host(),
                *OrderRoutes(style, perps, futures_views, self.futures_stream).routes(),
                *PositionRoutes(style, perps, futures_views, self.futures_stream).routes(),
                *WalletRoutes(style, book, futures_views, gateway.clock).routes(),
                *TransferRoutes(style, perps, self.stream, gateway.clock).routes(),
                *StatsRoutes(futures_history).routes(),
                *UserRoutes(style, self._masters, self.stream).routes(),
                *LendingRoutes(style, self.lending, gateway.clock).routes(),
                *history.on_api_host(),
            ],
            "public": spot_data.on_public_host() + futures_data.on_public_host() + history.on_public_host(),
        }

    @property
    def settings(self) -> dict[str, str]:
        return {
            "COINDCX_API_URL": self._rest_urls["api"],
            "COINDCX_PUBLIC_URL": self._rest_urls["public"],
            "COINDCX_SPOT_STREAM_URL": self.stream.url,
            "COINDCX_FUTURES_STREAM_URL": self.futures_stream.url,
            "OUTBOUND_IP_URL": self.ip_echo.url,
        }

    def open_sub_account(self, master: SimAccount, balances: Mapping[str, Amount] | None = None) -> SimAccount:
        """Create a sub-account with its own key. It starts empty unless `balances` are given."""
        if master in self._masters:
            raise ValueError("a sub-account cannot have sub-accounts")
        account = self.open_account(balances or {})
        self._masters[account] = master
        return account

    def user_id(self, account: SimAccount) -> str:
        """Return the id that identifies the account in sub-account transfers."""
        return user_id(account)

    def revoke(self, account: SimAccount) -> None:
        super().revoke(account)
        self.stream.disconnect(account)
        self.futures_stream.disconnect(account)

    def reject(self, order: SimOrder) -> None:
        """Reject an open order, as CoinDCX can after accepting it."""
        self._engine.end(order, "rejected")

    def _rest_hosts(self) -> Mapping[str, list[Route]]:
        return self._routes

    @asynccontextmanager
    async def _pushing(self) -> AsyncIterator[None]:
        async with self.stream.running(), self.futures_stream.running(), self.ip_echo.running():
            yield
