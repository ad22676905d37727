"""Parses an order request, and checks it against its market's rules."""

import re
from dataclasses import dataclass
from decimal import ROUND_FLOOR, Decimal

from botsvc.sandbox.exchanges.coinstore.fields import Fields, invalid
from botsvc.sandbox.exchanges.coinstore.markets import Listing
from botsvc.sandbox.exchanges.coinstore.replies import INVALID, Rejected
from botsvc.sandbox.exchanges.model import Side
from botsvc.sandbox.exchanges.prices import Prices, to_step

CLIENT_ID = re.compile(r"[0-9A-Za-z]{1,32}")


@dataclass(frozen=True, kw_only=True)
class OrderTerms:
    """The order details that Coinstore keeps and the matching engine does not."""

    order_type: str
    time_in_force: str = "GTC"
    # The amount that a market buy was given to spend.
    budget: Decimal | None = None
    # The request's timestamp, kept exactly as sent.
    timestamp: int | None = None


@dataclass(frozen=True, kw_only=True)
class OrderRequest:
    """A validated request to place an order."""

    listing: Listing
    side: Side
    quantity: Decimal
    price: Decimal | None
    client_id: str | None
    terms: OrderTerms


def read_order_request(fields: Fields, listing: Listing, timestamp: int, prices: Prices) -> OrderRequest:
    side: Side = "buy" if fields.choice("side", "BUY", "SELL") == "BUY" else "sell"
    order_type = fields.choice("ordType", "LIMIT", "MARKET", "POST_ONLY")
    time_in_force = fields.choice("timeInForce", "GTC", "IOC", "FOK", default="GTC")
    client_id = fields.text("clOrdId") if "clOrdId" in fields else None
    if client_id is not None and not CLIENT_ID.fullmatch(client_id):
        raise invalid("clOrdId")

    touch = prices.touch(listing.symbol, side)
    price = None if order_type == "MARKET" else fields.amount("ordPrice")
    budget = fields.amount("ordAmt") if price is None and side == "buy" else None
    if budget is None:
        quantity = fields.amount("ordQty")
    else:
        quantity = to_step(prices.affordable(listing.symbol, budget), listing.quantity_step, ROUND_FLOOR)
    current = prices.current_rules(listing)
    _check(current, quantity, price)
    # A minimum value is published for market orders only. One that `set_minimum()` sets applies to every order.
    has_minimum = price is None or prices.conditions[listing.symbol].minimum is not None
    if has_minimum and (budget or quantity * (price or touch)) < current.min_notional:
        raise Rejected(INVALID, "value is below the minimum")

    terms = OrderTerms(order_type=order_type, time_in_force=time_in_force, budget=budget, timestamp=timestamp)
    return OrderRequest(listing=listing, side=side, quantity=quantity, price=price, client_id=client_id, terms=terms)


def _check(listing: Listing, quantity: Decimal, price: Decimal | None) -> None:
    if not listing.active:
        raise Rejected(INVALID, "trading is closed")
    if price is not None and price != to_step(price, listing.price_step, ROUND_FLOOR):
        raise Rejected(INVALID, "price has too many decimals")
    if quantity != to_step(quantity, listing.quantity_step, ROUND_FLOOR):
        raise Rejected(INVALID, "quantity has too many decimals")
    if quantity < listing.min_quantity:
        raise Rejected(INVALID, "quantity is below the minimum")
