"""/watch, and a price alert that has fired."""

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

_PAGE = 9


def alert_list(watched: Sequence[PriceAlertStatus], line: CommandLine) -> Screen:
    shown, turns = paged(watched, line, _PAGE)
    lines: list[Node] = [Bold("Your price alerts") if watched else "You have no price alerts."]
    lines += [Text(Code(f"w{each.id}"), f" {_described(each)}") for each in shown]
    rows = command_buttons({f"Remove w{each.id}": f"/unwatch w{each.id}" for each in shown}, in_place=True)
    return Screen(lines, [*rows, *turns, *command_buttons({"New price alert": "/watch new"})])


def ask_level(market: str, where: str | None) -> Screen:
    head, tail = f"/watch {market}", f"on {where}" if where else ""
    question = Text(
        "Type a price, or a move such as ", Code("5%"), ". Add ", Code("repeat"), " to be told more than once."
    )
    moves = command_buttons({f"A move of {size}": f"{head} {size} {tail}" for size in ("2%", "5%")}, in_place=True)
    return Screen([question], moves, awaits=(head, tail))


def added(watched: PriceAlertStatus) -> Screen:
    return Screen(
        [f"Watching: {_described(watched)}"], command_buttons({"Remove it": f"/unwatch w{watched.id}"}, in_place=True)
    )


def fired(event: PriceAlertFired) -> Screen:
    watch, now = event.watch, f"{approximate(event.price)} {event.watch.pair.quote}"
    if watch.condition is PriceCondition.MOVE:
        head = phrases.headline(
            "🔔", watch.pair.symbol, f"{event.price / watch.anchor - 1:+.2%}, from {approximate(watch.anchor)} to {now}"
        )
        again = "I will tell you of the next such move."
    else:
        head = phrases.headline("🔔", str(watch), f"now {now}")
        again = f"It fires again once the price has gone back by {REARM_PERCENT}%."
    return Screen([head, f"On {event.exchange_title}. {again if watch.repeats else 'That alert is now used up.'}"])


def _described(each: PriceAlertStatus) -> str:
    watch = each.watch
    start = f" from {approximate(watch.anchor)}" if watch.condition is PriceCondition.MOVE else ""
    now = f"now {approximate(each.price)}" if each.price else "⚠️ no price just now"
    return f"{watch}{start} on {each.exchange_title}, {'repeating' if watch.repeats else 'once'} · {now}"
