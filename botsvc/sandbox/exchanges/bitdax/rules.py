"""Parses request fields, and rejects what BitDAX would."""

from collections.abc import Collection, Mapping
from decimal import Decimal, InvalidOperation

from botsvc.sandbox.exchanges.bitdax.gateway import field_error, listed_error, named_error
from botsvc.sandbox.exchanges.bitdax.markets import DECIMALS, PAIRS
from botsvc.sandbox.exchanges.bitdax.otc import OtcTerms
from botsvc.sandbox.exchanges.model import SimMarket
from botsvc.sandbox.exchanges.routes import SignedCall
from botsvc.sandbox.exchanges.wire import decode_object, positive_amount, whole_number

MAX_OTC_PERCENT = 100


class Fields:
    """The fields of a query or a JSON body. A missing or invalid field raises Refusal."""

    def __init__(self, values: Mapping[str, object]) -> None:
        self._values = values

    @classmethod
    def of_body(cls, call: SignedCall) -> "Fields":
        values = decode_object(call.request, call.body)
        if values is None:
            raise listed_error("The body must be a JSON object.", "parse_error")
        return cls(values)

    def __contains__(self, name: str) -> bool:
        return self._values.get(name) is not None

    def integer(self, name: str, default: int | None = None) -> int:
        if default is not None and name not in self:
            return default
        value = whole_number(self._required(name))
        if value is None:
            raise field_error(name, "A valid integer is required.", "invalid")
        return value

    def choice(self, name: str, allowed: Collection[int]) -> int:
        if (value := self.integer(name)) not in allowed:
            raise field_error(name, f"{value} is not a valid choice.", "invalid_choice")
        return value

    def market(self) -> SimMarket:
        market = PAIRS.get(str(self._required("pair")))
        if market is None:
            raise field_error("pair", "Unknown pair.", "invalid")
        return market

    def amount(self, name: str) -> Decimal:
        amount = positive_amount(self._required(name))
        if amount is None:
            raise field_error(name, "A positive number is required.", "invalid")
        if amount != round(amount, DECIMALS):
            raise field_error(name, f"No more than {DECIMALS} decimal places are allowed.", "max_decimal_places")
        return amount

    def otc_terms(self) -> OtcTerms:
        try:
            percent = Decimal(str(self._required("otc_percent")))
        except InvalidOperation:
            raise field_error("otc_percent", "A valid number is required.", "invalid") from None
        if not percent.is_finite() or abs(percent) >= MAX_OTC_PERCENT:
            raise field_error("otc_percent", "It is out of range.", "invalid")
        return OtcTerms(percent, self.amount("otc_limit"))

    def _required(self, name: str) -> object:
        if name not in self:
            raise field_error(name, "This field is required.", "required")
        return self._values[name]


def check_order(market: SimMarket, quantity: Decimal, price: Decimal) -> None:
    if not market.active:
        raise named_error("PairDisabled")
    if quantity * price < market.min_notional:
        raise listed_error("The order is below the minimum size.", "min_order_size")
