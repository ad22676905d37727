"""Translates OctoBot's KEY=value alert format."""

import re

from botsvc.common.text import normalize_input
from botsvc.domain.errors import Refusal, quoted
from botsvc.domain.intents import Size, SizeUnit
from botsvc.parsing.alerts.dialects.alert_order import AlertOrder
from botsvc.parsing.alerts.dialects.field_values import MAX_FIELDS
from botsvc.parsing.alerts.dialects.foreign import ForeignFields, unsupported
from botsvc.parsing.alerts.dialects.native import read_native
from botsvc.parsing.alerts.json_body import Fields
from botsvc.parsing.numbers import percentage, read_number

_SHARES = {"%": SizeUnit.OF_TOTAL, "a%": SizeUnit.PERCENT, "p%": SizeUnit.OF_POSITION}
_VOLUME = re.compile(r"(.*?) ?(q|[a-z]?%)?", re.IGNORECASE | re.DOTALL)


def matches(text: str) -> bool:
    return bool(re.search(r"\b(SIGNAL|SYMBOL) {0,9}=", text, re.IGNORECASE))


def read(text: str) -> AlertOrder:
    pairs = Fields()
    for part in filter(None, map(str.strip, re.split(r";|\n|\\r|\\n", normalize_input(text)))):
        key, equals, value = part.partition("=")
        if not equals:
            raise Refusal(f"In OctoBot's format each part is KEY=value, and {quoted(part)} is not.")
        if key.strip().upper().startswith("PARAM_"):
            raise unsupported(quoted(key.strip()))
        pairs.append((key.strip(), value.strip()))
    if len(pairs) > MAX_FIELDS:
        raise Refusal(f"The alert has more than {MAX_FIELDS} fields.")
    foreign = ForeignFields(pairs)
    action, order_type = foreign.take_text("signal"), (foreign.take_text("ordertype") or "").lower() or None
    is_buy = (action or "").lower() == "buy"
    # BTC/USDT:USDT names the perpetual.
    symbol = re.sub(r"(/\w+):\w+$", r"\1.P", foreign.take_text("symbol") or "") or None
    native = {"action": action, "symbol": symbol, "order_type": order_type, "note": foreign.take_text("tag")}

    price, stop = foreign.take_text("price"), foreign.take_text("stopprice")
    if order_type != "market":
        native["limit_price"] = _absolute_price(price, "PRICE")
    if order_type == "stop":
        native["trigger_price"] = _absolute_price(stop, "STOP_PRICE")
    else:
        native["stop_loss"] = _level(stop, "STOP_PRICE", below=is_buy)
    native["take_profit"] = _level(foreign.take_text("takeprofitprice"), "TAKE_PROFIT_PRICE", below=not is_buy)

    size = None
    if match := _VOLUME.fullmatch(foreign.take_text("volume") or "-"):
        amount, unit = match[1], (match[2] or "").lower()
        if unit in _SHARES:
            size = Size(percentage(read_number(amount, "VOLUME"), "VOLUME").amount, _SHARES[unit])
        elif unit.endswith("%"):
            raise unsupported(f"a VOLUME in {quoted(unit)}")
        elif amount != "-":
            native["quote" if unit else "quantity"] = amount
    return read_native(foreign.to_native(**native), size)


def _absolute_price(text: str | None, key: str) -> str | None:
    """Return an entry price unchanged, and refuse one that is given as a distance."""
    if text and text[-1] in "%dD":
        raise unsupported(f"an entry's {key} that is a distance")
    return text


def _level(text: str | None, key: str, below: bool) -> str | None:
    """Translate an exit level. A distance must be negative if the exit belongs `below` the entry, and only then."""
    if text is None or text[-1] not in "%dD":
        return text
    if text.startswith("-") != below:
        raise Refusal(f"The {key} {quoted(text)} is on the wrong side of the entry for that signal.")
    return text.lstrip("+-") if text.endswith("%") else f"±{text.lstrip('+-')[:-1]}"
