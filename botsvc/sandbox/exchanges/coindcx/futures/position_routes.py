"""CoinDCX's futures position routes."""

from decimal import Decimal

from aiohttp import web

from botsvc.sandbox.exchanges.coindcx.futures import rules
from botsvc.sandbox.exchanges.coindcx.futures.stream import FuturesStream
from botsvc.sandbox.exchanges.coindcx.futures.views import FuturesViews, position_id
from botsvc.sandbox.exchanges.coindcx.gateway import error, success
from botsvc.sandbox.exchanges.coindcx.paging import page_of
from botsvc.sandbox.exchanges.coindcx.rules import BrokenRule, Fields, broken_rule, unprocessable
from botsvc.sandbox.exchanges.model import Style
from botsvc.sandbox.exchanges.perps import ledger
from botsvc.sandbox.exchanges.perps.engine import PerpEngine
from botsvc.sandbox.exchanges.perps.orders import Guard
from botsvc.sandbox.exchanges.perps.positions import SimPosition
from botsvc.sandbox.exchanges.routes import Route, SignedCall, SignedRoute
from botsvc.sandbox.exchanges.wire import Json, Refusal, json_reply

POSITIONS = f"{rules.FUTURES}/positions"
GUARDS: dict[str, Guard] = {"take_profit": "take_profit_market", "stop_loss": "stop_market"}


class PositionRoutes:
    """Handlers for positions: listing, leverage, margin, exit, take-profit and stop-loss."""

    def __init__(self, style: Style, engine: PerpEngine, views: FuturesViews, stream: FuturesStream) -> None:
        self._style: Style = style
        self._engine = engine
        self._book = engine.book
        self._views = views
        self._stream = stream

    def routes(self) -> list[Route]:
        return [
            SignedRoute("POST", POSITIONS, "positions", self.positions),
            SignedRoute("POST", f"{POSITIONS}/update_leverage", "leverage", self.update_leverage),
            SignedRoute("POST", f"{POSITIONS}/margin_type", "margin_type", self.margin_type),
            SignedRoute("POST", f"{POSITIONS}/add_margin", "add_margin", self.add_margin),
            SignedRoute("POST", f"{POSITIONS}/remove_margin", "remove_margin", self.remove_margin),
            SignedRoute("POST", f"{POSITIONS}/exit", "exit", self.exit),
            SignedRoute("POST", f"{POSITIONS}/create_tpsl", "tpsl", self.create_tpsl),
        ]

    async def positions(self, call: SignedCall) -> web.Response:
        """List positions, including flat ones. A pair that is requested by name always has one."""
        fields = Fields(call, self._style)
        currencies = rules.read_currencies(fields)
        if self._engine.hides_positions():
            return json_reply([])
        if "pairs" in fields:
            symbols = [rules.PAIRS[pair].symbol for pair in fields.text("pairs").split(",") if pair in rules.PAIRS]
            found = [self._book.position(call.account, symbol, each) for symbol in symbols for each in currencies]
        else:
            found = [position for position in self._book.positions(call.account) if position.currency in currencies]
        if "position_ids" in fields:
            ids = fields.text("position_ids").split(",")
            found = [position for position in found if position_id(position) in ids]
        return json_reply([self._views.position(position) for position in page_of(found, fields)])

    async def update_leverage(self, call: SignedCall) -> web.Response:
        fields = Fields(call, self._style)
        position = self._by_id(call) if "id" in fields else self._by_pair(call)
        if (leverage := fields.number("leverage")) < 1:
            raise broken_rule("Leverage cannot be less than 1x")
        with rules.translating_errors(position):
            ledger.change_leverage([position], leverage)
        self._engine.updated(position)
        return success()

    async def margin_type(self, call: SignedCall) -> web.Response:
        position = self._by_pair(call)
        cross = Fields(call, self._style).choice("margin_type", "isolated", "crossed") == "crossed"
        if cross and position.currency != "USDT":
            raise unprocessable("Cross margin is for USDT only")
        if cross != position.cross and (position.quantity or position.live_orders):
            raise unprocessable("Cannot change margin type with an active position or open orders")
        position.cross = cross
        self._engine.updated(position)
        return json_reply([self._views.position(position)])

    async def add_margin(self, call: SignedCall) -> web.Response:
        position, amount = self._isolated_position(call), Fields(call, self._style).number("amount")
        with rules.translating_errors(position):
            ledger.add_margin(position, amount)
        self._engine.updated(position)
        return success()

    async def remove_margin(self, call: SignedCall) -> web.Response:
        position, amount = self._isolated_position(call), Fields(call, self._style).number("amount")
        if amount > position.margin * position.wallet.rate:
            raise unprocessable("Cannot remove margin more than available in position")
        with rules.translating_errors(position):
            ledger.remove_margin(position, amount)
        self._engine.updated(position)
        return success()

    async def exit(self, call: SignedCall) -> web.Response:
        position = self._active_position(call)
        rules.check_active(position)
        group_id = self._engine.exit(position)
        await self._stream.flush(call.account)
        return success(data={"group_id": group_id})

    async def create_tpsl(self, call: SignedCall) -> web.Response:
        fields, position = Fields(call, self._style), self._active_position(call)
        triggers = {}
        for name, kind in GUARDS.items():
            if name in fields:
                fields.nested(name).choice("order_type", kind)
                triggers[name] = fields.nested(name).number("stop_price")
        if not triggers:
            raise fields.invalid()
        results = {
            name: self._create_trigger_order(position, GUARDS[name], trigger) for name, trigger in triggers.items()
        }
        self._engine.updated(position)
        return json_reply(results)

    def _create_trigger_order(self, position: SimPosition, kind: Guard, trigger: Decimal) -> Json:
        """Create the take-profit or the stop-loss, and return its result. Each succeeds or fails independently."""
        is_stop = kind == "stop_market"
        if position.guard(kind):
            return {"success": False, "error": f"{'SL' if is_stop else 'TP'} already exists"}
        if is_stop and self._engine.refusing_stop_loss:
            return {"success": False, "error": "SL could not be created"}
        try:
            rules.check_trigger(position.market, kind, position.closing_side, trigger, position.mark)
        except BrokenRule as broken:
            return {"success": False, "error": broken.message}
        return self._views.order(self._engine.guard(position, kind, trigger))

    def _by_pair(self, call: SignedCall) -> SimPosition:
        fields = Fields(call, self._style)
        return self._book.position(call.account, rules.read_market(fields).symbol, rules.read_currency(fields))

    def _by_id(self, call: SignedCall) -> SimPosition:
        wanted = Fields(call, self._style).text("id")
        for position in self._book.positions(call.account):
            if position_id(position) == wanted:
                return position
        raise Refusal(error(404, "Position not found"))

    def _active_position(self, call: SignedCall) -> SimPosition:
        position = self._by_id(call)
        if not position.quantity:
            raise unprocessable("No active position")
        return position

    def _isolated_position(self, call: SignedCall) -> SimPosition:
        position = self._by_id(call)
        if not position.quantity:
            raise unprocessable("Cannot change margin for an inactive position")
        if position.cross:
            raise unprocessable("Cannot change margin for a cross margin position")
        return position
