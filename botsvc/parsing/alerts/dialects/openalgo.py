"""OpenAlgo's format."""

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
    theirs = ForeignFields(pairs)
    theirs.drop("product")
    price_type = theirs.take_text("pricetype") or "MARKET"
    if price_type.upper() not in _ORDER_TYPES:
        raise unsupported(f"the pricetype {quoted(price_type)}")
    if _unless_zero(theirs, "disclosedquantity"):
        raise unsupported("“disclosed_quantity”")
    price, trigger = _unless_zero(theirs, "price"), _unless_zero(theirs, "triggerprice")
    return read_native(
        theirs.to_native(order_type=_ORDER_TYPES[price_type.upper()], price=price, trigger_price=trigger)
    )


def _unless_zero(theirs: ForeignFields, key: str) -> str | None:
    text = theirs.take_text(key)
    return text if text and read_signed(text, key) else None
