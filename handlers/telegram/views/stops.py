"""Renders /stops: the exits that are under way, and the stops that the service emulates."""

from collections.abc import Sequence

from aiogram.utils.formatting import Bold, Code, Text

from botsvc.domain.amounts import exact
from botsvc.domain.markets import MarketKind
from botsvc.services.commands.exits import OpenExit
from botsvc.services.commands.stops import StopDetails
from handlers.telegram.buttons import RemoveStopTap, button, command_buttons, in_rows, paged
from handlers.telegram.command_line import CommandLine
from handlers.telegram.screen import Node, Screen
from handlers.telegram.views import exits, phrases

_PAGE_SIZE = 10


def stop_list(stops: Sequence[StopDetails], line: CommandLine, open_exits: Sequence[OpenExit] = ()) -> Screen:
    """List the exits under way, and then the emulated stops. Only those on spot coins get a Remove button."""
    if not stops and not open_exits:
        return Screen(["I hold no stops. Those that an exchange holds are under /positions."])
    lines: list[Node] = [Bold("Exits under way")] if open_exits else []
    rows = []
    for number, each in enumerate(open_exits[:_PAGE_SIZE], start=1):
        lines.append(f"{number}. The {exits.describe(each)}")
        is_bounded = each.goal.limit is None and bool(each.goal.unfilled)
        rows.append(
            exits.buttons(each.trade.id, each.goal.set_at, each.trade.ref, is_bounded=is_bounded, prefix=f"{number}: ")
        )
    shown, page_buttons = paged(stops, line, _PAGE_SIZE)
    lines += [Bold("Stops that I hold"), "They work only while I am running."] if stops else []
    lines += [Text(Code(each.stop.id), f" {_describe(each)}") for each in shown]
    on_spot = [each.stop.id for each in shown if each.stop.position.pair.kind is MarketKind.SPOT]
    removable = (button(f"Remove {stop_id}", RemoveStopTap(stop_id=stop_id)) for stop_id in on_spot)
    return Screen(lines, [*rows, *in_rows(removable, 3), *page_buttons])


def confirm_removal(details: StopDetails) -> Screen:
    confirm = button("Confirm", RemoveStopTap(stop_id=details.stop.id, confirmed=True))
    lines: list[Node] = [Bold("Remove this stop, and keep the coins?"), _describe(details)]
    return Screen(lines, [[confirm], *command_buttons({"Keep it": "/stops"}, in_place=True)], replaces=True)


def removed(details: StopDetails) -> Screen:
    return Screen([f"Removed: {_describe(details)}"], replaces=True)


def _describe(details: StopDetails) -> str:
    stop = details.stop
    return (
        f"{phrases.emulated_stop(stop)}, for {exact(details.coins)} {stop.position} · {phrases.account(details.label)}"
    )
