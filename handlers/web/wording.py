"""What the templates may call. Wherever the chat has words for a thing, the pages use the same."""

import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from aiogram.utils.formatting import Text
from markupsafe import Markup, escape

from botsvc.domain.amounts import about, duration, exact, money, signed_money
from botsvc.domain.orders import RESTING, State
from botsvc.domain.passes import MOST_TRIES, Purpose
from botsvc.domain.risk import end_price
from botsvc.services.signal_log import Step
from handlers.telegram.screen import Node
from handlers.telegram.views import accounts, hooks, order_news, outlines, overview, phrases, profit, signals, web
from handlers.web.chart import draw
from handlers.web.paging import link, paged

_COMMAND = re.compile(r"(?<![^\s(])(/[a-z]+)(?![\w/])")
_ORDER_TONES = {
    **dict.fromkeys((State.FILLED, *RESTING), "up"),
    **dict.fromkeys((State.REJECTED, State.NOT_SENT, State.REVERSED), "down"),
    **dict.fromkeys((State.SENDING, State.CANCELLED), ""),
}


def plain_text(node: Node) -> str:
    """A line of the chat, without its formatting or its bullet."""
    return Text(node).render()[0].removeprefix("• ").removeprefix("⚠️ ")


def prose(node: Node) -> Markup:
    """Escaped, with the chat's commands set apart."""
    parts = _COMMAND.split(plain_text(node))
    return Markup().join(
        Markup("<code>{}</code>").format(part) if index % 2 else escape(part) for index, part in enumerate(parts)
    )


def tone(amount: Decimal) -> str:
    return "up" if amount > 0 else "down" if amount < 0 else ""


def step_tone(step: Step) -> str:
    if step.order is None:
        return {"denied": "down", "offered": "warn"}.get(step.state, "")
    return _ORDER_TONES.get(step.order.state, "warn")


FILTERS: dict[str, Callable[..., Any]] = {
    "about": about,
    "exact": exact,
    "gain": signed_money,
    "money": money,
    "prose": prose,
    "signed": profit.signed,
    "step_tone": step_tone,
    "tone": tone,
    "cents": "{:,.2f}".format,
    "words": lambda name: name.replace("_", " "),
}
GLOBALS: dict[str, Any] = {
    "phrases": phrases,
    "end_price": end_price,
    "draw": draw,
    "link": link,
    "paged": paged,
    "link_life": duration(Purpose.LOGIN.life.total_seconds()),
    "session_life": duration(Purpose.SESSION.life.total_seconds()),
    "most_tries": MOST_TRIES,
    "needs_https": web.NEEDS_HTTPS,
    "key_steps": accounts.key_steps,
    "found_on_linking": accounts.found_on_linking,
    "condition": overview.condition,
    "order_source": order_news.source_of,
    "profit_title": profit.title,
    "profit_gaps": profit.gaps,
    "step_outcome": signals.outcome,
    "hook_destination": hooks.destination,
    "hook_caps": hooks.caps,
    "outline_lines": outlines.described,
}
