"""Parses the arguments of /watch and /chart."""

import re
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal

from botsvc.domain.errors import Refusal, quoted
from botsvc.domain.intents import Price
from botsvc.domain.markets import MarketName, Pair
from botsvc.domain.plans import is_unit
from botsvc.domain.price_alerts import PriceCondition
from botsvc.parsing.market_names import read_market
from botsvc.parsing.numbers import read_number, read_price

_CONDITIONS = {
    **dict.fromkeys((">", ">=", "≥", "above", "over"), PriceCondition.ABOVE),
    **dict.fromkeys(("<", "<=", "≤", "below", "under"), PriceCondition.BELOW),
    **dict.fromkeys(("move", "moves", "±", "+-", "+/-"), PriceCondition.MOVE),
}
_LINE = re.compile(
    r"(?P<market>[^\s<>≥≤±]+)\s*(?P<word>[<>]=?|[≥≤±@]|\+/?-|(?:above|over|below|under|moves?|at)\b)?\s*"
    r"(?P<level>.*?)(?:\s+(?P<how>once|repeat(?:s|ing)?))?",
    re.IGNORECASE | re.DOTALL,
)
_MIN_MOVE_PERCENT = Decimal("0.1")
_UNIT_MINUTES = {"m": 1, "min": 1, "h": 60, "hr": 60, "hour": 60, "d": 1440, "day": 1440, "w": 10080, "week": 10080}


@dataclass(frozen=True)
class PriceAlertLine:
    """The parsed arguments of /watch."""

    market: MarketName
    # None for a bare price, where the current price decides between above and below.
    condition: PriceCondition | None
    level: Price
    repeats: bool

    def resolve(self, pair: Pair, price: Decimal) -> tuple[PriceCondition, Decimal]:
        """Return the condition and the level, inferring a missing condition from the current price."""
        if self.level.unit and not is_unit(self.level.unit, pair.quote):
            raise Refusal(f"{pair.symbol} is priced in {pair.quote}, not in {self.level.unit}.")
        return self.condition or (
            PriceCondition.ABOVE if self.level.amount > price else PriceCondition.BELOW
        ), self.level.amount


def read_price_alert(arguments: str) -> PriceAlertLine | None:
    """Parse /watch's arguments, or return None if they give no level."""
    match = _LINE.fullmatch(re.sub(r"(?<=\w) ?/ ?", "/", arguments))
    if match is None:
        raise Refusal("Name the market first, as in: /watch BTCUSDT > 65000")
    market, condition, level = (
        read_market(match["market"]),
        _CONDITIONS.get((match["word"] or "").lower()),
        match["level"],
    )
    repeats = (match["how"] or "once").lower() != "once"
    if not level:
        return None
    if not level.endswith("%") and condition is not PriceCondition.MOVE:
        return PriceAlertLine(market, condition, read_price(level), repeats)
    if not level.endswith("%") or condition not in (None, PriceCondition.MOVE) or level[0] in "+-":
        raise Refusal("A move is a percentage, up or down, as in: /watch BTCUSDT 5%. For one way, give a price.")
    percent = read_number(level.removesuffix("%").strip(), "move")
    if percent < _MIN_MOVE_PERCENT:
        raise Refusal(f"The smallest move that I watch is {_MIN_MOVE_PERCENT}%.")
    return PriceAlertLine(market, PriceCondition.MOVE, Price(percent), repeats)


def read_candle_length(text: str) -> timedelta:
    """Parse a candle length such as `15m`, `1h` or `1d`."""
    match = re.fullmatch(r"([1-9][0-9]{0,3})? ?([a-z]+?)s?", text.lower())
    # Charts write a month as 1M, which must not be read as a minute.
    if match is None or match[2] not in _UNIT_MINUTES or text == "1M":
        raise Refusal(f"{quoted(text)} is no candle length that I draw. Write it like 15m, 1h or 1d.")
    return timedelta(minutes=int(match[1] or 1) * _UNIT_MINUTES[match[2]])


def candle_length(length: timedelta) -> str:
    """Format a candle length in the largest unit that divides it, such as `4h`."""
    minutes = int(length.total_seconds()) // 60
    return next(f"{minutes // _UNIT_MINUTES[unit]}{unit}" for unit in "wdhm" if minutes % _UNIT_MINUTES[unit] == 0)
