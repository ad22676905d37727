"""Parses TradingView's default alert message for a strategy."""

import re
from dataclasses import replace

from botsvc.domain.errors import Refusal
from botsvc.parsing.alerts.dialects.alert_order import AlertOrder
from botsvc.parsing.alerts.dialects.native import read_native
from botsvc.parsing.alerts.json_body import Fields
from botsvc.parsing.numbers import read_signed

# Anchored at the end, because the strategy's name and inputs come first and may contain any text.
_MESSAGE = re.compile(
    r"order (buy|sell) @ (\S{1,40}) filled on (\S{1,60})\. new strategy position is (\S{1,40}?)\.?\Z", re.IGNORECASE
)


def matches(text: str) -> bool:
    return bool(re.search(r"order (buy|sell) @ \S{1,40} filled on", text, re.IGNORECASE))


def read(text: str) -> AlertOrder:
    """Parse the message as a target position, deriving the previous position from the order's side and size."""
    match = _MESSAGE.search(" ".join(text[-400:].split()))
    if match is None:
        raise Refusal("This looks like TradingView's strategy message, but it does not end with the new position.")
    side, size, symbol, position = match.groups()
    order = read_native(Fields([("symbol", symbol), ("position", position)]))
    before = (order.signal.position or 0) - read_signed(size, "size") * (1 if side.lower() == "buy" else -1)
    return replace(order, signal=replace(order.signal, prev_position=before))
