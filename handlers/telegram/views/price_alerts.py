"""Renders /watch, and the notification that a price alert has fired."""

from collections.abc import Sequence

from aiogram.utils.formatting import Bold, Code, Text

from botsvc.domain.amounts import approximate
from botsvc.domain.events import PriceAlertFired
from botsvc.domain.price_alerts import REARM_PERCENT, PriceCondition
from botsvc.services.market_data.price_alerts import PriceAlertStatus
from handlers.telegram.buttons import command_buttons, paged
from handlers.telegram.command_line import CommandLine
from handlers.telegram.screen import Node, Screen
from handlers.telegram.views import phrases

_PAGE_SIZE = 9


def alert_list(alerts: Sequence[PriceAlertStatus], line: CommandLine) -> Screen:
    shown, page_buttons = paged(alerts, line, _PAGE_SIZE)
    lines: list[Node] = [Bold("Your price alerts") if alerts else "You have no price alerts."]
    lines += [Text(Code(f"w{each.id}"), f" {_describe(each)}") for each in shown]
    rows = command_buttons({f"Remove w{each.id}": f"/unwatch w{each.id}" for each in shown}, in_place=True)
    return Screen(lines, [*rows, *page_buttons, *command_buttons({"New price alert": "/watch new"})])


def ask_level(market: str, source: str | None) -> Screen:
    """Ask for an alert's price or percentage move. `source` is the name that followed `on`, if any."""
    head, tail = f"/watch {market}", f"on {source}" if source else ""
    question = Text(
        "Type a price, or a move such as ", Code("5%"), ". Add ", Code("repeat"), " to be told more than once."
    )
    moves = command_buttons({f"A move of {size}": f"{head} {size} {tail}" for size in ("2%", "5%")}, in_place=True)
    return Screen([question], moves, awaits=(head, tail))


def added(status: PriceAlertStatus) -> Screen:
    return Screen(
        [f"Watching: {_describe(status)}"], command_buttons({"Remove it": f"/unwatch w{status.id}"}, in_place=True)
    )


def fired(event: PriceAlertFired) -> Screen:
    alert, current = event.watch, f"{approximate(event.price)} {event.watch.pair.quote}"
    if alert.condition is PriceCondition.MOVE:
        head = phrases.headline(
            "🔔",
            alert.pair.symbol,
            f"{event.price / alert.anchor - 1:+.2%}, from {approximate(alert.anchor)} to {current}",
        )
        repeat_note = "I will tell you of the next such move."
    else:
        head = phrases.headline("🔔", str(alert), f"now {current}")
        repeat_note = f"It fires again once the price has gone back by {REARM_PERCENT}%."
    return Screen(
        [head, f"On {event.exchange_title}. {repeat_note if alert.repeats else 'That alert is now used up.'}"]
    )


def _describe(status: PriceAlertStatus) -> str:
    alert = status.watch
    start = f" from {approximate(alert.anchor)}" if alert.condition is PriceCondition.MOVE else ""
    current = f"now {approximate(status.price)}" if status.price else "⚠️ no price just now"
    return f"{alert}{start} on {status.exchange_title}, {'repeating' if alert.repeats else 'once'} · {current}"
