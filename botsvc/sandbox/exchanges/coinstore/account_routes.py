"""Coinstore's signed routes for balances, orders and fills."""

from collections.abc import Callable

from aiohttp import web

from botsvc.sandbox.exchanges.coinstore.fields import Fields, with_fields
from botsvc.sandbox.exchanges.coinstore.gateway import PREFIX
from botsvc.sandbox.exchanges.coinstore.order_manager import OrderManager, client_id_of, open_orders
from botsvc.sandbox.exchanges.coinstore.replies import NO_SUCH_ORDER, Errors, Rejected, success
from botsvc.sandbox.exchanges.coinstore.rules import read_order_request
from botsvc.sandbox.exchanges.coinstore.views import SIDE_NUMBERS, Views
from botsvc.sandbox.exchanges.model import SimAccount, SimOrder, Style
from botsvc.sandbox.exchanges.prices import Prices
from botsvc.sandbox.exchanges.routes import Route, SignedCall, SignedRoute
from botsvc.sandbox.exchanges.wire import Json, json_reply

DEFAULT_PAGE_SIZE = 20
# Assumed: Coinstore publishes no maximum.
MAX_PAGE_SIZE = 100


class AccountRoutes:
    """Handlers for balances, orders and fills."""

    def __init__(self, style: Style, prices: Prices, orders: OrderManager, views: Views) -> None:
        self._style: Style = style
        self._prices = prices
        self._orders = orders
        self._views = views

    def routes(self) -> list[Route]:
        table = [
            ("POST", "/spot/accountList", "balances", self.balances),
            ("POST", "/trade/order/place", "place", self.place),
            ("POST", "/trade/order/placeBatch", "place", self.place_batch),
            ("POST", "/trade/order/cancel", "cancel", self.cancel),
            ("POST", "/trade/order/cancelBatch", "cancel", self.cancel_by_ids),
            ("POST", "/trade/order/cancelBatchByClOrdId", "cancel", self.cancel_by_client_ids),
            ("GET", "/trade/order/active", "list", self.active_v1),
            ("GET", "/v2/trade/order/active", "list", self.active_v2),
            ("GET", "/trade/order/orderInfo", "order", self.info_v1),
            ("GET", "/v2/trade/order/orderInfo", "order", self.info_v2),
            ("GET", "/trade/match/accountMatches", "trades", self.matches),
        ]
        return [
            SignedRoute(method, PREFIX + path, operation, with_fields(self._style, handler))
            for method, path, operation, handler in table
        ]

    def balances(self, call: SignedCall, fields: Fields) -> web.Response:
        return success([row for asset in call.account.totals for row in self._views.balances(call.account, asset)])

    def place(self, call: SignedCall, fields: Fields) -> web.Response:
        order_request = read_order_request(fields, fields.listing(), fields.integer("timestamp"), self._prices)
        number = int(self._orders.place(call.account, order_request).id)
        if self._style == "notes":
            return success({"ordId": number})
        return json_reply({"code": "0", "data": {"order_id": number}})

    def place_batch(self, call: SignedCall, fields: Fields) -> web.Response:
        listing, timestamp = fields.listing(), fields.integer("timestamp")
        rows: list[Json] = []
        for each in fields.objects("orders"):
            try:
                order = self._orders.place(call.account, read_order_request(each, listing, timestamp, self._prices))
                rows.append({"ordId": int(order.id), "clOrdId": client_id_of(order)})
            except Rejected as rejected:
                rows.append({"errno": rejected.code, "errMsg": rejected.text})
        return success(rows)

    def cancel(self, call: SignedCall, fields: Fields) -> web.Response:
        order = self._orders.find(call.account, fields.integer("ordId"))
        if order is None or not self._try_cancel(order, fields.listing().symbol):
            raise Rejected(NO_SUCH_ORDER, "order-not-found")
        return success({"ordId": int(order.id), "clientOrderId": client_id_of(order), "state": "CANCELED"})

    def cancel_by_ids(self, call: SignedCall, fields: Fields) -> web.Response:
        return self._cancel_several(call.account, fields, "orderIds", self._orders.find)

    def cancel_by_client_ids(self, call: SignedCall, fields: Fields) -> web.Response:
        return self._cancel_several(call.account, fields, "clientOrderIds", self._orders.find_by_client_id)

    def active_v1(self, call: SignedCall, fields: Fields) -> web.Response:
        return success([self._views.active_v1(order) for order in open_orders(call.account)])

    def active_v2(self, call: SignedCall, fields: Fields) -> web.Response:
        orders = open_orders(call.account)
        if "symbol" in fields:
            listing = fields.listing()
            orders = [order for order in orders if order.market is listing]
        if "ordId" in fields or "clOrdId" in fields:
            wanted = self._find_order(call.account, fields)
            orders = [order for order in orders if order is wanted]
        return success([self._views.active_v2(order) for order in orders])

    def info_v1(self, call: SignedCall, fields: Fields) -> web.Response:
        order = self._orders.find(call.account, fields.integer("ordId"))
        return self._info(order, self._views.info_v1, as_list=self._style == "notes")

    def info_v2(self, call: SignedCall, fields: Fields) -> web.Response:
        return self._info(
            self._find_order(call.account, fields), self._views.info_v2, as_list=self._style == "reference"
        )

    def matches(self, call: SignedCall, fields: Fields) -> web.Response:
        listing = fields.listing()
        trades = [trade for trade in reversed(call.account.trades) if trade.order.market is listing]
        if "ordId" in fields:
            order_id = str(fields.integer("ordId"))
            trades = [trade for trade in trades if trade.order.id == order_id]
        if "side" in fields:
            side = int(fields.choice("side", "1", "-1"))
            trades = [trade for trade in trades if SIDE_NUMBERS[trade.order.side] == side]
        page = fields.integer("pageNum", 1, least=1)
        size = min(fields.integer("pageSize", DEFAULT_PAGE_SIZE, least=1), MAX_PAGE_SIZE)
        return success([self._views.match(trade) for trade in trades[(page - 1) * size : page * size]])

    def _find_order(self, account: SimAccount, fields: Fields) -> SimOrder | None:
        if "ordId" in fields:
            return self._orders.find(account, fields.integer("ordId"))
        return self._orders.find_by_client_id(account, fields.text("clOrdId"))

    def _info(self, order: SimOrder | None, view: Callable[[SimOrder], Json], *, as_list: bool) -> web.Response:
        if order is None or self._orders.hidden(order):
            return Errors(self._style).lookup_failed()
        return success([view(order)] if as_list else view(order))

    def _cancel_several(
        self, account: SimAccount, fields: Fields, name: str, find: Callable[[SimAccount, object], SimOrder | None]
    ) -> web.Response:
        symbol = fields.listing().symbol
        outcome: dict[str, list[object]] = {"success": [], "reject": []}
        for identifier in fields.items(name):
            order = find(account, identifier)
            outcome["success" if order and self._try_cancel(order, symbol) else "reject"].append(identifier)
        return success(outcome)

    def _try_cancel(self, order: SimOrder, symbol: str) -> bool:
        """Request the cancellation, and return whether the reply should report the order as cancelled.

        According to field reports, Coinstore says so even of an order that has filled.
        """
        if order.symbol != symbol or (self._style == "reference" and order.status != "open"):
            return False
        self._orders.cancel(order)
        return True
