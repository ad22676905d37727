"""Our own JSON alert format."""

from dataclasses import dataclass, replace
from datetime import datetime

from botsvc.domain.errors import Refusal, listed, quoted
from botsvc.domain.intents import Intent, Measure, Price, Size
from botsvc.domain.markets import Side, require_spot
from botsvc.signals.field_names import field_for
from botsvc.signals.json_body import Fields
from botsvc.signals.market_names import read_market
from botsvc.signals.numbers import percentage, read_price, read_size
from botsvc.signals.text import fold, storable
from botsvc.signals.times import read_interval, read_time

MAX_FIELDS = 100
_MAX_NOTE_LENGTH = 200
_MAX_SIGNAL_ID_LENGTH = 200
_OTHER_ACTIONS = frozenset({"long", "short", "close", "close_long", "close_short", "cancel", "exit"})
_MAY_BE_BLANK = frozenset({"note", "price", "interval", "signal_id"})


@dataclass(frozen=True)
class AlertOrder:
    intent: Intent
    fired_at: datetime | None = None
    # Where only the bar's time is given, the alert fired no later than this.
    bar_closes_at: datetime | None = None
    signal_id: str | None = None


def read_side(word: str) -> Side:
    action = fold(word).lower()
    if action in tuple(Side):
        return Side(action)
    if action in _OTHER_ACTIONS:
        raise Refusal(f"This version does not support the action {quoted(action)}. It takes buy and sell, on spot.")
    raise Refusal(f"The action must be buy or sell, not {quoted(word)}.")


def refuse_placeholder(text: str) -> None:
    start = text.find("{{")
    end = text.find("}}", start)
    if 0 <= start < end:
        raise Refusal(
            f"The placeholder {quoted(text[start : end + 2], 60)} arrived unfilled. TradingView leaves one as it is "
            "inside Pine's alert() text, and leaves strategy placeholders in an indicator's alert."
        )


def read_native(pairs: Fields) -> AlertOrder:
    fields = _collect(pairs)
    for required in ("action", "symbol"):
        if required not in fields:
            raise Refusal(f"The alert has no “{required}”. It needs an action, a symbol and a size.")
    side = read_side(fields["action"])
    market = read_market(fields["symbol"])
    require_spot(market)
    _check_reduce_only(fields.get("reduce_only", "false"), side)
    note = fields.get("note", "")[:_MAX_NOTE_LENGTH] or None
    if len(fields.get("signal_id", "")) > _MAX_SIGNAL_ID_LENGTH:
        raise Refusal(f"The signal_id is longer than {_MAX_SIGNAL_ID_LENGTH} characters.")
    intent = Intent(side, market, _size(fields), _limit(fields), note=note)
    return _dated(AlertOrder(intent, signal_id=fields.get("signal_id")), fields)


def _collect(pairs: Fields) -> dict[str, str]:
    if len(pairs) > MAX_FIELDS:
        raise Refusal(f"The alert has more than {MAX_FIELDS} fields.")
    fields: dict[str, str] = {}
    keys: dict[str, str] = {}
    for key, value in pairs:
        field = field_for(key)
        if field is None:
            continue
        if isinstance(value, list):
            raise Refusal(f"{quoted(key)} must be one value, not a list or an object.")
        text = "" if value is None else storable(str(value).lower() if isinstance(value, bool) else value).strip()
        if not text and field in _MAY_BE_BLANK:
            continue
        if not text:
            raise Refusal(f"{quoted(key)} is empty. Give it a value, or leave it out.")
        if field not in ("note", "interval"):
            refuse_placeholder(text)
        if field in fields and field != "note" and fields[field].lower() != text.lower():
            raise Refusal(
                f"The {field} is given twice: {quoted(keys[field])} says {quoted(fields[field])}, "
                f"and {quoted(key)} says {quoted(text)}. Keep one."
            )
        fields.setdefault(field, text)
        keys.setdefault(field, key)
    return fields


def _size(fields: dict[str, str]) -> Size:
    given = [field for field in ("quantity", "quote", "percent") if field in fields]
    if not given:
        raise Refusal("The alert has no size. Add “quantity” (coins), “quote” (a value) or “percent”.")
    if len(given) > 1:
        raise Refusal(f"The alert has more than one size: {listed([quoted(name) for name in given], 'and')}. Keep one.")
    field = given[0]
    size = read_size(fields[field], field)
    if field == "quantity":
        return size
    if field == "percent" and size.unit is None:
        return percentage(size.amount, field)
    if field == "quote" and size.measure is not Measure.PERCENT:
        return replace(size, measure=Measure.VALUE)
    raise Refusal(f"The {field} cannot be {quoted(fields[field])}. Give a plain number.")


def _limit(fields: dict[str, str]) -> Price | None:
    order_type = fold(fields.get("order_type", "")).lower().removesuffix("order").rstrip("_ ")
    if order_type not in ("", "market", "limit"):
        raise Refusal(f"The order_type must be market or limit, not {quoted(fields['order_type'])}.")
    if "limit_price" in fields:
        if order_type == "market":
            raise Refusal("The order_type says market, but there is a limit_price. Keep one.")
        return read_price(fields["limit_price"], "limit_price")
    if order_type != "limit":
        return None
    if "price" not in fields:
        raise Refusal("A limit order needs a “limit_price”.")
    return read_price(fields["price"])


def _check_reduce_only(text: str, side: Side) -> None:
    answer = fold(text).lower()
    if answer not in ("true", "yes", "1", "false", "no", "0"):
        raise Refusal(f"reduce_only must be true or false, not {quoted(text)}.")
    if answer in ("true", "yes", "1") and side is Side.BUY:
        raise Refusal("A spot buy can only grow a holding, so it cannot be reduce_only.")


def _dated(order: AlertOrder, fields: dict[str, str]) -> AlertOrder:
    if "fired_at" in fields:
        return replace(order, fired_at=read_time(fields["fired_at"], "fired_at"))
    if "time" not in fields:
        return order
    moment = read_time(fields["time"], "time")
    # Beside an interval, "time" is when the bar opened.
    bar = read_interval(fields.get("interval", ""))
    if bar and moment.year < 9000:
        return replace(order, bar_closes_at=moment + bar)
    return replace(order, fired_at=moment)
