"""Batches of spot orders and cancels. Cobidex's reference has none: these are the routes of its siblings."""

import json
from decimal import Decimal

from aiohttp import web

from botsvc.sandbox.exchanges.cobidex.gateway import not_found
from botsvc.sandbox.exchanges.cobidex.spot.desk import Desk
from botsvc.sandbox.exchanges.cobidex.spot.fields import Fields
from botsvc.sandbox.exchanges.cobidex.spot.gateway import PREFIX
from botsvc.sandbox.exchanges.cobidex.spot.markets import SpotMarket
from botsvc.sandbox.exchanges.cobidex.spot.replies import SUCCESS, SpotError, SpotRefusal, require, success
from botsvc.sandbox.exchanges.gateway import Route, SignedCall, SignedRoute
from botsvc.sandbox.exchanges.model import SimAccount
from botsvc.sandbox.exchanges.wire import Json

MAX_BATCHES = {f"{PREFIX}/mass_replace": 100, f"{PREFIX}/mass_replaceV2": 1000}


class BatchRoutes:
    def __init__(self, desk: Desk) -> None:
        self.present = True
        self._desk = desk

    def routes(self) -> list[Route]:
        return [SignedRoute("POST", path, "batch", self.replace) for path in MAX_BATCHES]

    async def replace(self, call: SignedCall) -> web.Response:
        """Each item succeeds or fails alone. Cancels go first, and so free funds for the new orders."""
        if not self.present:
            return not_found()
        fields, most = Fields.of(call), MAX_BATCHES[call.request.path]
        market, ids, orders = fields.market(), _items(fields, "mass_cancel", most), _items(fields, "mass_place", most)
        require(ids or orders)
        cancelled = [self._cancel(call.account, market, str(order_id)) for order_id in ids]
        placed = [self._place(call.account, market, order) for order in orders]
        return success({"mass_cancel": cancelled, "mass_place": placed})

    def _cancel(self, account: SimAccount, market: SpotMarket, order_id: str) -> Json:
        try:
            self._desk.cancel(account, market, order_id)
        except SpotRefusal as refusal:
            return refusal.error.fields | {"order_id": order_id}
        return SUCCESS | {"order_id": order_id}

    def _place(self, account: SimAccount, market: SpotMarket, values: object) -> Json:
        try:
            order = self._desk.place(account, market, Fields(values if isinstance(values, dict) else {}))
        except SpotRefusal as refusal:
            return refusal.error.fields | {"order_id": None}
        return SUCCESS | {"order_id": order.id}


def _items(fields: Fields, name: str, most: int) -> list[object]:
    """A JSON array inside one of the form's values."""
    try:
        items = json.loads(fields.text(name), parse_float=Decimal) if name in fields else []
    except ValueError:
        items = None
    if not isinstance(items, list) or len(items) > most:
        raise SpotRefusal(SpotError.PARAMETER)
    return items
