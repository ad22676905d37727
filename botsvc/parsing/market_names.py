"""Market names in their usual spellings."""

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
    typed = normalize_input(text)
    found = _NAME.fullmatch(re.sub(r" ?([/:]) ?", r"\1", typed.upper())) if len(typed) <= 50 else None
    if found is None:
        raise Refusal(f"{quoted(typed)} is not a market's name. Write it like BTCUSDT or btc/usdt.")
    return MarketName(
        typed=typed,
        letters=found["first"] + (found["second"] or ""),
        base=found["first"] if found["second"] else None,
        kind=MarketKind.PERPETUAL if found["perpetual"] else MarketKind.SPOT,
    )
