"""Sizes and prices the next order of an exit."""

from dataclasses import dataclass, replace
from decimal import Decimal

from botsvc.domain.amounts import ZERO, round_down, round_up
from botsvc.domain.exit_goals import ExitGoal, ExitReason
from botsvc.domain.exit_prices import MAX_SLIPPAGE_PERCENT, BookTop, exit_slippage
from botsvc.domain.market_rules import crossing_price
from botsvc.domain.markets import Market, Side
from botsvc.domain.orders import OrderType


@dataclass(frozen=True)
class ExitPrice:
    """How an exit's next order is priced."""

    style: OrderType
    limit: Decimal
    # The best price at which the order could be valued against the exchange's minimum.
    value_at: Decimal
    # Whether the book has nothing at the limit or better.
    is_out_of_reach: bool = False


def price_exit(
    goal: ExitGoal, book: BookTop, believable: Decimal, market: Market, slippage_percent: Decimal
) -> ExitPrice:
    """Price an exit's next order.

    It is a crossing limit, bounded from the believable price and wider after each one that ended unfilled. Once the
    bound is at its widest and the book still does not reach it, the order rests there.
    """
    side, step = book.side.opposite, market.price_step
    if goal.limit is not None and goal.rests:
        return ExitPrice(OrderType.LIMIT, goal.limit, goal.limit)
    slippage = exit_slippage(slippage_percent, goal.unfilled)
    if goal.limit is not None:
        limit = crossing_price(side, goal.limit, slippage_percent, step)
    elif goal.any_price and book.near:
        limit = crossing_price(side, book.near, MAX_SLIPPAGE_PERCENT, step)
    else:
        limit = crossing_price(side, believable, slippage, step)
    limit = min(max(limit, market.min_price, step), market.max_price or limit + step)
    is_out_of_reach = book.near is None or side.sign * (limit - book.near) < 0
    is_widest = slippage == exit_slippage(slippage_percent, goal.unfilled + 1)
    rests = is_out_of_reach and is_widest and goal.reason is not ExitReason.TAKE_PROFIT
    return ExitPrice(OrderType.LIMIT if rests else OrderType.CROSSING, limit, max(limit, believable), is_out_of_reach)


def smallest_order(market: Market, price: Decimal) -> Decimal:
    """Return the least quantity that the exchange takes at that price."""
    return round_up(max(market.min_quantity, market.quantity_step, market.min_value / price), market.quantity_step)


def size_exit(wanted: Decimal, held: Decimal, market: Market, price: Decimal) -> Decimal:
    """Return the quantity of an exit's next order, or zero if what is `wanted` is below the exchange's minimum.

    A part of what is `held` grows to all of it, if the rest would be too small to close later.
    """
    step, smallest = market.quantity_step, smallest_order(market, price)
    quantity, everything = round_down(wanted, step), round_down(held, step)
    if quantity and everything - quantity < smallest:
        quantity = everything
    if market.max_quantity and quantity > market.max_quantity:
        quantity = min(round_down(market.max_quantity, step), quantity - smallest)
    return quantity if quantity >= smallest else ZERO


def meeting_minimum(price: ExitPrice, side: Side, quantity: Decimal, market: Market) -> ExitPrice:
    """Raise a sale's limit as far as the exchange's minimum value needs, since it values an order at its limit."""
    lowest = round_up(market.min_value / quantity, market.price_step)
    return replace(price, limit=lowest) if side is Side.SELL and price.limit < lowest <= price.value_at else price
