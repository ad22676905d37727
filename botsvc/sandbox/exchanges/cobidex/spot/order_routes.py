"""Cobidex's routes for spot orders and fills."""

import math
from datetime import datetime

from aiohttp import web

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.cobidex.spot.fields import Fields
from botsvc.sandbox.exchanges.cobidex.spot.gateway import PREFIX
from botsvc.sandbox.exchanges.cobidex.spot.order_manager import SpotOrderManager
from botsvc.sandbox.exchanges.cobidex.spot.replies import SpotError, SpotRefusal, require, success
from botsvc.sandbox.exchanges.cobidex.spot.views import DATE_FORMAT, ZONE, SpotViews
from botsvc.sandbox.exchanges.model import SimOrder, Style
from botsvc.sandbox.exchanges.routes import Route, SignedCall, SignedRoute

MAX_SPAN_SECONDS = 600


class SpotOrderRoutes:
    """Handlers that place, cancel and list spot orders, and list their fills."""

    def __init__(self, style: Style, orders: SpotOrderManager, views: SpotViews, clock: Clock) -> None:
        self._notes = style == "notes"
        self._orders = orders
        self._views = views
        self._clock = clock

    def routes(self) -> list[Route]:
        return [
            SignedRoute("POST", f"{PREFIX}/create_order", "place", self.place),
            SignedRoute("POST", f"{PREFIX}/cancel_order", "cancel", self.cancel),
            SignedRoute("POST", f"{PREFIX}/cancel_order_all", "cancel", self.cancel_all),
            SignedRoute("GET", f"{PREFIX}/order_info", "order", self.details),
            SignedRoute("GET", f"{PREFIX}/v2/new_order", "list", self.open_orders),
            SignedRoute("GET", f"{PREFIX}/v2/all_order", "history", self.all_orders),
            SignedRoute("GET", f"{PREFIX}/all_trade", "trades", self.trades),
        ]

    async def place(self, call: SignedCall) -> web.Response:
        fields = Fields.of(call)
        return success({"order_id": int(self._orders.place(call.account, fields.market(), fields).id)})

    async def cancel(self, call: SignedCall) -> web.Response:
        fields = Fields.of(call)
        self._orders.cancel(call.account, fields.market(), fields.text("order_id"))
        return success("")

    async def cancel_all(self, call: SignedCall) -> web.Response:
        market = Fields.of(call).market()
        for order in _newest_first(call):
            if order.status == "open":
                self._orders.cancel(call.account, market, order.id)
        return success("")

    async def details(self, call: SignedCall) -> web.Response:
        fields = Fields.of(call)
        if order := self._orders.find(call.account, fields.market(), fields.text("order_id")):
            return success(self._views.details(order))
        return success({"order_info": None, "trade_list": []}) if self._notes else SpotError.NO_SUCH_ORDER.reply()

    async def open_orders(self, call: SignedCall) -> web.Response:
        return self._page(call, "resultList", [order for order in _newest_first(call) if order.status == "open"])

    async def all_orders(self, call: SignedCall) -> web.Response:
        fields = Fields.of(call)
        start, end = _parse_timestamp(fields, "startDate"), _parse_timestamp(fields, "endDate")
        if end is None:
            end = int(self._clock.now()) if start is None else start + MAX_SPAN_SECONDS
        if start is None:
            start = end - MAX_SPAN_SECONDS
        require(0 <= end - start <= MAX_SPAN_SECONDS)
        orders = [order for order in _newest_first(call) if start <= self._exchange_seconds(order.created_at) <= end]
        return self._page(call, "orderList", orders)

    async def trades(self, call: SignedCall) -> web.Response:
        fields = Fields.of(call)
        market, start, end = (
            fields.market(),
            _parse_timestamp(fields, "startDate") or 0,
            _parse_timestamp(fields, "endDate") or math.inf,
        )
        trades = [
            t for t in call.account.trades if t.order.market is market and start <= self._exchange_seconds(t.at) <= end
        ]
        if "sort" in fields and fields.text("sort") == "1":
            trades.reverse()
        return success({"count": len(trades), "resultList": [self._views.trade(t) for t in fields.page_of(trades)]})

    def _page(self, call: SignedCall, name: str, orders: list[SimOrder]) -> web.Response:
        return success({"count": len(orders), name: [self._views.order(o) for o in Fields.of(call).page_of(orders)]})

    def _exchange_seconds(self, at: float) -> int:
        return self._clock.milliseconds(at) // 1000


def _newest_first(call: SignedCall) -> list[SimOrder]:
    market = Fields.of(call).market()
    return [order for order in reversed(call.account.orders) if order.market is market]


def _parse_timestamp(fields: Fields, name: str) -> int | None:
    if name not in fields:
        return None
    try:
        return int(datetime.strptime(fields.text(name), DATE_FORMAT).replace(tzinfo=ZONE).timestamp())
    except ValueError:
        raise SpotRefusal(SpotError.PARAMETER) from None
