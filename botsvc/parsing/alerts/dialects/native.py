"""Parses the service's own JSON alert format."""

from dataclasses import replace
from decimal import Decimal

from botsvc.common.text import normalize_input
from botsvc.domain.errors import Refusal, listed, quoted
from botsvc.domain.intents import ExitLevel, ExitType, Price, Size, SizeUnit
from botsvc.domain.markets import MarketKind, Side
from botsvc.domain.signals import OPENING, Action, Signal
from botsvc.parsing.alerts.dialects.alert_order import AlertOrder, with_times
from botsvc.parsing.alerts.dialects.field_names import normalize_key
from botsvc.parsing.alerts.dialects.field_values import DIRECTIONS, collect_fields
from botsvc.parsing.alerts.json_body import Fields
from botsvc.parsing.chat.orders import read_leverage
from botsvc.parsing.market_names import read_market
from botsvc.parsing.numbers import percentage, read_level, read_number, read_price, read_signed, read_size, read_trail

_MAX_NOTE_LENGTH = 200
_MAX_SIGNAL_ID_LENGTH = 200
_SIZES = {"quantity": None, "quote": SizeUnit.VALUE, "percent": SizeUnit.PERCENT, "risk": SizeUnit.RISK}
_ACTIONS = {normalize_key(action): action for action in Action if action is not Action.TARGET} | {
    **dict.fromkeys(("exit", "flat", "closeall"), Action.CLOSE),
    "exitlong": Action.CLOSE_LONG,
    "exitshort": Action.CLOSE_SHORT,
    "enterlong": Action.LONG,
    "entershort": Action.SHORT,
}
# For each order type: whether it has a limit, and whether it has a trigger.
_ORDER_TYPES = {
    "market": (False, False),
    "limit": (True, False),
    "stop": (False, True),
    "stopmarket": (False, True),
    "stoplimit": (True, True),
}


def read_native(pairs: Fields, size: Size | None = None) -> AlertOrder:
    """Parse one order in the native format.

    A translator passes `size` for a kind of size that the native format has no field for.
    """
    fields = collect_fields(pairs)
    if "symbol" not in fields:
        raise Refusal("The alert has no “symbol”. It needs a symbol, and an action or a position.")
    if len(fields.get("signal_id", "")) > _MAX_SIGNAL_ID_LENGTH:
        raise Refusal(f"The signal_id is longer than {_MAX_SIGNAL_ID_LENGTH} characters.")
    limit, trigger = _prices(fields)
    signal = Signal(
        action=Action.TARGET,
        market=read_market(fields["symbol"]),
        position=_position(fields, ""),
        prev_position=_position(fields, "prev_"),
        limit=limit,
        trigger=trigger,
        chart_price=_chart_price(fields),
        note=fields.get("note", "")[:_MAX_NOTE_LENGTH] or None,
    )
    if signal.position is None:
        signal = _with_action(replace(signal, size=size or _size(fields), prev_position=None), fields)
    elif _is_true(fields, "reduce_only"):
        raise Refusal("A position is a target, which may grow, so it cannot be reduce_only.")
    try:
        signal = _with_leverage_and_exits(signal, fields)
    except Refusal as refusal:
        # A strategy uses one message for entries and exits, and on an exit the plot that supplies its stop is empty. So
        # a bad value blocks the signal only as an entry.
        if not signal.may_exit:
            raise
        signal = replace(signal, flaw=str(refusal))
    return with_times(AlertOrder(signal, signal_id=fields.get("signal_id")), fields)


def _with_leverage_and_exits(signal: Signal, fields: dict[str, str]) -> Signal:
    signal = replace(
        signal,
        leverage=read_leverage(fields["leverage"]) if "leverage" in fields else None,
        levels={exit_: _level(fields[exit_], exit_) for exit_ in ExitType if exit_ in fields},
        trail=read_trail(fields["trail"]) if "trail" in fields else None,
    )
    if (
        signal.size
        and signal.size.measure is SizeUnit.RISK
        and not (ExitType.STOP_LOSS in signal.levels or signal.trail)
    ):
        raise Refusal("A “risk” is the loss at the stop, so the alert needs a “stop_loss”.")
    return signal


def _direction(fields: dict[str, str], name: str) -> int | None:
    """Return 1 for long, 0 for flat or -1 for short, or None if the field is absent."""
    if name in fields and normalize_key(fields[name]) not in DIRECTIONS:
        raise Refusal(f"The market position must be long, flat or short, not {quoted(fields[name])}.")
    return DIRECTIONS[normalize_key(fields[name])] if name in fields else None


def _position(fields: dict[str, str], prefix: str) -> Decimal | None:
    """Return the signed position, which the alert gives either signed, or unsigned with a direction.

    `prefix` is "prev_" for the previous position, and otherwise empty.
    """
    direction, signed, unsigned = (
        _direction(fields, f"{prefix}direction"),
        f"{prefix}position",
        f"{prefix}unsigned_position",
    )
    name = signed if signed in fields else unsigned
    if name not in fields:
        return Decimal(0) if prefix and direction == 0 else None
    amount = read_signed(fields[name], signed)
    if direction is None:
        if name == unsigned and amount:
            raise Refusal("“market_position_size” has no sign, so it needs “market_position” beside it.")
        return amount
    if bool(amount) != bool(direction) or (amount < 0 < direction):
        raise Refusal(f"The position is called {fields[f'{prefix}direction']}, but its size is {quoted(fields[name])}.")
    return abs(amount) * direction


def _with_action(signal: Signal, fields: dict[str, str]) -> Signal:
    """Set the action of a signal that is not a target, from its action, direction and reduce_only fields."""
    direction, typed = _direction(fields, "direction"), fields.get("action")
    if typed is None and direction is None:
        raise Refusal("The alert has no “action”, and no “position”.")
    action = (
        _ACTIONS.get(normalize_key(typed))
        if typed
        else {1: Action.BUY, 0: Action.CLOSE, -1: Action.SELL}[direction or 0]
    )
    if action is None:
        known = listed([each for each in Action if each is not Action.TARGET])
        raise Refusal(f"The action must be {known}, not {quoted(typed or '')}.")
    if normalize_key(typed or "") in ("long", "short"):
        signal = replace(signal, market=replace(signal.market, kind=MarketKind.PERPETUAL))
    reduces = _is_true(fields, "reduce_only")
    if reduces and action in (Action.LONG, Action.SHORT):
        raise Refusal(f"A {action} opens a position, so it cannot be reduce_only.")
    if action in OPENING and direction == 0:
        action, signal = Action.CLOSE, replace(signal, size=None, closes_only=action.side.opposite)
    # The direction is the strategy's position after the order, so it distinguishes an entry from an exit.
    elif action in OPENING and (reduces or direction == -action.side.sign):
        action = Action.CLOSE_SHORT if action.side is Side.BUY else Action.CLOSE_LONG
    elif action in OPENING and direction is not None:
        action = Action.LONG if action.side is Side.BUY else Action.SHORT
    if signal.trigger and action not in OPENING:
        raise Refusal("An exit cannot wait for a trigger price. Give the entry a “stop_loss” instead.")
    return replace(signal, action=action)


def _size(fields: dict[str, str]) -> Size | None:
    present = [field for field in _SIZES if field in fields]
    if len(present) > 1:
        raise Refusal(
            f"The alert has more than one size: {listed([quoted(name) for name in present], 'and')}. Keep one."
        )
    if not present:
        return None
    field = present[0]
    size, measure = read_size(fields[field], field), _SIZES[field]
    if measure is None or measure is size.measure:
        return size
    if measure is SizeUnit.PERCENT and size.unit is None:
        return percentage(size.amount, field)
    if measure is not SizeUnit.PERCENT and size.measure is not SizeUnit.PERCENT:
        return replace(size, measure=measure)
    raise Refusal(f"The {field} cannot be {quoted(fields[field])}. Give a plain number.")


def _prices(fields: dict[str, str]) -> tuple[Price | None, Price | None]:
    """Return the limit price and the trigger price, checked against the order type."""
    order_type = normalize_key(fields.get("order_type", "")).removesuffix("order")
    if order_type and order_type not in _ORDER_TYPES:
        raise Refusal(f"The order_type must be market, limit, stop or stop_limit, not {quoted(fields['order_type'])}.")
    has_limit, has_trigger = _ORDER_TYPES.get(order_type, ("limit_price" in fields, "trigger_price" in fields))
    if "stop_price" in fields and not has_trigger:
        raise Refusal(
            "A stop price could be a stop-loss or a stop order's trigger. Call it “stop_loss” or “trigger_price”."
        )
    prices = []
    for required, names in ((has_limit, ("limit_price", "price")), (has_trigger, ("trigger_price", "stop_price"))):
        name = next((name for name in names if name in fields), None)
        if required and name is None:
            raise Refusal(f"A {fields['order_type']} order needs a “{names[0]}”.")
        if not required and name == names[0]:
            raise Refusal(f"The order_type says {fields['order_type']}, but there is a {name}. Keep one.")
        prices.append(read_price(fields[name], name) if required and name else None)
    return prices[0], prices[1]


def _chart_price(fields: dict[str, str]) -> Decimal | None:
    """Return the chart's price, or None if it is unreadable: it sizes and prices nothing, so it is optional."""
    try:
        return read_number(fields.get("price", ""), "price")
    except Refusal:
        return None


def _level(text: str, exit_: ExitType) -> ExitLevel:
    if text.startswith("±"):
        return ExitLevel(read_number(text[1:], exit_), is_percent=False, is_offset=True)
    return read_level(text, exit_.value)


def _is_true(fields: dict[str, str], name: str) -> bool:
    answer = normalize_input(fields.get(name, "false")).lower()
    if answer not in ("true", "yes", "1", "false", "no", "0"):
        raise Refusal(f"{name} must be true or false, not {quoted(fields[name])}.")
    return answer in ("true", "yes", "1")
