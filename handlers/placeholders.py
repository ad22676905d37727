"""Playing TradingView's part: filling in a message's placeholders, with values that the user can change."""

import re
from collections.abc import Mapping
from datetime import datetime, timedelta

_PLACEHOLDER = re.compile(r"\{\{([^{}\n]{1,60})\}\}")
_TIMES = ("timenow", "time")
_SPELLING = "%Y-%m-%dT%H:%M:%SZ"
_MOST = 20
_LONGEST_VALUE = 100
# One entry of a strategy. There is no price among them: one that was made up could pass for a limit or a stop.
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


def samples_for(message: str, chosen: Mapping[str, str]) -> dict[str, str]:
    """A value for each placeholder but the time. It is empty where the user has to give one."""
    names = [name for name in dict.fromkeys(_PLACEHOLDER.findall(message)) if name not in _TIMES]
    return {name: chosen.get(name, _SAMPLES.get(name, "")).strip()[:_LONGEST_VALUE] for name in names[:_MOST]}


def filled_in(message: str, samples: Mapping[str, str], now: datetime) -> str:
    # {{time}} is when the bar opened, which is too long ago to stand for when the alert fired.
    opened = now.replace(minute=now.minute - now.minute % 15, second=0) - timedelta(minutes=15)
    values = {**samples, "timenow": f"{now:{_SPELLING}}", "time": f"{opened:{_SPELLING}}"}
    return _PLACEHOLDER.sub(lambda found: values.get(found[1], found[0]), message)
