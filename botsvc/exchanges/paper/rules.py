"""Builds paper orders from plans, and checks them against the followed exchange's market rules."""

import secrets
from datetime import datetime
from decimal import Decimal

from botsvc.domain.amounts import exact, round_down
from botsvc.domain.errors import Refusal
from botsvc.domain.intents import TimeInForce
from botsvc.domain.market_rules import check_rules
from botsvc.domain.markets import Market, MarketKind
from botsvc.domain.orders import OrderType
from botsvc.domain.plans import OrderPlan
from botsvc.exchanges.errors import Rejected, unsupported
from botsvc.exchanges.paper import TITLE
from botsvc.exchanges.paper.account import MARGIN_CURRENCY, PaperOrder
from botsvc.exchanges.paper.fees import MONEY_STEP


def new_order_id() -> str:
    """Return a random order id.

    It is never a plain number, which a chat command could mistake for one of the service's own order numbers.
    """
    return f"paper-{secrets.token_hex(8)}"


def order_for(plan: OrderPlan, client_id: str, best_price: Decimal, now: datetime) -> PaperOrder:
    """Build an order from a plan, or raise `Rejected` if the plan uses a feature that paper trading lacks."""
    is_spot = plan.pair.kind is MarketKind.SPOT
    if plan.peg is not None:
        raise unsupported(TITLE, "peg an order")
    if plan.spend is not None:
        raise unsupported(TITLE, "buy by value")
    if plan.trigger is not None and is_spot:
        raise unsupported(TITLE, "place a stop order on spot")
    # The direction comes from the price that the user saw, so a trigger that the market has passed since then counts as
    # reached.
    awaits = 0 if plan.trigger is None else 1 if plan.trigger > (plan.market_price or best_price) else -1
    return PaperOrder(
        id=new_order_id(),
        client_id=client_id,
        pair=plan.pair,
        side=plan.side,
        quantity=plan.quantity,
        price=plan.price,
        created_at=now,
        updated_at=now,
        role=plan.role,
        reduce_only=plan.closes is not None and not is_spot,
        time_in_force=TimeInForce.IOC if plan.style is OrderType.CROSSING else plan.time_in_force,
        trigger=plan.trigger,
        awaits=awaits,
    )


def check_order(order: PaperOrder, market: Market, best_price: Decimal) -> None:
    """Raise `Rejected` if the order breaks the market's steps or limits."""
    symbol = order.pair.symbol
    _check_step("size", order.quantity, market.quantity_step, symbol)
    for price in (order.price, order.trigger):
        if price is not None:
            _check_step("price", price, market.price_step, symbol)
    # A position can be closed however small it has become.
    if order.reduce_only:
        return
    try:
        check_rules(TITLE, market, order.quantity, order.price, order.trigger or best_price)
    except Refusal as refusal:
        raise Rejected(str(refusal)) from None
    if order.price is None and not market.takes_market_order(order.quantity):
        raise Rejected(f"{TITLE} takes no market order of that size in {symbol}.")


def check_money(amount: Decimal) -> None:
    """Raise `Rejected` unless the amount is positive and has at most eight decimals."""
    if amount <= 0 or round_down(amount, MONEY_STEP) != amount:
        raise Rejected(f"{TITLE} needs an amount above zero, with at most eight decimals.")


def require_margin_in(currency: str) -> None:
    if currency != MARGIN_CURRENCY:
        raise Rejected(f"{TITLE} takes margin in {MARGIN_CURRENCY}, not in {currency}.")


def _check_step(name: str, amount: Decimal, step: Decimal, symbol: str) -> None:
    if amount <= 0 or round_down(amount, step) != amount:
        raise Rejected(f"On {TITLE}, a {name} in {symbol} must be above zero and a multiple of {exact(step)}.")
