"""Parses market names in their usual spellings."""

import re

from botsvc.common.text import normalize_input
from botsvc.domain.errors import Refusal, quoted
from botsvc.domain.markets import MarketKind, MarketName

_NAME = re.compile(
    r"(?:[A-Z0-9_]+:)?"  # the chart's exchange
    r"(?:[A-Z]{1,2}-(?=[A-Z0-9]+_(?!PERP$)))?"  # CoinDCX's venue code, as in B-BTC_USDT
    r"(?P<first>[A-Z0-9]+?)(?:[/_-](?!PERP$)(?P<second>[A-Z0-9]+?))?"
    r"(?P<perpetual>\.P|[._-]?PERP)?"
)


def read_market(text: str) -> MarketName:
    """Parse a name such as `BTCUSDT`, `btc/usdt`, `BINANCE:BTCUSDT.P` or `B-BTC_USDT`."""
    typed = normalize_input(text)
    match = _NAME.fullmatch(re.sub(r" ?([/:]) ?", r"\1", typed.upper())) if len(typed) <= 50 else None
    if match is None:
        raise Refusal(f"{quoted(typed)} is not a market's name. Write it like BTCUSDT or btc/usdt.")
    return MarketName(
        typed=typed,
        letters=match["first"] + (match["second"] or ""),
        base=match["first"] if match["second"] else None,
        kind=MarketKind.PERPETUAL if match["perpetual"] else MarketKind.SPOT,
    )
