"""/watch, and a price alert that has fired."""

from collections.abc import Sequence

from aiogram.utils.formatting import Bold, Code, Text

from botsvc.domain.amounts import about
from botsvc.domain.events import WatchFired
from botsvc.domain.watches import REARM_PERCENT, Condition
from botsvc.services.lookout import Watched
from handlers.telegram.buttons import choices, paged
from handlers.telegram.line import Line
from handlers.telegram.screen import Node, Screen
from handlers.telegram.views import phrases

_PAGE = 9


def listed(watched: Sequence[Watched], line: Line) -> Screen:
    shown, turns = paged(watched, line, _PAGE)
    lines: list[Node] = [Bold("Your price alerts") if watched else "You have no price alerts."]
    lines += [Text(Code(f"w{each.id}"), f" {_described(each)}") for each in shown]
    rows = choices({f"Remove w{each.id}": f"/unwatch w{each.id}" for each in shown}, in_place=True)
    return Screen(lines, [*rows, *turns, *choices({"New price alert": "/watch new"})])


def ask_level(market: str, where: str | None) -> Screen:
    head, tail = f"/watch {market}", f"on {where}" if where else ""
    question = Text(
        "Type a price, or a move such as ", Code("5%"), ". Add ", Code("repeat"), " to be told more than once."
    )
    moves = choices({f"A move of {size}": f"{head} {size} {tail}" for size in ("2%", "5%")}, in_place=True)
    return Screen([question], moves, awaits=(head, tail))


def added(watched: Watched) -> Screen:
    return Screen(
        [f"Watching: {_described(watched)}"], choices({"Remove it": f"/unwatch w{watched.id}"}, in_place=True)
    )


def fired(event: WatchFired) -> Screen:
    watch, now = event.watch, f"{about(event.price)} {event.watch.pair.quote}"
    if watch.condition is Condition.MOVE:
        head = phrases.head(
            "🔔", watch.pair.symbol, f"{event.price / watch.anchor - 1:+.2%}, from {about(watch.anchor)} to {now}"
        )
        again = "I will tell you of the next such move."
    else:
        head = phrases.head("🔔", str(watch), f"now {now}")
        again = f"It fires again once the price has gone back by {REARM_PERCENT}%."
    return Screen([head, f"On {event.exchange_title}. {again if watch.repeats else 'That alert is now used up.'}"])


def _described(each: Watched) -> str:
    watch = each.watch
    start = f" from {about(watch.anchor)}" if watch.condition is Condition.MOVE else ""
    now = f"now {about(each.price)}" if each.price else "⚠️ no price just now"
    return f"{watch}{start} on {each.exchange_title}, {'repeating' if watch.repeats else 'once'} · {now}"
