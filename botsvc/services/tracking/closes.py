"""Turns a request to close a position into exit goals on its trades."""

from dataclasses import replace
from decimal import Decimal

from botsvc.domain.amounts import HUNDRED, ZERO
from botsvc.domain.events import OrderDenied
from botsvc.domain.exit_goals import ExitGoal, ExitReason
from botsvc.domain.job_base import OrderSource
from botsvc.domain.jobs import ClosePosition
from botsvc.domain.orders import OrderPurpose
from botsvc.domain.positions import PositionRef
from botsvc.services.tracking.trade_book import TradeBook


def close_position(
    book: TradeBook, ref: PositionRef, quantity: Decimal | None, reason: ExitReason, source: OrderSource
) -> bool:
    """Set goals that close a quantity of a position, whoever owns it, or all of it if that is None.

    Return False if there is nothing to close.
    """
    in_position = book.whole_position(ref)
    goal = ExitGoal(ZERO, reason, source, book.now, whole_position=quantity is None)
    for trade in in_position:
        if quantity is None:
            book.set_goal(trade, goal)
        elif part := min(quantity, trade.kept):
            book.set_goal(trade, replace(goal, down_to=trade.kept - part))
            quantity -= part
    return bool(in_position)


def quantity_to_close(book: TradeBook, ref: PositionRef, percent: Decimal) -> Decimal:
    """Return a percentage of what will be left of a position after the exits that are already under way."""
    return sum((trade.kept for trade in book.whole_position(ref)), ZERO) * percent / HUNDRED


def start_close(book: TradeBook, request: ClosePosition) -> None:
    """Set the goals for a confirmed close, or notify the user that its position has gone."""
    quantity = request.at_most
    if quantity is None and request.percent < HUNDRED:
        quantity = quantity_to_close(book, request.position, request.percent)
    reason = (
        ExitReason.RESCUE
        if request.is_automatic and request.role is OrderPurpose.CLOSE
        else ExitReason(request.role.value)
    )
    if not close_position(book, request.position, quantity, reason, request.source):
        cause = "There is nothing to close. The position is no longer open."
        book.notify(OrderDenied(book.label, request.describe(), cause, is_entry=False, is_order=False))
