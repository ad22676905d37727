"""Formats orders as BitDAX shows them."""

from collections.abc import Mapping
from decimal import Decimal

from botsvc.sandbox.exchanges.bitdax.markets import DECIMALS, pair_name
from botsvc.sandbox.exchanges.bitdax.otc import OtcTerms
from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.model import ZERO, Side, SimOrder, Style
from botsvc.sandbox.exchanges.wire import Json

STATES = {"open": 0, "filled": 1, "cancelled": 2, "reversed": 3}
# Indexed by the `operation` field.
SIDES: tuple[Side, Side] = ("buy", "sell")
LIMIT_TYPE = 0
OTC_TYPE = 2


class Views:
    """Builds an order's JSON for each route. According to the reference, each route shows different fields."""

    def __init__(self, style: Style, clock: Clock, otc_terms: Mapping[SimOrder, OtcTerms]) -> None:
        self._notes = style == "notes"
        self._clock = clock
        self._otc_terms = otc_terms

    def listed(self, order: SimOrder) -> Json:
        return self._common(order) | {
            "quantity_left": self._amount(order.unfilled),
            "vwap": self._amount(ZERO if order.status == "open" else order.average_price),
            "created": self._clock.milliseconds(order.created_at),
            "updated": self._clock.milliseconds(order.updated_at),
        }

    def placed(self, order: SimOrder) -> Json:
        if self._notes:
            return self.listed(order)
        return self._common(order) | {"quantity_left": self._amount(order.unfilled)}

    def details(self, order: SimOrder) -> Json:
        return self.listed(order) if self._notes else self._common(order) | {"matches": self._matches(order)}

    def callback(self, order: SimOrder) -> Json:
        row = self.listed(order)
        percent, limit = row.get("otc_percent"), row.get("otc_limit")
        return row | {
            "matches": self._matches(order),
            "otc_percent": percent,
            "otc_limit": limit,
            "data": {"special_data": {"limit": limit, "percent": percent}},
        }

    def _common(self, order: SimOrder) -> Json:
        return {
            "id": int(order.id),
            "pair": pair_name(order.market),
            "type": LIMIT_TYPE,
            "operation": SIDES.index(order.side),
            "state": STATES[order.status],
            "executed": bool(order.trades),
            "quantity": self._amount(order.quantity),
            "price": self._amount(order.price or ZERO),
        } | self._otc(order)

    def _otc(self, order: SimOrder) -> Json:
        if (terms := self._otc_terms.get(order)) is None:
            return {}
        return {"type": OTC_TYPE, "otc_percent": self._amount(terms.percent), "otc_limit": self._amount(terms.limit)}

    def _matches(self, order: SimOrder) -> list[Json]:
        price_field = "price" if self._notes else "order_price"
        return [
            {"id": trade.id, "quantity": self._amount(trade.quantity), price_field: self._amount(trade.price)}
            for trade in order.trades
        ]

    def _amount(self, value: Decimal) -> Decimal | str:
        """Format an amount as a number or as text, by style. As text, zero is "0E-8", as it is from BitDAX."""
        rounded = round(value, DECIMALS)
        return rounded if self._notes else str(rounded)
