"""Planning of ladders: orders whose size is split equally over evenly spaced limit prices."""

from collections.abc import Sequence
from dataclasses import replace

from botsvc.domain.amounts import ZERO, round_down
from botsvc.domain.errors import Refusal
from botsvc.domain.intents import OrderIntent, Price
from botsvc.domain.market_rules import check_rules
from botsvc.domain.markets import Market
from botsvc.domain.plans import OrderPlan, limit_price


def as_one_order(intent: OrderIntent) -> OrderIntent:
    """Return a ladder's intent with its limit moved to the middle of the range, for planning its total size.

    At that price, one order is worth as much as the ladder's orders together.
    """
    if intent.ladder is None or intent.limit is None:
        return intent
    return replace(intent, limit=replace(intent.limit, amount=(intent.limit.amount + intent.ladder.end.amount) / 2))


def split_ladder(intent: OrderIntent, total: OrderPlan, market: Market, exchange_title: str) -> tuple[OrderPlan, ...]:
    """Split the plan for a ladder's total into its orders, nearest to the market first.

    Refuse if the prices are not distinct after rounding, or if an order breaks the market's rules.
    """
    assert intent.ladder is not None
    assert intent.limit is not None
    count, start = intent.ladder.rungs, intent.limit.amount
    gap = (intent.ladder.end.amount - start) / (count - 1)
    unrounded = [Price(start + gap * number, intent.ladder.end.unit) for number in range(count - 1)]
    prices = {limit_price(price, intent.side, market) for price in (*unrounded, intent.ladder.end)}
    if len(prices) < count:
        raise Refusal(f"That range is too narrow for {count} different prices. Widen it, or use fewer rungs.")
    quantity = round_down(total.quantity / count, market.quantity_step)
    for price in sorted(prices):
        try:
            check_rules(exchange_title, market, quantity, price, price)
        except Refusal as refusal:
            raise Refusal(f"Each of the {count} rungs is an order of its own. {refusal}") from None
    nearest_first = sorted(prices, key=lambda price: -intent.side.sign * price)
    return tuple(replace(total, quantity=quantity, price=price) for price in nearest_first)


def combine_plans(plans: Sequence[OrderPlan]) -> OrderPlan:
    """Sum up ladder orders of equal size as one plan, with their total quantity and mean price."""
    mean = sum((plan.price or ZERO for plan in plans), ZERO) / len(plans)
    return replace(plans[0], quantity=plans[0].quantity * len(plans), price=mean)
