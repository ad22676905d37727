"""OpenAlgo's format."""

from botsvc.domain.errors import quoted
from botsvc.signals.dialects.alert_order import AlertOrder
from botsvc.signals.dialects.foreign import Foreign, unsupported
from botsvc.signals.dialects.native import read_native
from botsvc.signals.json_body import Fields
from botsvc.signals.numbers import read_signed

_ORDER_TYPES = {"MARKET": "market", "LIMIT": "limit", "SL": "stop_limit", "SL-M": "stop"}


def matches(pairs: Fields) -> bool:
    return Foreign(pairs).has("pricetype", "product", "disclosedquantity")


def read(pairs: Fields) -> AlertOrder:
    theirs = Foreign(pairs)
    theirs.drop("product")
    price_type = theirs.text("pricetype") or "MARKET"
    if price_type.upper() not in _ORDER_TYPES:
        raise unsupported(f"the pricetype {quoted(price_type)}")
    if _unless_zero(theirs, "disclosedquantity"):
        raise unsupported("“disclosed_quantity”")
    price, trigger = _unless_zero(theirs, "price"), _unless_zero(theirs, "triggerprice")
    return read_native(theirs.plus(order_type=_ORDER_TYPES[price_type.upper()], price=price, trigger_price=trigger))


def _unless_zero(theirs: Foreign, key: str) -> str | None:
    text = theirs.text(key)
    return text if text and read_signed(text, key) else None
