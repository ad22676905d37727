"""Formats margin orders as CoinDCX shows them."""

from decimal import Decimal

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.coindcx.margin.orders import InternalOrder, MarginOrder
from botsvc.sandbox.exchanges.model import ZERO, Style
from botsvc.sandbox.exchanges.wire import Json

# The simulator shows this rate but never charges it.
INTEREST_PERCENT = Decimal("0.05")


class MarginViews:
    """Builds the JSON of margin orders and their internal orders."""

    def __init__(self, style: Style, clock: Clock) -> None:
        self._notes = style == "notes"
        self._clock = clock

    def status(self, order: MarginOrder) -> str:
        # The reference's glossary calls a resting order "open". Only `active_pos` then distinguishes it from a
        # position.
        if not self._notes and order.status == "init" and order.trigger is None:
            return "open"
        return order.status

    def placed(self, order: MarginOrder) -> Json:
        row = self.order(order, details=True)
        return row | {"status": "init", "orders": [each | {"status": "initial"} for each in row["orders"]]}

    def order(self, order: MarginOrder, *, details: bool) -> Json:
        row = {
            "id": order.id,
            "market": order.symbol,
            "side": order.side,
            "order_type": order.order_type,
            "status": self.status(order),
            "quantity": order.quantity,
            "price": order.price or order.entry,
            "stop_price": order.trigger or ZERO,
            "leverage": order.leverage,
            "initial_margin": order.margin,
            "sl_price": order.stop_loss,
            "target_price": order.target or ZERO,
            "trailing_sl": order.trailing,
            "trail_percent": round(order.trail * 100, 2) if order.trailing else None,
            "total_pos": order.quantity if order.entry else ZERO,
            "active_pos": order.active,
            "exit_pos": order.quantity if order.exit else ZERO,
            "avg_entry": order.entry,
            "avg_exit": order.exit,
            "pnl": order.profit,
            "result": None,
            "fee": order.market.fee_rate * 100,
            "entry_fee": order.fee_at(order.entry),
            "exit_fee": order.fee_at(order.exit),
            "interest": INTEREST_PERCENT,
            "interest_amount": 0,
            "created_at": self._clock.milliseconds(order.created_at),
            "updated_at": self._clock.milliseconds(order.updated_at),
        }
        return row | {"orders": [self._internal(order, each) for each in order.internal]} if details else row

    def _internal(self, order: MarginOrder, internal: InternalOrder) -> Json:
        enters = internal.stage == "stage_entry"
        filled = order.quantity if internal.status == "filled" else ZERO
        return {
            "id": internal.id,
            "bo_stage": internal.stage,
            "market": order.symbol,
            "side": order.side if enters else order.closing_side,
            "order_type": internal.order_type,
            "status": internal.status,
            "total_quantity": order.quantity,
            "filled_quantity": filled,
            "remaining_quantity": order.quantity - filled,
            "cancelled_quantity": order.quantity if internal.status == "cancelled" else ZERO,
            "price_per_unit": internal.price or internal.fill_price,
            "stop_price": order.trigger if enters and order.trigger else ZERO,
            "avg_price": internal.fill_price,
            "fee": order.market.fee_rate * 100,
            "fee_amount": order.fee_at(internal.fill_price),
            "timestamp": self._clock.milliseconds(internal.at) + Decimal("0.25"),
        }
