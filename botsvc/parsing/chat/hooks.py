"""Parses the values of a hook's settings and of /limits."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from decimal import Decimal
from typing import Any

from botsvc.domain.errors import Refusal, listed, quoted
from botsvc.domain.hook_rules import AccountLimits, HookMode, HookRules, TradeDirections
from botsvc.domain.markets import MarketKind, MarketName
from botsvc.parsing.chat.orders import read_leverage
from botsvc.parsing.market_names import read_market
from botsvc.parsing.numbers import read_number, read_price, read_size

Reader = Callable[[str], Any]

_UNSET_WORDS = ("off", "none", "any", "all")
_MAX_MARKETS = 50
_MAX_MULTIPLIER = 1000
# No price is more than 100% below the market, so a limit near that would let any low price pass.
_MAX_DEVIATION_PERCENT = 90
_UNIT_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600}

CHOICES: dict[str, Mapping[str, object]] = {
    "mode": {mode.value: mode for mode in HookMode},
    "market": {"auto": None, "spot": MarketKind.SPOT, "perpetual": MarketKind.PERPETUAL},
    "ways": {ways.value: ways for ways in TradeDirections},
    "sells": {"bought": False, "any": True},
    "senders": {"anyone": False, "tradingview": True},
}


def _choice(setting: str) -> Reader:
    """Return a reader for one of a setting's CHOICES, which accepts any unambiguous prefix."""

    def read(text: str) -> object:
        matching = [word for word in CHOICES[setting] if word.startswith(text.lower().split()[0])]
        if len(matching) != 1:
            raise Refusal(f"“{setting}” can be {listed(list(CHOICES[setting]))}, not {quoted(text)}.")
        return CHOICES[setting][matching[0]]

    return read


def _optional(read: Reader, unset: object = None) -> Reader:
    """Wrap a reader so that a word such as `off` gives `unset`."""
    return lambda text: unset if text.lower() in _UNSET_WORDS else read(text)


def _usdt(text: str) -> Decimal:
    value = read_price(text, "limit")
    if value.unit not in (None, "USDT", "$"):
        raise Refusal("Give the limit in USDT. Orders in another currency are converted.")
    return value.amount


def _integer(minimum: int, maximum: int, units: Mapping[str, int]) -> Callable[[str], int]:
    """Return a reader for an integer in a range, scaled by the first letter of an optional unit."""

    def read(text: str) -> int:
        match = re.fullmatch(r"([0-9]{1,6}) ?([a-z]?)[a-z]*", text.lower())
        number = int(match[1]) * units[match[2]] if match and match[2] in units else -1
        if not minimum <= number <= maximum:
            raise Refusal(f"Give a whole number from {minimum} to {maximum}, not {quoted(text)}.")
        return number

    return read


def read_multiplier(text: str) -> Decimal:
    multiplier = read_number(text.lower().strip("x×"), "multiplier")
    if multiplier > _MAX_MULTIPLIER:
        raise Refusal(f"A multiplier can be at most {_MAX_MULTIPLIER}.")
    return multiplier


def _deviation(text: str) -> Decimal:
    percent = read_number(text.removesuffix("%").strip(), "deviation")
    if not 0 < percent <= _MAX_DEVIATION_PERCENT:
        raise Refusal(f"Give a percentage above 0 and up to {_MAX_DEVIATION_PERCENT}, such as 20%; or off.")
    return percent


def _items(text: str) -> list[str]:
    items = re.findall(r"[^\s,;]+", re.sub(r"\s*(=|->|→)\s*", "=", text))
    if not 0 < len(items) <= _MAX_MARKETS:
        raise Refusal(f"Give 1 to {_MAX_MARKETS} markets.")
    return items


def _markets(text: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(read_market(item).letters for item in _items(text)))


def _symbol_map(text: str) -> dict[str, MarketName]:
    if not all(item.count("=") == 1 for item in _items(text)):
        raise Refusal("Write each as the chart's name, =, and the market to trade, such as BTCUSD=BTCUSDT.")
    return {read_market(old).letters: read_market(new) for old, new in (item.split("=") for item in _items(text))}


# Maps each setting's name in chat to its HookRules field and its parser. LIMITS does the same for AccountLimits.
HOOK_SETTINGS: dict[str, tuple[str, Reader]] = {
    "mode": ("mode", _choice("mode")),
    "market": ("kind", _choice("market")),
    "ways": ("ways", _choice("ways")),
    "sells": ("sells_any", _choice("sells")),
    "size": ("default_size", lambda text: None if text.lower() in ("off", "none") else read_size(text)),
    "multiplier": ("multiplier", read_multiplier),
    "markets": ("markets", _optional(_markets, ())),
    "map": ("symbol_map", _optional(_symbol_map, {})),
    "age": ("max_age_seconds", _integer(5, 86400, _UNIT_SECONDS)),
    "duplicates": ("duplicate_seconds", _integer(0, 86400, _UNIT_SECONDS)),
    "senders": ("only_tradingview", _choice("senders")),
    "cap": ("order_value", _optional(_usdt)),
    "leverage": ("leverage", _optional(read_leverage)),
    "rate": ("alerts_a_minute", _integer(1, 600, {"": 1})),
    "deviation": ("price_deviation_percent", _optional(_deviation)),
}
LIMITS: dict[str, tuple[str, Reader]] = {
    "order": ("order_value", _optional(_usdt)),
    "position": ("position_value", _optional(_usdt)),
    "leverage": ("leverage", _optional(read_leverage)),
    "rate": ("orders_a_minute", _optional(_integer(1, 600, {"": 1}))),
    "loss": ("daily_loss", _optional(_usdt)),
}


def with_setting(setting: str, text: str, rules: HookRules) -> HookRules:
    """Return the rules with one of HOOK_SETTINGS changed to the value in `text`."""
    name, read = HOOK_SETTINGS[setting]
    return replace(rules, **{name: read(text)})


def with_limit(limit: str, text: str, limits: AccountLimits) -> AccountLimits:
    """Return the limits with one of LIMITS changed to the value in `text`."""
    name, read = LIMITS[limit]
    return replace(limits, **{name: read(text)})
