"""Translates TradersPost's JSON alert format."""

from botsvc.domain.errors import Refusal, quoted
from botsvc.domain.intents import Size, SizeUnit
from botsvc.parsing.alerts.dialects.alert_order import AlertOrder
from botsvc.parsing.alerts.dialects.field_names import normalize_key
from botsvc.parsing.alerts.dialects.foreign import ForeignFields, unsupported
from botsvc.parsing.alerts.dialects.native import read_native
from botsvc.parsing.alerts.json_body import Fields
from botsvc.parsing.numbers import percentage, read_number

_SIZE_FIELDS = {"fixedquantity": "quantity", "dollaramount": "quote", "riskdollaramount": "risk"}


def matches(pairs: Fields) -> bool:
    has_bracket = any(
        normalize_key(key) in ("takeprofit", "stoploss") and isinstance(value, Fields) for key, value in pairs
    )
    adds = any(normalize_key(key) == "action" and str(value).lower() == "add" for key, value in pairs)
    return has_bracket or adds or ForeignFields(pairs).has("quantitytype", "signalprice", "extras")


def read(pairs: Fields) -> AlertOrder:
    foreign = ForeignFields(pairs)
    foreign.drop("extras")
    action = foreign.take_text("action")
    if action and action.lower() == "add":
        sentiment = (foreign.take_text("sentiment") or "").lower()
        if sentiment not in ("bullish", "long", "bearish", "short"):
            raise Refusal("“add” needs a “sentiment”, to say whether it adds to a long or a short.")
        action = "enter_long" if sentiment in ("bullish", "long") else "enter_short"
    native = {"action": action, "price": foreign.take_text("signalprice")}

    size = None
    if (typed := foreign.take_text("quantitytype")) is not None:
        kind, quantity = normalize_key(typed), foreign.take_text("quantity")
        if kind == "percentofposition" and quantity:
            size = Size(percentage(read_number(quantity, "quantity"), "quantity").amount, SizeUnit.OF_POSITION)
        elif kind in _SIZE_FIELDS:
            native[_SIZE_FIELDS[kind]] = quantity
        else:
            raise unsupported(f"the quantityType {quoted(typed)}")
    if profit := foreign.take_object("takeprofit"):
        native["take_profit"] = _level(profit, "limitprice", "takeProfit")
    if stop := foreign.take_object("stoploss"):
        if (kind := normalize_key(stop.take_text("type") or "stop")) not in ("stop", "trailingstop"):
            raise unsupported(f"a stopLoss of type {quoted(kind)}")
        native["trail"] = (percent := stop.take_text("trailpercent")) and f"{percent}%"
        if native["trail"] is None and kind == "trailingstop":
            raise unsupported("a trailing stop without a trailPercent")
        native["stop_loss"] = _level(stop, "stopprice", "stopLoss", optional=native["trail"] is not None)
    return read_native(foreign.to_native(**native), size)


def _level(bracket: ForeignFields, price_key: str, name: str, optional: bool = False) -> str | None:
    """Translate a takeProfit or stopLoss object into an exit level. Its `amount` is a price offset."""
    forms = {price_key: "{}", "percent": "{}%", "amount": "±{}"}
    levels = [form.format(text) for key, form in forms.items() if (text := bracket.take_text(key))]
    bracket.refuse_the_rest(name)
    if len(levels) > 1 or not (levels or optional):
        raise Refusal(f"{name} needs exactly one of a price, a percent and an amount.")
    return next(iter(levels), None)
