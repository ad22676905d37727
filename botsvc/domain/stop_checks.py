"""Checks that a new stop can work: that it is outside the spread, and that what it covers is enough to sell."""

from decimal import Decimal

from botsvc.domain.amounts import HUNDRED, ONE, exact, money, round_down, round_up
from botsvc.domain.errors import Refusal
from botsvc.domain.intents import ExitType
from botsvc.domain.market_rules import entry_price
from botsvc.domain.markets import Market, Quote, Side
from botsvc.domain.plans import OrderPlan

_TENTH = Decimal("0.1")


def spread_percent(quote: Quote | None) -> Decimal | None:
    """Return the spread as a percentage of the ask, or None unless the quote is a book with both sides.

    A cached last price stands in as both bid and ask, and so has no spread.
    """
    if quote is None or not quote.bid or not quote.ask or quote.bid >= quote.ask:
        return None
    return (quote.ask - quote.bid) / quote.ask * HUNDRED


def check_entry_stop(plan: OrderPlan, market: Market, quote: Quote | None) -> None:
    """Refuse an entry whose stop-loss or trailing stop would be reached as soon as the entry fills.

    An order that waits for its limit or trigger is assumed to meet today's spread, in percent, at that price.
    """
    stop, price = plan.bracket.get(ExitType.STOP_LOSS), plan.expected_price
    if stop and price and plan.is_entry and quote:
        entry = entry_price(plan.side, price, plan.trigger or plan.market_price)
        check_outside_spread(plan.side, stop, plan.trail, market, quote, entry)


def check_outside_spread(
    side: Side, stop: Decimal, trail: Decimal | None, market: Market, quote: Quote, entry: Decimal | None = None
) -> None:
    """Refuse a stop that the closing side of the book has reached, or a trailing distance within the spread.

    `side` is the position's. With `entry`, the book is first moved to where an order fills at that price.
    """
    opening, closing, spread = quote.against(side), quote.against(side.opposite), spread_percent(quote)
    if opening is None or closing is None or spread is None:
        return
    start = entry or opening
    exit_price = closing * start / opening
    gap = abs(start - exit_price)
    is_long = side is Side.BUY
    # A stop just outside the spread would be reached by the next tick, so the example leaves as much again.
    example = (round_down if is_long else round_up)(
        exit_price - side.sign * min(gap, exit_price / 2), market.price_step
    )
    example_percent = exact(round_up(abs(start - example) / start * HUNDRED, _TENTH))
    book = (
        f"inside the spread of {market.pair.symbol}, which is {spread:.2f}% "
        f"(bid {exact(quote.bid or closing)}, ask {exact(quote.ask or closing)})"
    )
    if trail and trail <= gap / start * HUNDRED:
        raise Refusal(
            f"A trailing stop of {exact(trail)}% is {book}, so it could close the {side.direction} at once. "
            f"Use a wider one, such as {example_percent}%."
        )
    if ExitType.STOP_LOSS.is_reached(side, stop, exit_price):
        bound = (round_down if is_long else round_up)(exit_price, market.price_step)
        when, distance = ("as soon as it opens", f" ({example_percent}%)") if entry else ("at once", "")
        raise Refusal(
            f"A stop-loss at {exact(stop)} is {book}, so it would close the {side.direction} {when}. "
            f"Put it {'below' if is_long else 'above'} {exact(bound)}, such as at {exact(example)}{distance}."
        )


def minimum_warning(
    exchange_title: str, market: Market, side: Side, quantity: Decimal, stop: Decimal, slippage_percent: Decimal
) -> str | None:
    """Return a warning if closing `quantity` at the stop would be below the exchange's minimum, and otherwise None.

    The close is valued at the lowest price that it may be sent at, because an exchange values a limit at its limit.
    """
    base, quote = market.pair.base, market.pair.quote
    quantity = round_down(quantity, market.quantity_step)
    value = quantity * stop * (ONE - slippage_percent / HUNDRED if side is Side.BUY else ONE)
    if quantity < (smallest := max(market.min_quantity, market.quantity_step)):
        cause = f"After fees you would hold less than {exchange_title}'s minimum of {exact(smallest)} {base}"
    elif value < market.min_value:
        cause = (
            f"At the stop-loss of {exact(stop)}, {exact(quantity)} {base} would fetch about {money(value)} {quote}, "
            f"which is below {exchange_title}'s minimum of {exact(market.min_value)} {quote}"
        )
    else:
        return None
    return f"{cause}, so the stop may be unable to close it. A larger size avoids that."
