"""CoinDCX's futures stream: private account events and public mark prices."""

import time
from collections.abc import Collection, Mapping
from typing import ClassVar

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.coindcx.futures.rules import PAIRS
from botsvc.sandbox.exchanges.coindcx.futures.views import FuturesViews, stable_id
from botsvc.sandbox.exchanges.coindcx.futures.wallet_routes import balance
from botsvc.sandbox.exchanges.coindcx.price_channel import PriceServer
from botsvc.sandbox.exchanges.model import SimAccount, Style
from botsvc.sandbox.exchanges.perps.orders import PerpOrder
from botsvc.sandbox.exchanges.perps.positions import SimPosition, Wallet
from botsvc.sandbox.exchanges.prices import Prices
from botsvc.sandbox.exchanges.wire import Json


class FuturesStream(PriceServer):
    """Pushes futures order, position and balance updates, and mark prices."""

    price_event = "currentPrices@futures#update"
    seconds_by_channel: ClassVar[Mapping[str, int]] = {"currentPrices@futures@rt": 1}

    def __init__(
        self, style: Style, accounts: Mapping[str, SimAccount], views: FuturesViews, prices: Prices, clock: Clock
    ) -> None:
        super().__init__(style, accounts, prices)
        self._views = views
        self._clock = clock

    def publish_order(self, order: PerpOrder) -> None:
        account = order.position.wallet.account
        if self._should_push(account):
            self._send(account, "df-order-update", [self._views.order_event(order)])

    def publish_wallet(self, wallet: Wallet, positions: list[SimPosition]) -> None:
        if not self._should_push(wallet.account):
            return
        if positions:
            self._send(wallet.account, "df-position-update", [self._views.position_event(each) for each in positions])
        self._send(wallet.account, "balance-update", [balance(wallet) | {"currency_id": stable_id(wallet.currency)}])

    def _price_update(self, symbols: Collection[str]) -> Json:
        """Build a price event. Every pair has an entry, but only those in `symbols` include a price."""
        now = self._clock.milliseconds(time.time())
        prices: dict[str, Json] = {pair: {"bmST": now, "cmRT": now} for pair in PAIRS}
        for pair, market in PAIRS.items():
            if market.symbol in symbols:
                prices[pair]["mp"] = self._prices.mids[market.symbol]
                if stray := self._prices.conditions[market.symbol].stray_price:
                    prices[pair]["ls"] = stray
        return {"ts": now, "pST": now, "pr": "futures", "prices": prices}
