"""Ladders: one size, split equally over evenly spaced limits."""

from collections.abc import Sequence
from dataclasses import replace

from botsvc.domain.amounts import ZERO, round_down
from botsvc.domain.errors import Refusal
from botsvc.domain.intents import OrderIntent, Price
from botsvc.domain.market_rules import check_rules
from botsvc.domain.markets import Market
from botsvc.domain.plans import OrderPlan, limit_price


def as_one_order(intent: OrderIntent) -> OrderIntent:
    """At the middle of its range, where it is worth what its rungs are together."""
    if intent.ladder is None or intent.limit is None:
        return intent
    return replace(intent, limit=replace(intent.limit, amount=(intent.limit.amount + intent.ladder.end.amount) / 2))


def split_ladder(intent: OrderIntent, whole: OrderPlan, market: Market, title: str) -> tuple[OrderPlan, ...]:
    """The nearest to the market first."""
    assert intent.ladder is not None
    assert intent.limit is not None
    count, start = intent.ladder.rungs, intent.limit.amount
    gap = (intent.ladder.end.amount - start) / (count - 1)
    wanted = [Price(start + gap * number, intent.ladder.end.unit) for number in range(count - 1)]
    prices = {limit_price(price, intent.side, market) for price in (*wanted, intent.ladder.end)}
    if len(prices) < count:
        raise Refusal(f"That range is too narrow for {count} different prices. Widen it, or use fewer rungs.")
    quantity = round_down(whole.quantity / count, market.quantity_step)
    for price in sorted(prices):
        try:
            check_rules(title, market, quantity, price, price)
        except Refusal as refusal:
            raise Refusal(f"Each of the {count} rungs is an order of its own. {refusal}") from None
    nearest_first = sorted(prices, key=lambda price: -intent.side.sign * price)
    return tuple(replace(whole, quantity=quantity, price=price) for price in nearest_first)


def combine_plans(rungs: Sequence[OrderPlan]) -> OrderPlan:
    mean = sum((rung.price or ZERO for rung in rungs), ZERO) / len(rungs)
    return replace(rungs[0], quantity=rungs[0].quantity * len(rungs), price=mean)
