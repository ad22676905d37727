"""The format of 3Commas' signal bot."""

from decimal import Decimal

from botsvc.domain.errors import quoted
from botsvc.signals.dialects.alert_order import AlertOrder
from botsvc.signals.dialects.field_names import squeeze
from botsvc.signals.dialects.foreign import Foreign, unsupported
from botsvc.signals.dialects.native import read_native
from botsvc.signals.json_body import Fields
from botsvc.signals.numbers import read_number

_SIZE_FIELDS = {"base": "quantity", "quote": "quote", "marginpercent": "percent"}
_ROUNDING = Decimal("0.001")


def matches(pairs: Fields) -> bool:
    return Foreign(pairs).has("tvinstrument", "botuuid", "strategyinfo")


def read(pairs: Fields) -> AlertOrder:
    theirs = Foreign(pairs)
    theirs.drop("botuuid", "tvexchange")
    # Its trigger_price is the chart's price, and no order's trigger.
    ours = {
        "symbol": theirs.text("tvinstrument"),
        "fired_at": theirs.text("timestamp"),
        "price": theirs.text("triggerprice"),
    }
    size: dict[str, str | None] = {}
    if order := theirs.nested("order"):
        currency = order.text("currencytype") or "base"
        if squeeze(currency) not in _SIZE_FIELDS:
            raise unsupported(f"the currency_type {quoted(currency)}")
        size = {_SIZE_FIELDS[squeeze(currency)]: order.text("amount")}
        ours |= {"order_type": order.text("ordertype"), "limit_price": order.text("price")}
        order.refuse_the_rest("order")
    info = theirs.nested("strategyinfo")
    if info is None:
        return read_native(theirs.plus(**ours, **size))

    names = ("market_position", "market_position_size", "prev_market_position", "prev_market_position_size")
    strategy = {name: info.text(squeeze(name)) for name in names}
    info.refuse_the_rest("strategy_info")
    as_target = read_native(theirs.plus(**ours, **strategy))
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
    return read_native(theirs.plus(**ours, **size, market_position=strategy["market_position"]))
