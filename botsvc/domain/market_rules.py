"""Rounds prices to a market's steps, and checks orders against its limits."""

from collections.abc import Mapping
from decimal import Decimal

from botsvc.domain.amounts import HUNDRED, ONE, ZERO, exact, money, plain, round_down, round_up
from botsvc.domain.errors import Refusal
from botsvc.domain.intents import ExitLevel, ExitType
from botsvc.domain.markets import Market, Side
from botsvc.domain.positions import Bracket


def entry_price(side: Side, price: Decimal, best: Decimal | None) -> Decimal:
    """Return the price at which an order is expected to fill.

    A limit that crosses the book fills at the best opposite price, not at its own.
    """
    return (min if side is Side.BUY else max)(price, best or price)


def bracket_prices(
    levels: Mapping[ExitType, ExitLevel], side: Side, entry: Decimal, current_price: Decimal, market: Market
) -> Bracket:
    """Convert exit levels to trigger prices, and refuse any that is not positive or would trigger at once.

    Each is rounded toward the current price, so that it triggers no later than was asked.
    """
    bracket = {}
    for exit_, level in levels.items():
        is_below = (exit_ is ExitType.STOP_LOSS) == (side is Side.BUY)
        price = (round_up if is_below else round_down)(level.price(exit_, side, entry), market.price_step)
        if price <= 0:
            raise Refusal(f"A {exit_.words} of {level} would be at no price. Use a smaller distance.")
        if exit_.is_reached(side, price, current_price):
            raise Refusal(
                f"A {exit_.words} at {exact(price)} would close the {side.direction} at once. "
                f"It must be {'below' if is_below else 'above'} {exact(current_price)}."
            )
        bracket[exit_] = price
    return bracket


def crossing_price(side: Side, best: Decimal, slippage_percent: Decimal, step: Decimal) -> Decimal:
    """Return a crossing limit's price: as far past `best` as the slippage allows, to six significant digits."""
    slack, sixth_digit = best * slippage_percent / HUNDRED, ONE.scaleb(best.adjusted() - 5)
    if side is Side.BUY:
        return max(round_down(round_down(best + slack, sixth_digit), step), round_up(best, step))
    return min(round_up(round_up(best - slack, sixth_digit), step), round_down(best, step))


def check_rules(
    exchange_title: str, market: Market, quantity: Decimal, limit: Decimal | None, price: Decimal | None
) -> None:
    """Refuse an order whose price, quantity or value is outside the market's limits.

    `limit` is the price that is sent, and `price` the one at which the order is expected to fill.
    """
    base, quote = market.pair.base, market.pair.quote
    lowest = max(market.min_price, market.price_step)
    if limit is not None and limit < lowest:
        raise Refusal(f"The lowest price that {exchange_title} takes for {base} is {exact(lowest)} {quote}.")
    if limit is not None and market.max_price is not None and limit > market.max_price:
        raise Refusal(f"The highest price that {exchange_title} takes for {base} is {exact(market.max_price)} {quote}.")

    # An exchange values a limit order at its limit, even one that fills at a better price.
    valued_at = limit or price
    by_value = market.min_value / valued_at if valued_at else ZERO
    smallest = round_up(max(market.min_quantity, market.quantity_step, by_value), market.quantity_step)
    if quantity < smallest:
        if valued_at and quantity and quantity * valued_at < market.min_value:
            cause = (
                f"{exact(quantity)} {base} is worth {money(quantity * valued_at)} {quote}, "
                f"and {exchange_title} needs at least {exact(market.min_value)} {quote}."
            )
        else:
            cause = f"That is less {base} than {exchange_title} trades."
        raise Refusal(f"{cause} The smallest order is {plain(smallest)} {base}.")
    if market.max_quantity is not None and quantity > market.max_quantity:
        raise Refusal(f"{exchange_title} takes at most {exact(market.max_quantity)} {base} in one order. Split it.")
