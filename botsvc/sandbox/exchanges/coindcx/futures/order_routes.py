"""CoinDCX's futures order routes."""

from dataclasses import replace

from aiohttp import web

from botsvc.sandbox.exchanges.coindcx.futures import rules
from botsvc.sandbox.exchanges.coindcx.futures.stream import FuturesStream
from botsvc.sandbox.exchanges.coindcx.futures.views import FuturesViews, order_status
from botsvc.sandbox.exchanges.coindcx.gateway import order_not_found, success
from botsvc.sandbox.exchanges.coindcx.paging import page_of
from botsvc.sandbox.exchanges.coindcx.rules import Fields, unprocessable
from botsvc.sandbox.exchanges.model import Style
from botsvc.sandbox.exchanges.perps.engine import PerpEngine
from botsvc.sandbox.exchanges.perps.orders import PerpOrder
from botsvc.sandbox.exchanges.routes import Route, SignedCall, SignedRoute
from botsvc.sandbox.exchanges.wire import Refusal, json_reply

ORDERS = f"{rules.FUTURES}/orders"
STATUSES = {"open", "filled", "partially_filled", "partially_cancelled", "cancelled", "rejected", "untriggered"}


class OrderRoutes:
    """Handlers that list, create, cancel and edit futures orders."""

    def __init__(self, style: Style, engine: PerpEngine, views: FuturesViews, stream: FuturesStream) -> None:
        self._style: Style = style
        self._engine = engine
        self._views = views
        self._stream = stream

    def routes(self) -> list[Route]:
        return [
            SignedRoute("POST", ORDERS, "perp_list", self.orders),
            SignedRoute("POST", f"{ORDERS}/create", "perp_place", self.create),
            SignedRoute("POST", f"{ORDERS}/cancel", "perp_cancel", self.cancel),
            SignedRoute("POST", f"{ORDERS}/edit", "perp_amend", self.edit),
        ]

    async def orders(self, call: SignedCall) -> web.Response:
        fields = Fields(call, self._style)
        side, statuses, currencies = fields.side(), set(fields.text("status").split(",")), rules.read_currencies(fields)
        if not statuses <= STATUSES:
            raise fields.invalid()
        orders = [
            order
            for order in reversed(self._engine.book.orders[call.account].values())
            if order.side == side and order_status(order) in statuses and order.position.currency in currencies
        ]
        return json_reply([self._views.order(order) for order in page_of(orders, fields)])

    async def create(self, call: SignedCall) -> web.Response:
        fields = Fields(call, self._style).nested("order")
        symbol, currency = rules.read_market(fields).symbol, rules.read_currency(fields)
        order = rules.read_order(fields, self._engine.book.position(call.account, symbol, currency))
        rules.check_order(order)
        with rules.translating_errors(order.position):
            self._engine.accept(order)
        # The reply shows the order as it was accepted, so it is older than the stream events that arrive before it.
        reply = json_reply([self._views.order(order) | {"status": "initial"}])
        self._engine.match(order)
        await self._stream.flush(call.account)
        return reply

    async def cancel(self, call: SignedCall) -> web.Response:
        self._engine.cancel(self._live_order(call))
        return success()

    async def edit(self, call: SignedCall) -> web.Response:
        fields, order = Fields(call, self._style), self._live_order(call)
        quantity, price = fields.number("total_quantity"), fields.number("price")
        if order.status != "open" or quantity <= order.filled:
            raise fields.invalid()
        rules.check_order(replace(order, quantity=quantity, price=price, trigger=None))
        with rules.translating_errors(order.position):
            self._engine.amend(order, quantity, price)
        reply = json_reply([self._views.order_event(order) | {"locked_margin": order.held}])
        self._engine.match(order)
        return reply

    def _live_order(self, call: SignedCall) -> PerpOrder:
        order = self._engine.book.orders[call.account].get(Fields(call, self._style).text("id"))
        if order is None:
            raise Refusal(order_not_found())
        if not order.live:
            raise unprocessable("Invalid Request")
        return order
