"""Parses alerts that are written as chat commands, such as `buy BTCUSDT 0.01`."""

import re
from dataclasses import replace

from botsvc.domain.errors import Refusal
from botsvc.domain.markets import MarketKind, Side
from botsvc.domain.signals import Action, Signal
from botsvc.parsing.alerts.dialects.alert_order import AlertOrder
from botsvc.parsing.alerts.dialects.foreign import unsupported
from botsvc.parsing.chat.orders import IncompleteOrder, read_order_line
from botsvc.parsing.chat.positions import split_selector
from botsvc.parsing.market_names import read_market
from botsvc.parsing.numbers import read_size

_LINE = re.compile(r"/?(buy|sell|long|short|close|cancel)(?:[ _](.*))?", re.IGNORECASE)
_MAX_LINE_LENGTH = 1000
_CLOSES = {None: Action.CLOSE, Side.BUY: Action.CLOSE_LONG, Side.SELL: Action.CLOSE_SHORT}


def read(line: str, where: str) -> AlertOrder:
    """Parse one line. `where` names the line in a refusal."""
    match = _LINE.fullmatch(line) if len(line) <= _MAX_LINE_LENGTH else None
    if match is None:
        raise Refusal(f"{where} holds no order. Write a line like “buy BTCUSDT 0.01”, or the JSON from /hook.")
    action, arguments = Action(match[1].lower()), match[2] or ""
    if re.search(r"\bon \S+$", arguments, re.IGNORECASE):
        raise Refusal("An alert cannot name an account: the hook's accounts decide where it trades.")
    if action is Action.CANCEL:
        return AlertOrder(Signal(action, read_market(arguments)))
    if action is Action.CLOSE:
        selector, rest = split_selector(arguments)
        if selector.market is None or selector.market.kind is MarketKind.MARGIN:
            raise Refusal(f"{where} must name the spot market or the perpetual to close.")
        return AlertOrder(Signal(_CLOSES[selector.side], selector.market, read_size(rest) if rest else None))
    return AlertOrder(_order_signal(action, arguments))


def _order_signal(action: Action, arguments: str) -> Signal:
    has_size = True
    try:
        intent = read_order_line(action.side, arguments, leveraged=True)
    except IncompleteOrder as incomplete:
        if incomplete.missing != "size":
            raise
        # The hook may have a default size, so parse the rest of the line with a dummy size.
        has_size, intent = (
            False,
            read_order_line(action.side, f"{incomplete.before} 1 {incomplete.after}", leveraged=True),
        )
    if intent.mode or intent.currency or intent.market.kind is MarketKind.MARGIN:
        raise Refusal("An alert cannot choose the margin: it takes the account's, which /leverage sets.")
    if intent.ladder or intent.time_in_force or intent.peg is not None:
        raise unsupported("a ladder, ioc, fok, post or otc in an alert")
    kind = MarketKind.PERPETUAL if action in (Action.LONG, Action.SHORT) else read_market(intent.market.typed).kind
    return Signal(
        action=action,
        market=replace(intent.market, kind=kind),
        size=intent.size if has_size else None,
        limit=intent.limit,
        trigger=intent.trigger,
        leverage=intent.leverage,
        levels=intent.levels,
        trail=intent.trail,
    )
