"""CoinDCX's private spot stream."""

from collections.abc import Mapping

from botsvc.sandbox.exchanges.coindcx.socket_server import SocketServer
from botsvc.sandbox.exchanges.coindcx.views import Views
from botsvc.sandbox.exchanges.model import SimAccount, SimOrder, SimTrade, Style


class SpotStream(SocketServer):
    def __init__(self, style: Style, accounts: Mapping[str, SimAccount], views: Views) -> None:
        super().__init__(style, accounts)
        self._views = views

    def publish(self, order: SimOrder, trade: SimTrade | None) -> None:
        account = order.account
        if not self._heard(account):
            return
        if trade:
            self._send(account, "trade-update", [self._views.trade_event(trade)])
        self._send(account, "order-update", [self._views.order_event(order)])
        self.publish_balances(account, [order.market.coin, order.market.quote] if trade else [order.paying_asset])

    def publish_balances(self, account: SimAccount, assets: list[str]) -> None:
        if self._heard(account):
            self._send(account, "balance-update", [self._views.balance_event(account, asset) for asset in assets])
