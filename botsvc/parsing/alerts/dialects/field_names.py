"""Which of an alert's keys are read, which are ignored, and which stop it."""

import re
from difflib import get_close_matches

from botsvc.common.text import normalize_input
from botsvc.domain.errors import Refusal, quoted

_READ = {
    "action": ("side", "order_action"),
    "symbol": ("ticker", "pair", "market", "instrument"),
    "quantity": ("qty", "contracts", "order_contracts", "size"),
    "quote": ("value", "notional", "quote_quantity", "quote_qty", "quote_amount"),
    "percent": ("pct", "percentage"),
    "order_type": ("type",),
    "limit_price": ("limit",),
    "price": ("order_price",),
    "fired_at": ("timenow",),
    "time": ("timestamp",),
    "interval": ("timeframe",),
    "signal_id": (),
    "note": ("comment",),
    "reduce_only": (),
    "position": ("position_size", "target_position"),
    "direction": ("market_position", "sentiment"),
    "unsigned_position": ("market_position_size",),
    "prev_position": ("prev_position_size", "previous_position"),
    "prev_direction": ("prev_market_position",),
    "prev_unsigned_position": ("prev_market_position_size",),
    "risk": ("risk_amount",),
    "leverage": ("lev",),
    "stop_loss": ("sl", "stop_loss_price"),
    "take_profit": ("tp", "take_profit_price"),
    "trail": ("trailing_stop", "trail_percent"),
    "trigger_price": (),
    "stop_price": ("stop",),
    "max_lag": (),
    "expires_at": (),
}
# These change the trade. Trading without them would be a guess.
_UNSUPPORTED = {
    "target": ("market_type",),
    "account": ("accounts",),
    "order": ("orders",),
    "time_in_force": ("tif", "post_only", "cancel_after", "delay", "extended_hours"),
    "test": ("dry_run", "paper"),
}
_CHART_DATA = (
    "open", "high", "low", "close", "volume", "exchange", "id", "order_id", "strategy", "name", "message", "text",
    "bar_time", "currency", "base_currency", "signal", "bot", "source", "description",
)  # fmt: skip
_SEPARATORS = re.compile(r"[\s_.-]")
_TRADE_WORDS = re.compile("stop|profit|trail|leverage|margin|position|quantity|qty|size|amount|limit|risk|percent")
_SHORT_TRADE_WORDS = re.compile(r"(?:^|[\W_])(?:t?sl|tp|target|entry|reduce)(?:[\W\d_]|$)", re.IGNORECASE)
# These would be a part of the order wherever they stood.
_NEVER_CHART_DATA = frozenset({"stop_loss", "take_profit", "trail", "reduce_only", "leverage", "limit_price"})


def normalize_key(key: str) -> str:
    return _SEPARATORS.sub("", normalize_input(key)).lower()


def _index(table: dict[str, tuple[str, ...]]) -> dict[str, str]:
    return {normalize_key(spelling): field for field, others in table.items() for spelling in (field, *others)}


_READ_INDEX, _UNSUPPORTED_INDEX = _index(_READ), _index(_UNSUPPORTED)
_KNOWN = _READ_INDEX | _UNSUPPORTED_INDEX
_IGNORED = frozenset(map(normalize_key, _CHART_DATA))


def field_for(key: str) -> str | None:
    """The field that a key stands for, or None for one that cannot change the trade."""
    squeezed = normalize_key(key)
    # TradingView's own names, as in strategy.order.action.
    squeezed = squeezed.removeprefix("strategy") or squeezed
    if squeezed in _READ_INDEX:
        return _READ_INDEX[squeezed]
    if squeezed in _IGNORED:
        return None
    if squeezed == "amount":
        raise Refusal("“amount” could be coins or a value. Call it “quantity” for coins, or “quote” for a value.")
    if squeezed not in _UNSUPPORTED_INDEX and (near := get_close_matches(squeezed[:40], _KNOWN, n=1, cutoff=0.8)):
        raise Refusal(f"There is no field {quoted(key)}. Did you mean “{_KNOWN[near[0]]}”?")
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", key)
    if squeezed in _UNSUPPORTED_INDEX or _TRADE_WORDS.search(squeezed) or _SHORT_TRADE_WORDS.search(words):
        raise Refusal(
            f"I do not support {quoted(key)}, and will not trade as if it were not there. "
            "Remove it to trade without it."
        )
    return None


def refuse_nested_order_fields(key: str, value: object) -> None:
    """For the value of a key that is ignored."""
    for item in value if isinstance(value, list) else ():
        if isinstance(item, tuple) and _READ_INDEX.get(normalize_key(item[0])) in _NEVER_CHART_DATA:
            raise Refusal(f"I do not read {quoted(item[0])} inside {quoted(key)}. Put it beside the action.")
        refuse_nested_order_fields(key, item[1] if isinstance(item, tuple) else item)
