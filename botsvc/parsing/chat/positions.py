"""Parses the arguments of /close, /margin, /sl, /tp and /leverage."""

import re
from dataclasses import replace
from decimal import Decimal

from botsvc.domain.amounts import HUNDRED
from botsvc.domain.errors import Refusal, quoted
from botsvc.domain.intents import MarginMode, PositionSelector, Price, SizeUnit
from botsvc.domain.markets import MarketKind, Side
from botsvc.domain.positions import MarginSettings
from botsvc.parsing.chat.orders import read_leverage
from botsvc.parsing.clauses import LEVERAGE, split_words
from botsvc.parsing.market_names import read_market
from botsvc.parsing.numbers import read_price, read_size

_SIDES = {"long": Side.BUY, "short": Side.SELL}
_NOT_A_MARKET = re.compile(r"[+$₹-]?[\d.,]+[k%]?|all|half|add|remove|safe|@|at", re.IGNORECASE)
_MODES = {"cross": MarginMode.CROSS, "crossed": MarginMode.CROSS, "isolated": MarginMode.ISOLATED}


def split_selector(arguments: str) -> tuple[PositionSelector, str]:
    """Split arguments into a position selector, `p3` or `MARKET [long|short] [margin]`, and the remaining text."""
    words = split_words(arguments)
    if words and (number := re.fullmatch(r"#?p([0-9]{1,18})", words[0], re.IGNORECASE)):
        return PositionSelector(position_id=int(number[1])), " ".join(words[1:])
    sides = {_SIDES[word.lower()] for word in words if word.lower() in _SIDES}
    if len(sides) > 1:
        raise Refusal("That names both the long and the short. Keep one.")
    rest = [word for word in words if word.lower() not in (*_SIDES, "margin")]
    market = None if not rest or _NOT_A_MARKET.fullmatch(rest[0]) else read_market(rest.pop(0))
    if market and "margin" in map(str.lower, words):
        market = replace(market, kind=MarketKind.MARGIN)
    return PositionSelector(market=market, side=next(iter(sides), None)), " ".join(rest)


def read_close_percent(text: str) -> Decimal:
    """Parse the percentage of a position to close. Empty text means all of it."""
    if text.lower() in ("", "half"):
        return HUNDRED / 2 if text else HUNDRED
    size = read_size(text, "share")
    if size.measure is not SizeUnit.PERCENT:
        raise Refusal(f"{quoted(text)} could be coins or a share. Give a percentage, such as 50%.")
    return size.amount


def read_margin_change(text: str) -> tuple[int, Price | None]:
    """Parse a margin change into its sign (+1 to add, -1 to remove) and its amount, if one is given."""
    match = re.fullmatch(r"(?P<way>add|remove|\+|-)?\s*(?P<amount>.*)", text, re.IGNORECASE)
    if match is None or match["way"] is None:
        raise Refusal(f"Say whether to add or remove {quoted(text)}, as in: add 50")
    return -1 if match["way"].lower() in ("remove", "-") else 1, read_price(match["amount"], "amount") if match[
        "amount"
    ] else None


def read_margin_settings(arguments: str, settings: MarginSettings) -> MarginSettings:
    """Return the settings changed by /leverage's arguments, such as `5x isolated usdt`."""
    for word in map(str.lower, split_words(arguments)):
        if LEVERAGE.fullmatch(word) or word.isdecimal():
            settings = replace(settings, leverage=read_leverage(word))
        elif word == "keep":
            settings = replace(settings, leverage=None)
        elif word in _MODES:
            settings = replace(settings, mode=_MODES[word])
        elif re.fullmatch(r"[a-z]{3,4}", word):
            settings = replace(settings, currency=word.upper())
        else:
            raise Refusal(
                f"{quoted(word)} is no leverage, margin mode or currency. Write it like: /leverage 5x isolated usdt"
            )
    return settings
