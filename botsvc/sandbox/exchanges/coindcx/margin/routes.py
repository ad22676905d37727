"""CoinDCX's margin routes."""

from decimal import Decimal

from aiohttp import web

from botsvc.sandbox.exchanges.coindcx.gateway import order_not_found, success
from botsvc.sandbox.exchanges.coindcx.margin.engine import MarginEngine
from botsvc.sandbox.exchanges.coindcx.margin.orders import MarginOrder
from botsvc.sandbox.exchanges.coindcx.margin.views import MarginViews
from botsvc.sandbox.exchanges.coindcx.paging import MAX_SIZE, pagination
from botsvc.sandbox.exchanges.coindcx.rules import Fields, broken_rule, check_order, unprocessable
from botsvc.sandbox.exchanges.matching import InsufficientFunds
from botsvc.sandbox.exchanges.model import Style
from botsvc.sandbox.exchanges.routes import Route, SignedCall, SignedRoute
from botsvc.sandbox.exchanges.wire import Refusal, json_reply, plain

MARGIN = "/exchange/v1/margin"
ORDER_TYPES = ("market_order", "limit_order", "stop_limit", "take_profit")
STATUSES = {"init", "open", "close", "rejected", "cancelled", "partial_entry", "partial_close", "triggered"}
DEFAULT_PAGE_SIZE = 10


class MarginRoutes:
    """Handlers that create, edit, exit and list margin orders."""

    def __init__(self, style: Style, engine: MarginEngine, views: MarginViews) -> None:
        self._style: Style = style
        self._engine = engine
        self._views = views

    def routes(self) -> list[Route]:
        return [
            SignedRoute("POST", f"{MARGIN}/create", "margin_place", self.create),
            SignedRoute("POST", f"{MARGIN}/cancel", "margin_cancel", self.cancel),
            SignedRoute("POST", f"{MARGIN}/exit", "margin_exit", self.exit),
            SignedRoute("POST", f"{MARGIN}/edit_target", "margin_edit", self.edit_target),
            SignedRoute("POST", f"{MARGIN}/edit_price_of_target_order", "margin_edit", self.edit_target_order),
            SignedRoute("POST", f"{MARGIN}/edit_sl", "margin_edit", self.edit_stop),
            SignedRoute("POST", f"{MARGIN}/edit_trailing_sl", "margin_edit", self.edit_trailing_stop),
            SignedRoute("POST", f"{MARGIN}/add_margin", "margin_funds", self.add_margin),
            SignedRoute("POST", f"{MARGIN}/remove_margin", "margin_funds", self.remove_margin),
            SignedRoute("POST", f"{MARGIN}/fetch_orders", "margin_list", self.fetch_orders),
            SignedRoute("POST", f"{MARGIN}/order", "margin_order", self.order),
        ]

    async def create(self, call: SignedCall) -> web.Response:
        order = self._read_order(call)
        max_leverage = self._engine.offers.get((order.symbol, order.side))
        if not max_leverage:
            raise broken_rule("Margin trading is not available on this market")
        if not 1 <= order.leverage <= max_leverage:
            raise broken_rule(f"Leverage should be between 1 and {plain(max_leverage)}")
        check_order(order.market, order.quantity, order.price, self._engine.basis(order))
        if self._engine.trigger_reached(order):
            raise broken_rule("Stop price has already been reached")
        try:
            self._engine.accept(order)
        except InsufficientFunds:
            raise broken_rule("Insufficient funds") from None
        reply = json_reply([self._views.placed(order)])
        self._engine.advance(order)
        return reply

    async def cancel(self, call: SignedCall) -> web.Response:
        order = self._find(call)
        if not order.waiting:
            raise unprocessable("This order cannot be cancelled")
        self._engine.cancel(order)
        return success("Cancellation accepted")

    async def exit(self, call: SignedCall) -> web.Response:
        order = self._find(call)
        if not order.active:
            raise unprocessable("This order has no position to exit")
        self._engine.exit(order)
        return success("Order exit accepted")

    async def edit_target(self, call: SignedCall) -> web.Response:
        order = self._live_order(call)
        self._engine.set_target(order, self._target(Fields(call, self._style), order))
        return success("Target price updated")

    async def edit_target_order(self, call: SignedCall) -> web.Response:
        target = self._live_order(call).resting_target
        if target is None or target.id != Fields(call, self._style).integer("itpo_id", 0):
            return order_not_found()
        return await self.edit_target(call)

    async def edit_stop(self, call: SignedCall) -> web.Response:
        self._move_stop(call, trailing=False)
        return success("SL price updated")

    async def edit_trailing_stop(self, call: SignedCall) -> web.Response:
        self._move_stop(call, trailing=True)
        return success("Trailing SL price updated")

    async def add_margin(self, call: SignedCall) -> web.Response:
        order = self._live_order(call)
        try:
            self._engine.set_margin(order, order.margin + Fields(call, self._style).amount("amount"))
        except InsufficientFunds:
            raise broken_rule("Insufficient funds") from None
        return success("Margin added successfully")

    async def remove_margin(self, call: SignedCall) -> web.Response:
        order = self._live_order(call)
        left, price = order.margin - Fields(call, self._style).amount("amount"), self._engine.basis(order)
        max_leverage = self._engine.offers.get((order.symbol, order.side)) or order.leverage
        if left < order.margin_at(price, max_leverage):
            raise unprocessable(f"Leverage cannot exceed {plain(max_leverage)}")
        if not order.beyond(self._engine.current(order), order.automatic_stop(price, left)):
            raise unprocessable("SL would be triggered instantly")
        self._engine.set_margin(order, left)
        return success("Margin removed successfully")

    async def fetch_orders(self, call: SignedCall) -> web.Response:
        """List margin orders, newest first."""
        fields = Fields(call, self._style)
        statuses = set(fields.text("status").split(",")) if "status" in fields else STATUSES
        if not statuses <= STATUSES:
            raise fields.invalid()
        market = fields.listing() if "market" in fields else None
        orders = [
            order
            for order in reversed(self._engine.orders[call.account].values())
            if self._views.status(order) in statuses and (market is None or order.market is market)
        ]
        page, details = fields.integer("page", 1, least=1), fields.flag("details")
        size = min(fields.integer("size", DEFAULT_PAGE_SIZE, least=1), MAX_SIZE)
        rows = [self._views.order(order, details=details) for order in orders[(page - 1) * size : page * size]]
        return json_reply(rows, headers={"x-pagination": pagination(len(orders), page, size)})

    async def order(self, call: SignedCall) -> web.Response:
        return json_reply([self._views.order(self._find(call), details=Fields(call, self._style).flag("details"))])

    def _read_order(self, call: SignedCall) -> MarginOrder:
        fields = Fields(call, self._style)
        fields.choice("ecode", "B")
        order = MarginOrder(
            account=call.account,
            market=fields.listing(),
            side=fields.side(),
            quantity=fields.amount("quantity"),
            leverage=fields.amount("leverage") if "leverage" in fields else Decimal(1),
            order_type=fields.choice("order_type", *ORDER_TYPES),
            trailing=fields.flag("trailing_sl"),
        )
        if order.order_type != "market_order":
            order.price = fields.amount("price")
        if order.order_type in ("stop_limit", "take_profit"):
            order.trigger = _price(fields, "stop_price", order)
        if "target_price" in fields:
            order.target = self._target(fields, order)
        return order

    def _target(self, fields: Fields, order: MarginOrder) -> Decimal:
        price = _price(fields, "target_price", order)
        if not order.beyond(price, self._engine.current(order)):
            raise broken_rule("Target price is on the wrong side of the current price")
        return price

    def _move_stop(self, call: SignedCall, *, trailing: bool) -> None:
        order = self._live_order(call)
        price, current = _price(Fields(call, self._style), "sl_price", order), self._engine.current(order)
        if order.trailing != trailing:
            raise unprocessable(f"This order's SL is {'' if order.trailing else 'not '}trailing")
        if not order.beyond(current, price):
            raise broken_rule("SL price is on the wrong side of the current price")
        if order.beyond(furthest := order.automatic_stop(self._engine.basis(order), order.margin), price):
            raise broken_rule(f"SL price cannot be beyond {plain(furthest)}")
        self._engine.set_stop(order, price, seen_from=current)

    def _find(self, call: SignedCall) -> MarginOrder:
        order = self._engine.orders[call.account].get(Fields(call, self._style).text("id"))
        if order is None:
            raise Refusal(order_not_found())
        return order

    def _live_order(self, call: SignedCall) -> MarginOrder:
        order = self._find(call)
        if not order.waiting and not order.active:
            raise unprocessable("This order has finished")
        return order


def _price(fields: Fields, name: str, order: MarginOrder) -> Decimal:
    price = fields.amount(name)
    if price % order.market.price_step:
        raise broken_rule(f"{order.market.quote} precision should be {order.market.price_precision}")
    return price
