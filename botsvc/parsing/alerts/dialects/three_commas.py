"""The format of 3Commas' signal bot."""

from decimal import Decimal

from botsvc.domain.errors import quoted
from botsvc.parsing.alerts.dialects.alert_order import AlertOrder
from botsvc.parsing.alerts.dialects.field_names import normalize_key
from botsvc.parsing.alerts.dialects.foreign import ForeignFields, unsupported
from botsvc.parsing.alerts.dialects.native import read_native
from botsvc.parsing.alerts.json_body import Fields
from botsvc.parsing.numbers import read_number

_SIZE_FIELDS = {"base": "quantity", "quote": "quote", "marginpercent": "percent"}
_ROUNDING = Decimal("0.001")


def matches(pairs: Fields) -> bool:
    return ForeignFields(pairs).has("tvinstrument", "botuuid", "strategyinfo")


def read(pairs: Fields) -> AlertOrder:
    theirs = ForeignFields(pairs)
    theirs.drop("botuuid", "tvexchange")
    # Its trigger_price is the chart's price, and no order's trigger.
    ours = {
        "symbol": theirs.take_text("tvinstrument"),
        "fired_at": theirs.take_text("timestamp"),
        "price": theirs.take_text("triggerprice"),
    }
    size: dict[str, str | None] = {}
    if order := theirs.take_object("order"):
        currency = order.take_text("currencytype") or "base"
        if normalize_key(currency) not in _SIZE_FIELDS:
            raise unsupported(f"the currency_type {quoted(currency)}")
        size = {_SIZE_FIELDS[normalize_key(currency)]: order.take_text("amount")}
        ours |= {"order_type": order.take_text("ordertype"), "limit_price": order.take_text("price")}
        order.refuse_the_rest("order")
    info = theirs.take_object("strategyinfo")
    if info is None:
        return read_native(theirs.to_native(**ours, **size))

    names = ("market_position", "market_position_size", "prev_market_position", "prev_market_position_size")
    strategy = {name: info.take_text(normalize_key(name)) for name in names}
    info.refuse_the_rest("strategy_info")
    as_target = read_native(theirs.to_native(**ours, **strategy))
    target, before, coins = as_target.signal.position, as_target.signal.prev_position, size.get("quantity")
    # Each figure is rounded by itself, so they agree only nearly.
    is_strategys_own = (
        coins
        and target is not None
        and (before is None or abs(abs(target - before) / read_number(coins, "amount") - 1) < _ROUNDING)
    )
    if not any(size.values()) or is_strategys_own:
        return as_target
    # An order with a size of its own is no copy of the strategy's position, which then gives only the direction.
    return read_native(theirs.to_native(**ours, **size, market_position=strategy["market_position"]))
