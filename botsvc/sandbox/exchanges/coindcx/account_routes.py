"""CoinDCX's signed spot routes."""

import sys

from aiohttp import web

from botsvc.sandbox.exchanges.coindcx.gateway import error, order_not_found
from botsvc.sandbox.exchanges.coindcx.markets import LISTINGS
from botsvc.sandbox.exchanges.coindcx.paging import pagination
from botsvc.sandbox.exchanges.coindcx.rules import Fields, broken_rule, check_client_id, check_order
from botsvc.sandbox.exchanges.coindcx.stream import SpotStream
from botsvc.sandbox.exchanges.coindcx.views import Views
from botsvc.sandbox.exchanges.matching import InsufficientFunds, MatchingEngine
from botsvc.sandbox.exchanges.model import SimOrder, Style
from botsvc.sandbox.exchanges.routes import Route, SignedCall, SignedRoute
from botsvc.sandbox.exchanges.wire import Json, Refusal, json_reply

ORDERS = "/exchange/v1/orders"
# Batches are only for the markets on CoinDCX's own book.
BATCH_ECODE = "I"
DEFAULT_PAGE_SIZE = 100
MAX_PAGE_SIZE = {"reference": 1000, "notes": 200}
DEFAULT_TRADES = 500
MAX_TRADES = {"reference": 5000, "notes": 500}


class AccountRoutes:
    """Handlers for spot balances, orders and trades."""

    def __init__(self, style: Style, engine: MatchingEngine, views: Views, stream: SpotStream) -> None:
        self._style: Style = style
        self._engine = engine
        self._views = views
        self._stream = stream

    def routes(self) -> list[Route]:
        return [
            SignedRoute("POST", "/exchange/v1/users/balances", "balances", self.balances),
            SignedRoute("POST", f"{ORDERS}/create", "place", self.create, calls_per_minute=2000),
            SignedRoute("POST", f"{ORDERS}/create_multiple", "batch", self.create_multiple, calls_per_minute=2000),
            SignedRoute("POST", f"{ORDERS}/edit", "amend", self.edit, calls_per_minute=2000),
            SignedRoute("POST", f"{ORDERS}/cancel", "cancel", self.cancel, calls_per_minute=2000),
            SignedRoute("POST", f"{ORDERS}/cancel_by_ids", "cancel", self.cancel_by_ids, calls_per_minute=300),
            SignedRoute("POST", f"{ORDERS}/cancel_all", "cancel", self.cancel_all, calls_per_minute=30),
            SignedRoute("POST", f"{ORDERS}/status", "order", self.status, calls_per_minute=2000),
            SignedRoute("POST", f"{ORDERS}/status_multiple", "order", self.status_multiple, calls_per_minute=2000),
            SignedRoute("POST", f"{ORDERS}/active_orders", "list", self.active_orders, calls_per_minute=300),
            SignedRoute("POST", f"{ORDERS}/trade_history", "trades", self.trade_history),
        ]

    async def balances(self, call: SignedCall) -> web.Response:
        return json_reply([self._views.balance(call.account, asset) for asset in call.account.totals])

    async def create(self, call: SignedCall) -> web.Response:
        row = self._place(call, Fields(call, self._style))
        await self._stream.flush(call.account)
        return json_reply({"orders": [row]})

    async def create_multiple(self, call: SignedCall) -> web.Response:
        """Place a batch of orders. Refused orders are silently left out of the reply, unless all are refused."""
        rows, refusals = [], []
        for fields in Fields(call, self._style).each("orders"):
            try:
                if fields.choice("ecode", BATCH_ECODE) != fields.listing().ecode:
                    raise fields.invalid()
                rows.append(self._place(call, fields))
            except Refusal as refusal:
                refusals.append(refusal)
        await self._stream.flush(call.account)
        return json_reply({"orders": rows}) if rows else refusals[0].response

    async def edit(self, call: SignedCall) -> web.Response:
        order, price = self._find_order(call), Fields(call, self._style).amount("price_per_unit")
        self._require_open(call, order, "edited")
        check_order(LISTINGS[order.symbol], order.quantity, price, price)
        try:
            self._engine.amend(order, order.quantity, price)
        except InsufficientFunds:
            return self._insufficient_funds()
        reply = json_reply(self._views.order(order))
        self._engine.match(order)
        return reply

    async def cancel(self, call: SignedCall) -> web.Response:
        order = self._find_order(call)
        self._require_open(call, order, "cancelled")
        return self._cancel([order])

    async def cancel_by_ids(self, call: SignedCall) -> web.Response:
        return self._cancel(self._find_orders(call))

    async def cancel_all(self, call: SignedCall) -> web.Response:
        return self._cancel(self._active_orders(call))

    async def status(self, call: SignedCall) -> web.Response:
        return json_reply(self._views.order(self._find_order(call)))

    async def status_multiple(self, call: SignedCall) -> web.Response:
        return json_reply([self._views.order(order) for order in self._find_orders(call)])

    async def active_orders(self, call: SignedCall) -> web.Response:
        fields, orders = Fields(call, self._style), self._active_orders(call)
        page = fields.integer("page", 1, least=1)
        size = min(fields.integer("size", DEFAULT_PAGE_SIZE, least=1), MAX_PAGE_SIZE[self._style])
        rows = [self._views.order(order) for order in orders[(page - 1) * size : page * size]]
        headers = {"x-pagination": pagination(len(orders), page, size)}
        return json_reply({"orders": rows} if self._style == "notes" else rows, headers=headers)

    async def trade_history(self, call: SignedCall) -> web.Response:
        fields = Fields(call, self._style)
        limit = min(fields.integer("limit", DEFAULT_TRADES, least=1), MAX_TRADES[self._style])
        after_id = fields.integer("from_id", 0)
        start, end = fields.integer("from_timestamp", 0), fields.integer("to_timestamp", sys.maxsize)
        symbols = [fields.listing("symbol").symbol] if "symbol" in fields else LISTINGS
        trades = [trade for trade in call.account.trades if trade.id > after_id and trade.order.symbol in symbols]
        rows = [row for row in map(self._views.trade, trades) if start <= row["timestamp"] <= end]
        if "sort" in fields and fields.choice("sort", "asc", "desc") == "desc":
            rows.reverse()
        return json_reply(rows[:limit])

    def _place(self, call: SignedCall, fields: Fields) -> Json:
        listing, side, quantity = fields.listing(), fields.side(), fields.amount("total_quantity")
        is_limit = fields.choice("order_type", "limit_order", "market_order") == "limit_order"
        price = fields.amount("price_per_unit") if is_limit else None
        client_id = fields.text("client_order_id") if "client_order_id" in fields else None
        if client_id is not None:
            check_client_id(call, client_id)
        prices = self._engine.prices
        check_order(prices.current_rules(listing), quantity, price, prices.touch(listing.symbol, side))
        try:
            order = self._engine.accept(call.account, listing.symbol, side, quantity, price, client_id)
        except InsufficientFunds:
            raise Refusal(self._insufficient_funds()) from None
        # The reply shows the order as it was accepted, so it is older than the stream events that arrive before it.
        row = self._views.placed_order(order)
        self._engine.match(order)
        return row

    def _find_order(self, call: SignedCall) -> SimOrder:
        fields = Fields(call, self._style)
        if "id" in fields:
            order = self._engine.find(call.account, fields.text("id"))
        else:
            order = call.account.orders_by_client_id.get(fields.text("client_order_id"))
        if order is None:
            raise Refusal(order_not_found())
        return order

    def _find_orders(self, call: SignedCall) -> list[SimOrder]:
        """Return the orders that the request names. Unknown ids are silently skipped."""
        fields = Fields(call, self._style)
        if "ids" in fields:
            found = [self._engine.find(call.account, order_id) for order_id in fields.batch("ids")]
        else:
            found = [call.account.orders_by_client_id.get(each) for each in fields.batch("client_order_ids")]
        return [order for order in found if order]

    def _active_orders(self, call: SignedCall) -> list[SimOrder]:
        fields = Fields(call, self._style)
        listing = fields.listing()
        sides = [fields.side()] if "side" in fields else ["buy", "sell"]
        orders = call.account.orders
        return [order for order in orders if order.status == "open" and order.market is listing and order.side in sides]

    def _require_open(self, call: SignedCall, order: SimOrder, change: str) -> None:
        if order.status == "open":
            return
        if self._style == "notes":
            raise Fields(call, self._style).invalid()
        raise broken_rule(f"This order cannot be {change}")

    def _cancel(self, orders: list[SimOrder]) -> web.Response:
        for order in orders:
            if order.status == "open":
                self._engine.end(order, "cancelled")
        # The reference shows no body for any cancel.
        return json_reply({"code": 200, "message": "success"}) if self._style == "notes" else web.Response()

    def _insufficient_funds(self) -> web.Response:
        if self._style == "notes":
            return error(422, "Insufficient funds", errorCode="INSUFFICIENT_FUNDS")
        return error(400, "Insufficient funds")
