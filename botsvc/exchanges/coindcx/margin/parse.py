"""Parses CoinDCX's margin orders into domain objects.

One margin order becomes three things in turn: an entry order, a position and an exit order.
"""

from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal
from typing import Any

from botsvc.domain.amounts import ZERO
from botsvc.domain.intents import ExitType
from botsvc.domain.markets import Pair, Side
from botsvc.domain.orders import OrderPurpose, OrderReport, OrderStatus, OrderType
from botsvc.domain.positions import Bracket, MarginSettings, Position, PositionRef
from botsvc.exchanges import wire
from botsvc.exchanges.server_clock import ServerClock

# An exit has no id of its own, so it takes the margin order's id with this suffix.
EXIT_SUFFIX = ":exit"

_END_STATUSES = {"rejected": OrderStatus.REJECTED, "cancelled": OrderStatus.CANCELLED, "close": OrderStatus.CANCELLED}
# An exit price within this fraction of the stop or target is attributed to it.
_TRIGGER_TOLERANCE = Decimal("0.002")


def position(row: Any, pair: Pair) -> Position | None:
    """Return the position that a margin order holds, or None if it holds none."""
    quantity = _size(row, "active_pos")
    if not quantity or row["status"] == "close":
        return None
    order_id = wire.identifier(row["id"])
    return Position(
        ref=PositionRef(pair, Side(row["side"]), order_id),
        exchange_id=order_id,
        quantity=quantity,
        entry=wire.amount(row["avg_entry"]),
        terms=MarginSettings(wire.positive(row.get("leverage")), currency=pair.quote),
        margin=wire.amount(row.get("initial_margin") or 0),
        liquidation_price=None,
        bracket=_bracket(row),
        trailing=bool(row.get("trailing_sl")),
    )


def reports(row: Any, pair: Pair, server_clock: ServerClock) -> Iterator[OrderReport]:
    """Yield a report of a margin order's entry and, once its position has closed, one of its exit."""
    quantity, exited, status = wire.amount(row["quantity"]), _size(row, "exit_pos"), row["status"]
    entered = min(quantity, max(_size(row, "total_pos"), _size(row, "active_pos") + exited))
    at_market = row["order_type"] == "market_order"
    entry = OrderReport(
        exchange_id=wire.identifier(row["id"]),
        pair=pair,
        side=Side(row["side"]),
        style=OrderType.MARKET if at_market else OrderType.LIMIT,
        state=OrderStatus.FILLED if entered == quantity else _END_STATUSES.get(status, OrderStatus.OPEN),
        quantity=quantity,
        price=None if at_market else wire.positive(row.get("price")),
        filled=entered,
        average_price=wire.positive(row.get("avg_entry")),
        fee=wire.positive(row.get("entry_fee")),
        created_at=server_clock.to_ours(wire.moment(row.get("created_at"))),
        updated_at=server_clock.to_ours(wire.moment(row.get("updated_at"))),
        trigger=wire.positive(row.get("stop_price")),
    )
    yield entry
    if status == "close" and exited:
        price = wire.positive(row.get("avg_exit"))
        yield replace(
            exit_report(entry.exchange_id, pair, entry.side.opposite, exited),
            state=OrderStatus.FILLED,
            filled=exited,
            average_price=price,
            fee=wire.positive(row.get("exit_fee")),
            created_at=entry.updated_at,
            updated_at=entry.updated_at,
            role=_exit_purpose(entry.side, price, _bracket(row)),
        )


def exit_report(order_id: str, pair: Pair, side: Side, quantity: Decimal) -> OrderReport:
    """Return an open, unfilled report for the exit of the margin order `order_id`."""
    return OrderReport(
        order_id + EXIT_SUFFIX,
        pair,
        side,
        OrderType.MARKET,
        OrderStatus.OPEN,
        quantity,
        None,
        ZERO,
        role=OrderPurpose.CLOSE,
        position_tag=order_id,
    )


def _size(row: Any, field: str) -> Decimal:
    return abs(wire.amount(row.get(field) or 0))


def _bracket(row: Any) -> Bracket:
    prices = {ExitType.STOP_LOSS: row.get("sl_price"), ExitType.TAKE_PROFIT: row.get("target_price")}
    return {exit_: price for exit_, value in prices.items() if (price := wire.positive(value))}


def _exit_purpose(side: Side, price: Decimal | None, bracket: Bracket) -> OrderPurpose:
    """Infer from the exit price whether the stop-loss, the take-profit or a plain close ended a position.

    The API reference names no field that says why an order closed.
    """
    for exit_, trigger in bracket.items():
        if price and (exit_.is_reached(side, trigger, price) or abs(price / trigger - 1) <= _TRIGGER_TOLERANCE):
            return OrderPurpose(exit_.value)
    return OrderPurpose.CLOSE
