"""Fills in an alert's {{placeholders}} as TradingView would, with sample values that the user can change."""

import re
from collections.abc import Mapping
from datetime import datetime, timedelta

_PLACEHOLDER = re.compile(r"\{\{([^{}\n]{1,60})\}\}")
_TIME_PLACEHOLDERS = ("timenow", "time")
_TIME_FORMAT = "%Y-%m-%dT%H:%M:%SZ"
_MAX_PLACEHOLDERS = 20
_MAX_VALUE_LENGTH = 100
# The values for one entry by a strategy. No price is included, because a made-up one could be taken for a limit or a
# stop.
_SAMPLES = {
    "ticker": "BTCUSDT",
    "exchange": "BINANCE",
    "interval": "60",
    "strategy.order.action": "buy",
    "strategy.order.contracts": "0.001",
    "strategy.order.id": "Long",
    "strategy.order.comment": "Long",
    "strategy.position_size": "0.001",
    "strategy.market_position": "long",
    "strategy.market_position_size": "0.001",
    "strategy.prev_market_position": "flat",
    "strategy.prev_market_position_size": "0",
}


def samples_for(message: str, overrides: Mapping[str, str]) -> dict[str, str]:
    """Return a value for each placeholder in the message, except the times.

    The user's overrides come before the built-in samples. A value is empty where the user has to supply one.
    """
    names = [name for name in dict.fromkeys(_PLACEHOLDER.findall(message)) if name not in _TIME_PLACEHOLDERS]
    return {
        name: overrides.get(name, _SAMPLES.get(name, "")).strip()[:_MAX_VALUE_LENGTH]
        for name in names[:_MAX_PLACEHOLDERS]
    }


def filled_in(message: str, samples: Mapping[str, str], now: datetime) -> str:
    """Return the message with its placeholders replaced. One that has no sample is left as it is."""
    # {{time}} is when the bar opened, which is too long ago to serve as the time that the alert fired.
    bar_opened_at = now.replace(minute=now.minute - now.minute % 15, second=0) - timedelta(minutes=15)
    values = {**samples, "timenow": f"{now:{_TIME_FORMAT}}", "time": f"{bar_opened_at:{_TIME_FORMAT}}"}
    return _PLACEHOLDER.sub(lambda match: values.get(match[1], match[0]), message)
