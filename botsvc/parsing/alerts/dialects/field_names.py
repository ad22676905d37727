"""Classifies an alert's keys as supported, safe to ignore, or grounds for refusing the alert."""

import re
from difflib import get_close_matches

from botsvc.common.text import normalize_input
from botsvc.domain.errors import Refusal, quoted

# Each supported field, with its aliases.
_SUPPORTED = {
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
# These keys would change the trade, so ignoring them would be a guess.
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
# These fields belong to the order wherever they appear, even inside an ignored object.
_NEVER_CHART_DATA = frozenset({"stop_loss", "take_profit", "trail", "reduce_only", "leverage", "limit_price"})


def normalize_key(key: str) -> str:
    """Return a key in lower case, without spaces, underscores, dots or hyphens."""
    return _SEPARATORS.sub("", normalize_input(key)).lower()


def _index(table: dict[str, tuple[str, ...]]) -> dict[str, str]:
    return {normalize_key(spelling): field for field, aliases in table.items() for spelling in (field, *aliases)}


_SUPPORTED_INDEX, _UNSUPPORTED_INDEX = _index(_SUPPORTED), _index(_UNSUPPORTED)
_KNOWN = _SUPPORTED_INDEX | _UNSUPPORTED_INDEX
_IGNORED = frozenset(map(normalize_key, _CHART_DATA))


def field_for(key: str) -> str | None:
    """Return the field that a key stands for, or None if the key cannot affect the trade.

    Refuse a key that is ambiguous, looks like a typo, or might affect the trade but is not supported.
    """
    normalized = normalize_key(key)
    # TradingView's own names, as in strategy.order.action.
    normalized = normalized.removeprefix("strategy") or normalized
    if normalized in _SUPPORTED_INDEX:
        return _SUPPORTED_INDEX[normalized]
    if normalized in _IGNORED:
        return None
    if normalized == "amount":
        raise Refusal("“amount” could be coins or a value. Call it “quantity” for coins, or “quote” for a value.")
    if normalized not in _UNSUPPORTED_INDEX and (
        similar := get_close_matches(normalized[:40], _KNOWN, n=1, cutoff=0.8)
    ):
        raise Refusal(f"There is no field {quoted(key)}. Did you mean “{_KNOWN[similar[0]]}”?")
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", key)
    if normalized in _UNSUPPORTED_INDEX or _TRADE_WORDS.search(normalized) or _SHORT_TRADE_WORDS.search(words):
        raise Refusal(
            f"I do not support {quoted(key)}, and will not trade as if it were not there. "
            "Remove it to trade without it."
        )
    return None


def refuse_nested_order_fields(key: str, value: object) -> None:
    """Refuse an order field, such as a stop-loss, that is nested in the value of an ignored key."""
    for item in value if isinstance(value, list) else ():
        if isinstance(item, tuple) and _SUPPORTED_INDEX.get(normalize_key(item[0])) in _NEVER_CHART_DATA:
            raise Refusal(f"I do not read {quoted(item[0])} inside {quoted(key)}. Put it beside the action.")
        refuse_nested_order_fields(key, item[1] if isinstance(item, tuple) else item)
