"""BitDAX's signed routes."""

from decimal import Decimal

from aiohttp import web

from botsvc.sandbox.exchanges.bitdax.gateway import PREFIX, field_error, named_error, not_found
from botsvc.sandbox.exchanges.bitdax.markets import ASSET_NAMES
from botsvc.sandbox.exchanges.bitdax.order_queue import OrderQueue
from botsvc.sandbox.exchanges.bitdax.otc import OtcOrders, OtcTerms
from botsvc.sandbox.exchanges.bitdax.rules import Fields, check_order
from botsvc.sandbox.exchanges.bitdax.views import LIMIT_TYPE, OTC_TYPE, SIDES, STATES, Views
from botsvc.sandbox.exchanges.matching import InsufficientFunds, MatchingEngine
from botsvc.sandbox.exchanges.model import Side, SimAccount, SimOrder, Style
from botsvc.sandbox.exchanges.routes import Route, SignedCall, SignedRoute
from botsvc.sandbox.exchanges.wire import Json, Refusal, json_reply

ORDERS = f"{PREFIX}/order"
ONE_ORDER = ORDERS + "/{id:[0-9]+}"
DEFAULT_ROWS = 5
DONE = {"status": 1, "data": None}


class AccountRoutes:
    """Handlers for balances and orders."""

    def __init__(self, style: Style, engine: MatchingEngine, views: Views, queue: OrderQueue, otc: OtcOrders) -> None:
        self._notes = style == "notes"
        self._engine = engine
        self._views = views
        self._queue = queue
        self._otc = otc

    def routes(self) -> list[Route]:
        amend_method, amend_path = ("POST", f"{ORDERS}/update/") if self._notes else ("PUT", ONE_ORDER)
        return [
            SignedRoute("GET", f"{PREFIX}/balance", "balances", self.balances),
            SignedRoute("GET", PREFIX + "/balance/{asset}", "balances", self.balance),
            SignedRoute("GET", ORDERS, "list", self.orders),
            SignedRoute("POST", ORDERS, "place", self.place),
            SignedRoute("GET", ONE_ORDER, "order", self.details),
            SignedRoute("DELETE", ONE_ORDER, "cancel", self.cancel),
            SignedRoute(amend_method, amend_path, "amend", self.amend),
        ]

    async def balances(self, call: SignedCall) -> web.Response:
        return json_reply({asset: _wallet(call.account, asset) for asset in call.account.totals})

    async def balance(self, call: SignedCall) -> web.Response:
        asset = call.request.match_info["asset"]
        return json_reply({"currency": asset} | _wallet(call.account, asset)) if asset in ASSET_NAMES else not_found()

    async def orders(self, call: SignedCall) -> web.Response:
        query = Fields(call.request.query)
        orders = _filtered(call.account.orders[::-1], query)
        if not self._notes:
            return json_reply([self._views.listed(order) for order in orders[: query.integer("limit", len(orders))]])
        limit, offset = query.integer("limit", DEFAULT_ROWS) or DEFAULT_ROWS, query.integer("offset", 0)

        def link(start: int) -> str:
            return str(call.request.url.update_query(limit=limit, offset=start))

        return json_reply(
            {
                "count": len(orders),
                "next": link(offset + limit) if offset + limit < len(orders) else None,
                "previous": link(max(0, offset - limit)) if offset else None,
                "results": [self._views.listed(order) for order in orders[offset : offset + limit]],
            }
        )

    async def details(self, call: SignedCall) -> web.Response:
        return json_reply(self._views.details(self._find(call, call.request.match_info["id"])))

    async def place(self, call: SignedCall) -> web.Response:
        fields = Fields.of_body(call)
        is_otc = fields.choice("type", [LIMIT_TYPE, OTC_TYPE]) == OTC_TYPE
        market, side, quantity = fields.market(), _side(fields), fields.amount("quantity")
        terms = self._otc_terms(call, fields) if is_otc else None
        price = self._price(fields, terms, market.symbol, side)
        check_order(self._engine.prices.current_rules(market), quantity, price)
        try:
            order = self._engine.accept(call.account, market.symbol, side, quantity, price)
        except InsufficientFunds:
            raise named_error("NotEnoughFunds") from None
        if terms:
            self._otc.terms[order] = terms
        self._queue.match(order)
        return json_reply(self._views.placed(order), 201 if self._notes else 200)

    async def amend(self, call: SignedCall) -> web.Response:
        fields = Fields.of_body(call)
        order = self._find(call, str(fields.integer("id")) if self._notes else call.request.match_info["id"])
        terms = self._otc_terms(call, fields) if order in self._otc.terms else None
        quantity, price = fields.amount("quantity"), self._price(fields, terms, order.symbol, order.side)
        if order.status != "open":
            raise named_error("OrderNotOpened")
        if quantity <= order.filled:
            raise field_error("quantity", "It must be more than has been filled.", "invalid")
        check_order(self._engine.prices.current_rules(order.market), quantity, price)
        try:
            self._engine.amend(order, quantity, price)
        except InsufficientFunds:
            raise named_error("NotEnoughFunds") from None
        if terms:
            self._otc.terms[order] = terms
        self._queue.match(order)
        return json_reply(DONE)

    async def cancel(self, call: SignedCall) -> web.Response:
        order = self._find(call, call.request.match_info["id"])
        if order.status != "open":
            raise named_error("OrderNotOpened")
        self._queue.cancel(order)
        return web.Response(status=204) if self._notes else json_reply(DONE)

    def _otc_terms(self, call: SignedCall, fields: Fields) -> OtcTerms:
        if call.account not in self._otc.allowed:
            raise named_error("AutoOrdersDisabled")
        return fields.otc_terms()

    def _price(self, fields: Fields, terms: OtcTerms | None, symbol: str, side: Side) -> Decimal:
        return terms.price(side, self._engine.prices.mids[symbol]) if terms else fields.amount("price")

    def _find(self, call: SignedCall, order_id: str) -> SimOrder:
        order = self._engine.find(call.account, order_id)
        if order is None:
            raise Refusal(not_found())
        return order


def _wallet(account: SimAccount, asset: str) -> Json:
    return {"actual": account.free(asset), "orders": account.locked(asset)}


def _side(fields: Fields) -> Side:
    return SIDES[fields.choice("operation", range(len(SIDES)))]


def _filtered(orders: list[SimOrder], query: Fields) -> list[SimOrder]:
    if "pair" in query:
        market = query.market()
        orders = [order for order in orders if order.market is market]
    if "state" in query:
        state = query.choice("state", STATES.values())
        orders = [order for order in orders if STATES[order.status] == state]
    if "operation" in query:
        side = _side(query)
        orders = [order for order in orders if order.side == side]
    return orders
