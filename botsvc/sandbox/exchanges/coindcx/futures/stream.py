"""CoinDCX's futures stream: an account's own events, and everyone's mark prices."""

import asyncio
import itertools
import time
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.coindcx.futures.rules import PAIRS
from botsvc.sandbox.exchanges.coindcx.futures.views import FuturesViews, stable_id
from botsvc.sandbox.exchanges.coindcx.futures.wallet_routes import balance
from botsvc.sandbox.exchanges.coindcx.socket_server import SocketServer, channel_of
from botsvc.sandbox.exchanges.model import SimAccount, Style
from botsvc.sandbox.exchanges.perps.orders import PerpOrder
from botsvc.sandbox.exchanges.perps.positions import SimPosition, Wallet
from botsvc.sandbox.exchanges.prices import Prices
from botsvc.sandbox.exchanges.wire import Json

PRICE_CHANNEL = "currentPrices@futures@rt"
PRICE_EVENT = "currentPrices@futures#update"
PRICE_INTERVAL_SECONDS = 1


class FuturesStream(SocketServer):
    def __init__(
        self, style: Style, accounts: Mapping[str, SimAccount], views: FuturesViews, prices: Prices, clock: Clock
    ) -> None:
        super().__init__(style, accounts)
        self.prices_silent = False
        self._views = views
        self._prices = prices
        self._clock = clock
        self._price_sockets: set[str] = set()
        self._versions = itertools.count(1)

    @property
    def price_listeners(self) -> int:
        return len(self._price_sockets)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with super().running():
            self._background.start(self._repeat_prices())
            yield

    async def disconnect_all(self) -> None:
        self._price_sockets.clear()
        await super().disconnect_all()

    def publish_order(self, order: PerpOrder) -> None:
        account = order.position.wallet.account
        if self._heard(account):
            self._send(account, "df-order-update", [self._views.order_event(order)])

    def publish_wallet(self, wallet: Wallet, positions: list[SimPosition]) -> None:
        if not self._heard(wallet.account):
            return
        if positions:
            self._send(wallet.account, "df-position-update", [self._views.position_event(each) for each in positions])
        self._send(wallet.account, "balance-update", [balance(wallet) | {"currency_id": stable_id(wallet.currency)}])

    def publish_price(self, symbol: str) -> None:
        self._send_prices([symbol])

    async def _repeat_prices(self) -> None:
        while True:
            await asyncio.sleep(PRICE_INTERVAL_SECONDS)
            self._send_prices(self._prices.mids)

    def _send_prices(self, symbols: Collection[str]) -> None:
        """Every pair has an entry, and only these have a price in it."""
        if self.prices_silent or not self._price_sockets:
            return
        now = self._clock.milliseconds(time.time())
        prices: dict[str, Json] = {pair: {"bmST": now, "cmRT": now} for pair in PAIRS}
        for pair, market in PAIRS.items():
            if market.symbol in symbols:
                prices[pair]["mp"] = self._prices.mids[market.symbol]
        event = {"vs": next(self._versions), "ts": now, "pST": now, "pr": "futures", "prices": prices}
        self._emit(self._price_sockets, PRICE_EVENT, event)

    async def _on_join(self, sid: str, message: object = None) -> None:
        if channel_of(message) != PRICE_CHANNEL:
            await super()._on_join(sid, message)
        elif self._connected(sid):
            self._price_sockets.add(sid)

    async def _on_leave(self, sid: str, message: object = None) -> None:
        if channel_of(message) == PRICE_CHANNEL:
            self._price_sockets.discard(sid)
        await super()._on_leave(sid, message)

    async def _on_disconnect(self, sid: str, reason: str) -> None:
        self._price_sockets.discard(sid)
        await super()._on_disconnect(sid, reason)
