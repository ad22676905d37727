"""Translates OpenAlgo's JSON alert format."""

from botsvc.domain.errors import quoted
from botsvc.parsing.alerts.dialects.alert_order import AlertOrder
from botsvc.parsing.alerts.dialects.foreign import ForeignFields, unsupported
from botsvc.parsing.alerts.dialects.native import read_native
from botsvc.parsing.alerts.json_body import Fields
from botsvc.parsing.numbers import read_signed

_ORDER_TYPES = {"MARKET": "market", "LIMIT": "limit", "SL": "stop_limit", "SL-M": "stop"}


def matches(pairs: Fields) -> bool:
    return ForeignFields(pairs).has("pricetype", "product", "disclosedquantity")


def read(pairs: Fields) -> AlertOrder:
    foreign = ForeignFields(pairs)
    foreign.drop("product")
    price_type = foreign.take_text("pricetype") or "MARKET"
    if price_type.upper() not in _ORDER_TYPES:
        raise unsupported(f"the pricetype {quoted(price_type)}")
    if _unless_zero(foreign, "disclosedquantity"):
        raise unsupported("“disclosed_quantity”")
    price, trigger = _unless_zero(foreign, "price"), _unless_zero(foreign, "triggerprice")
    return read_native(
        foreign.to_native(order_type=_ORDER_TYPES[price_type.upper()], price=price, trigger_price=trigger)
    )


def _unless_zero(foreign: ForeignFields, key: str) -> str | None:
    """Take a numeric field's text, treating zero as absent."""
    text = foreign.take_text(key)
    return text if text and read_signed(text, key) else None
