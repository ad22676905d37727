"""Cobidex's signed futures routes."""

from aiohttp import web

from botsvc.sandbox.exchanges.cobidex.contracts import BY_SYMBOL
from botsvc.sandbox.exchanges.cobidex.errors import Error
from botsvc.sandbox.exchanges.cobidex.gateway import PREFIX, not_found
from botsvc.sandbox.exchanges.cobidex.rules import Fields, read_order, translating_errors
from botsvc.sandbox.exchanges.cobidex.views import Views
from botsvc.sandbox.exchanges.model import Style
from botsvc.sandbox.exchanges.perps import ledger
from botsvc.sandbox.exchanges.perps.engine import PerpEngine
from botsvc.sandbox.exchanges.perps.orders import PerpOrder, PerpTrade
from botsvc.sandbox.exchanges.routes import Route, SignedCall, SignedRoute
from botsvc.sandbox.exchanges.wire import Json, json_reply

DEFAULT_TRADES = 100
MAX_TRADES = 1000
EMPTY_SUCCESS = {"code": "0", "msg": "success", "data": None}


class AccountRoutes:
    """Handlers for futures orders, trades, the account and leverage."""

    def __init__(self, style: Style, engine: PerpEngine, views: Views) -> None:
        self.has_edit_lever = True
        self._style: Style = style
        self._notes = style == "notes"
        self._engine = engine
        self._book = engine.book
        self._views = views

    def routes(self) -> list[Route]:
        return [
            SignedRoute("POST", f"{PREFIX}/order", "perp_place", self.place),
            SignedRoute("GET", f"{PREFIX}/order", "perp_order", self.order),
            SignedRoute("POST", f"{PREFIX}/cancel", "perp_cancel", self.cancel),
            SignedRoute("GET", f"{PREFIX}/openOrders", "perp_list", self.open_orders),
            SignedRoute("GET", f"{PREFIX}/myTrades", "perp_trades", self.trades),
            SignedRoute("GET", f"{PREFIX}/account", "positions", self.account),
            SignedRoute("POST", f"{PREFIX}/edit_lever", "leverage", self.edit_lever),
        ]

    async def place(self, call: SignedCall) -> web.Response:
        order = read_order(self._fields(call), self._book, call.account)
        with translating_errors(self._style):
            self._engine.accept(order)
        self._engine.match(order)
        return self._acknowledge(order)

    async def order(self, call: SignedCall) -> web.Response:
        order = self._find(call)
        if self._notes:
            return json_reply(self._views.order(order) if order else EMPTY_SUCCESS)
        return json_reply([self._views.order(order)]) if order else Error.NO_SUCH_ORDER.reply(self._style)

    async def cancel(self, call: SignedCall) -> web.Response:
        order = self._find(call)
        if order is None:
            return Error.NO_SUCH_ORDER.reply(self._style)
        if not order.live:
            return Error.FINISHED.reply(self._style)
        self._engine.cancel(order)
        return self._acknowledge(order)

    async def open_orders(self, call: SignedCall) -> web.Response:
        contract, orders = self._fields(call).contract(), self._book.orders[call.account].values()
        return self._list([self._views.order(o) for o in orders if o.live and BY_SYMBOL[o.symbol] is contract])

    async def trades(self, call: SignedCall) -> web.Response:
        """List the latest trades, newest first. With `fromId`, list from that trade on, oldest first."""
        fields = self._fields(call)
        contract, first = fields.contract(), fields.integer("fromId", 0)
        trades = [
            entry
            for entry in self._book.wallet(call.account).history
            if isinstance(entry, PerpTrade) and BY_SYMBOL[entry.order.symbol] is contract and entry.id >= first
        ]
        if "fromId" not in fields:
            trades.reverse()
        limit = min(fields.integer("limit", DEFAULT_TRADES), MAX_TRADES)
        return self._list([self._views.trade(trade) for trade in trades[:limit]])

    async def account(self, call: SignedCall) -> web.Response:
        account = self._views.account(self._book.wallet(call.account))
        if self._engine.hides_positions():
            account["positionVos"] = []
        return json_reply({"account": [account]})

    async def edit_lever(self, call: SignedCall) -> web.Response:
        if not self.has_edit_lever:
            return not_found()
        fields = self._fields(call)
        symbol, leverage = fields.trading_contract().market.symbol, fields.amount("nowLevel")
        fields.require(leverage == leverage.to_integral_value())
        legs = [self._book.position(call.account, symbol, direction=each) for each in ("long", "short")]
        with translating_errors(self._style):
            ledger.change_leverage(legs, leverage)
        for leg in legs:
            self._engine.updated(leg)
        return json_reply(EMPTY_SUCCESS)

    def _fields(self, call: SignedCall) -> Fields:
        return Fields(self._style, call.request, call.body)

    def _find(self, call: SignedCall) -> PerpOrder | None:
        fields = self._fields(call)
        contract, order = fields.contract(), self._book.orders[call.account].get(fields.text("orderId"))
        return order if order and BY_SYMBOL[order.symbol] is contract else None

    def _acknowledge(self, order: PerpOrder) -> web.Response:
        # The id is a number in the reference's sample, and a string in its field table.
        return json_reply({"orderId": order.id if self._notes else int(order.id)})

    def _list(self, rows: list[Json]) -> web.Response:
        return json_reply(EMPTY_SUCCESS if self._notes and not rows else rows)
