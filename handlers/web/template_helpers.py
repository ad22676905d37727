"""The filters and globals that templates can use. They reuse the chat's wording wherever it has some."""

import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from aiogram.utils.formatting import Text
from markupsafe import Markup, escape

from botsvc.domain.amounts import approximate, duration, exact, money, signed_money
from botsvc.domain.liquidation import forced_close_price
from botsvc.domain.orders import RESTING, OrderStatus
from botsvc.domain.web_auth import MAX_KEY_ATTEMPTS, GrantPurpose
from botsvc.services.webhooks.history import JobResult
from handlers.telegram.screen import Node
from handlers.telegram.views import (
    accounts,
    hooks,
    order_events,
    phrases,
    profit,
    signal_previews,
    signals,
    status,
    web,
)
from handlers.web.paging import link, paged
from handlers.web.profit_chart import draw

_COMMAND = re.compile(r"(?<![^\s(])(/[a-z]+)(?![\w/])")
_ORDER_TONES = {
    **dict.fromkeys((OrderStatus.FILLED, *RESTING), "up"),
    **dict.fromkeys((OrderStatus.REJECTED, OrderStatus.NOT_SENT, OrderStatus.REVERSED), "down"),
    **dict.fromkeys((OrderStatus.SENDING, OrderStatus.CANCELLED), ""),
}


def plain_text(node: Node) -> str:
    """Return a line of a chat message without its formatting, bullet or warning sign."""
    return Text(node).render()[0].removeprefix("• ").removeprefix("⚠️ ")


def prose(node: Node) -> Markup:
    """Return a line of a chat message as escaped HTML, with each /command in a <code> element."""
    parts = _COMMAND.split(plain_text(node))
    return Markup().join(
        Markup("<code>{}</code>").format(part) if index % 2 else escape(part) for index, part in enumerate(parts)
    )


def tone(amount: Decimal) -> str:
    """Return the CSS class that colours a gain or a loss."""
    return "up" if amount > 0 else "down" if amount < 0 else ""


def step_tone(step: JobResult) -> str:
    """Return the CSS class that colours the result of one of a signal's jobs."""
    if step.order is None:
        return {"denied": "down", "offered": "warn"}.get(step.state, "")
    return _ORDER_TONES.get(step.order.state, "warn")


FILTERS: dict[str, Callable[..., Any]] = {
    "about": approximate,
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
    "end_price": forced_close_price,
    "draw": draw,
    "link": link,
    "paged": paged,
    "link_life": duration(GrantPurpose.LOGIN.lifetime.total_seconds()),
    "session_life": duration(GrantPurpose.SESSION.lifetime.total_seconds()),
    "most_tries": MAX_KEY_ATTEMPTS,
    "needs_https": web.NEEDS_HTTPS,
    "key_steps": accounts.key_steps,
    "found_on_linking": accounts.found_on_linking,
    "condition": status.connection_status,
    "order_source": order_events.source_of,
    "profit_title": profit.title,
    "profit_gaps": profit.report_caveats,
    "step_outcome": signals.outcome,
    "hook_destination": hooks.destination,
    "hook_caps": hooks.caps,
    "outline_lines": signal_previews.preview_lines,
}
