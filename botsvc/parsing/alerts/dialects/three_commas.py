"""Translates the JSON alert format of 3Commas' signal bot."""

from decimal import Decimal

from botsvc.domain.errors import quoted
from botsvc.parsing.alerts.dialects.alert_order import AlertOrder
from botsvc.parsing.alerts.dialects.field_names import normalize_key
from botsvc.parsing.alerts.dialects.foreign import ForeignFields, unsupported
from botsvc.parsing.alerts.dialects.native import read_native
from botsvc.parsing.alerts.json_body import Fields
from botsvc.parsing.numbers import read_number

_SIZE_FIELDS = {"base": "quantity", "quote": "quote", "marginpercent": "percent"}
_ROUNDING_TOLERANCE = Decimal("0.001")


def matches(pairs: Fields) -> bool:
    return ForeignFields(pairs).has("tvinstrument", "botuuid", "strategyinfo")


def read(pairs: Fields) -> AlertOrder:
    """Translate the alert: as a target if it mirrors a strategy's position, and otherwise as a sized order."""
    foreign = ForeignFields(pairs)
    foreign.drop("botuuid", "tvexchange")
    # In this format, trigger_price is the chart's price, not an order's trigger.
    native = {
        "symbol": foreign.take_text("tvinstrument"),
        "fired_at": foreign.take_text("timestamp"),
        "price": foreign.take_text("triggerprice"),
    }
    size: dict[str, str | None] = {}
    if order := foreign.take_object("order"):
        currency = order.take_text("currencytype") or "base"
        if normalize_key(currency) not in _SIZE_FIELDS:
            raise unsupported(f"the currency_type {quoted(currency)}")
        size = {_SIZE_FIELDS[normalize_key(currency)]: order.take_text("amount")}
        native |= {"order_type": order.take_text("ordertype"), "limit_price": order.take_text("price")}
        order.refuse_the_rest("order")
    info = foreign.take_object("strategyinfo")
    if info is None:
        return read_native(foreign.to_native(**native, **size))

    names = ("market_position", "market_position_size", "prev_market_position", "prev_market_position_size")
    strategy = {name: info.take_text(normalize_key(name)) for name in names}
    info.refuse_the_rest("strategy_info")
    as_target = read_native(foreign.to_native(**native, **strategy))
    target, before, coins = as_target.signal.position, as_target.signal.prev_position, size.get("quantity")
    # Each figure is rounded separately, so they agree only approximately.
    matches_strategy = (
        coins
        and target is not None
        and (before is None or abs(abs(target - before) / read_number(coins, "amount") - 1) < _ROUNDING_TOLERANCE)
    )
    if not any(size.values()) or matches_strategy:
        return as_target
    # An order with its own size does not mirror the strategy's position, which then gives only the direction.
    return read_native(foreign.to_native(**native, **size, market_position=strategy["market_position"]))
