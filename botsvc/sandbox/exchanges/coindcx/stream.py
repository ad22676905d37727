"""CoinDCX's spot stream: private account events and public last prices."""

import time
from collections.abc import Collection, Mapping
from typing import ClassVar

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.coindcx.markets import LISTINGS
from botsvc.sandbox.exchanges.coindcx.price_channel import PriceServer
from botsvc.sandbox.exchanges.coindcx.views import Views
from botsvc.sandbox.exchanges.model import SimAccount, SimOrder, SimTrade, Style
from botsvc.sandbox.exchanges.prices import Prices
from botsvc.sandbox.exchanges.wire import Json


class SpotStream(PriceServer):
    """Pushes spot trade, order and balance updates, and last prices."""

    price_event = "currentPrices@spot#update"
    seconds_by_channel: ClassVar[Mapping[str, int]] = {"currentPrices@spot@1s": 1, "currentPrices@spot@10s": 10}

    def __init__(
        self, style: Style, accounts: Mapping[str, SimAccount], views: Views, prices: Prices, clock: Clock
    ) -> None:
        super().__init__(style, accounts, prices)
        self._clock = clock
        self._views = views

    def publish(self, order: SimOrder, trade: SimTrade | None) -> None:
        account = order.account
        if not self._should_push(account):
            return
        if trade:
            self._send(account, "trade-update", [self._views.trade_event(trade)])
        self._send(account, "order-update", [self._views.order_event(order)])
        self.publish_balances(account, [order.market.coin, order.market.quote] if trade else [order.paying_asset])

    def publish_balances(self, account: SimAccount, assets: list[str]) -> None:
        if self._should_push(account):
            self._send(account, "balance-update", [self._views.balance_event(account, asset) for asset in assets])

    def _price_update(self, symbols: Collection[str]) -> Json:
        active = [symbol for symbol in symbols if self._prices.current_rules(LISTINGS[symbol]).active]
        prices = {symbol: self._prices.last(symbol) for symbol in active}
        return {"ts": self._clock.milliseconds(time.time()), "pr": "spot", "prices": prices}
