"""Parses a signed request's fields, and rejects what CoinDCX would."""

import copy
from decimal import Decimal

from botsvc.sandbox.exchanges.coindcx.gateway import error
from botsvc.sandbox.exchanges.coindcx.markets import LISTINGS, Listing
from botsvc.sandbox.exchanges.model import Side, Style
from botsvc.sandbox.exchanges.routes import SignedCall
from botsvc.sandbox.exchanges.wire import ExponentNumber, Refusal, decode_object, plain, positive_amount, whole_number

MAX_CLIENT_ID_LENGTH = 36
MAX_BATCH = 10


class BrokenRule(Refusal):
    """A refusal for breaking a trading rule. It keeps its message, so that a reply can embed it."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(error(status, message))
        self.message = message


def broken_rule(message: str) -> Refusal:
    return BrokenRule(400, message)


def unprocessable(message: str) -> Refusal:
    return BrokenRule(422, message)


class Fields:
    """The fields of a signed request's JSON body. A missing or invalid field raises Refusal."""

    def __init__(self, call: SignedCall, style: Style) -> None:
        self._values = decode_object(call.request, call.body) or {}
        self._style = style

    def __contains__(self, name: str) -> bool:
        return self._values.get(name) is not None

    def invalid(self) -> Refusal:
        """Return CoinDCX's generic validation error, which does not name the field at fault."""
        return Refusal(error(422 if self._style == "notes" else 400, "Invalid Request"))

    def text(self, name: str) -> str:
        value = self._values.get(name)
        if not isinstance(value, str) or not value:
            raise self.invalid()
        return value

    def choice(self, name: str, *allowed: str) -> str:
        if (value := self.text(name)) not in allowed:
            raise self.invalid()
        return value

    def side(self) -> Side:
        return "buy" if self.choice("side", "buy", "sell") == "buy" else "sell"

    def listing(self, name: str = "market") -> Listing:
        return LISTINGS[self.choice(name, *LISTINGS)]

    def amount(self, name: str) -> Decimal:
        """Return a positive amount. The "notes" style refuses strings and exponent notation."""
        value = self._values.get(name)
        amount = positive_amount(value)
        if amount is None or (self._style == "notes" and isinstance(value, str | ExponentNumber)):
            raise self.invalid()
        return amount

    def number(self, name: str) -> Decimal:
        """Return a positive amount sent as a number or a string.

        This is for futures, whose reference quotes some amounts and not others.
        """
        if (amount := positive_amount(self._values.get(name))) is None:
            raise self.invalid()
        return amount

    def flag(self, name: str) -> bool:
        value = self._values[name] if name in self else False
        if not isinstance(value, bool):
            raise self.invalid()
        return value

    def nested(self, name: str) -> "Fields":
        return self._within(self._values.get(name))

    def each(self, name: str) -> list["Fields"]:
        """Return the fields of each object in an array of 1 to MAX_BATCH objects."""
        if not isinstance(items := self._values.get(name), list) or not 0 < len(items) <= MAX_BATCH:
            raise self.invalid()
        return [self._within(values) for values in items]

    def _within(self, values: object) -> "Fields":
        if not isinstance(values, dict):
            raise self.invalid()
        inner = copy.copy(self)
        inner._values = values
        return inner

    def integer(self, name: str, default: int, least: int = 0) -> int:
        value = whole_number(self._values[name]) if name in self else default
        if value is None or value < least:
            raise self.invalid()
        return value

    def batch(self, name: str) -> list[str]:
        """Return an array of 1 to MAX_BATCH strings."""
        ids = self._values.get(name)
        if not isinstance(ids, list) or not 0 < len(ids) <= MAX_BATCH or not all(isinstance(i, str) for i in ids):
            raise self.invalid()
        return ids


def check_client_id(call: SignedCall, client_id: str) -> None:
    if len(client_id) > MAX_CLIENT_ID_LENGTH:
        raise broken_rule(f"client_order_id is longer than {MAX_CLIENT_ID_LENGTH} characters")
    if client_id in call.account.orders_by_client_id:
        raise broken_rule("client_order_id has already been used")


def check_order(listing: Listing, quantity: Decimal, price: Decimal | None, touch: Decimal) -> None:
    """Raise Refusal if the order breaks the listing's rules.

    A market order has no price, and is valued at `touch`, the current bid or ask.
    """
    if not listing.active:
        raise broken_rule("Market is not active")
    if price is None and not listing.lists_market_orders:
        raise broken_rule("Order type not allowed")
    max_quantity = listing.max_quantity_market if price is None else listing.max_quantity
    if not listing.min_quantity <= quantity <= max_quantity:
        raise broken_rule(f"Quantity should be between {plain(listing.min_quantity)} and {plain(max_quantity)}")
    if quantity != round(quantity, listing.quantity_precision):
        raise broken_rule(f"{listing.coin} precision should be {listing.quantity_precision}")
    if quantity % listing.step:
        raise broken_rule(f"Quantity should be a multiple of {plain(listing.step)}")
    if price is not None and not listing.min_price <= price <= listing.max_price:
        raise broken_rule(f"Price should be between {plain(listing.min_price)} and {plain(listing.max_price)}")
    if price is not None and price % listing.price_step:
        raise broken_rule(f"{listing.quote} precision should be {listing.price_precision}")
    if quantity * (price or touch) < listing.min_notional:
        raise broken_rule(f"Minimum order value is {plain(listing.min_notional)} {listing.quote}")
