"""/stops."""

from collections.abc import Sequence

from aiogram.utils.formatting import Bold, Code, Text

from botsvc.domain.amounts import exact
from botsvc.services.commands.stops import StopDetails
from handlers.telegram.buttons import RemoveStopTap, button, command_buttons, in_rows, paged
from handlers.telegram.command_line import CommandLine
from handlers.telegram.screen import Node, Screen
from handlers.telegram.views import phrases

_PAGE = 10


def stop_list(stops: Sequence[StopDetails], line: CommandLine) -> Screen:
    if not stops:
        return Screen(["I hold no stops. Those that an exchange holds are under /positions."])
    shown, turns = paged(stops, line, _PAGE)
    lines: list[Node] = [Bold("Stops that I hold"), "They work only while I am running."]
    lines += [Text(Code(each.stop.id), f" {_described(each)}") for each in shown]
    removable = (button(f"Remove {each.stop.id}", RemoveStopTap(stop_id=each.stop.id)) for each in shown if each.coins)
    return Screen(lines, [*in_rows(removable, 3), *turns])


def confirm_removal(listed: StopDetails) -> Screen:
    confirm = button("Confirm", RemoveStopTap(stop_id=listed.stop.id, confirmed=True))
    lines: list[Node] = [Bold("Remove this stop, and keep the coins?"), _described(listed)]
    return Screen(lines, [[confirm], *command_buttons({"Keep it": "/stops"}, in_place=True)], replaces=True)


def removed(listed: StopDetails) -> Screen:
    return Screen([f"Removed: {_described(listed)}"], replaces=True)


def _described(listed: StopDetails) -> str:
    covered = f"{exact(listed.coins)} " if listed.coins else "the "
    return f"{phrases.held_stop(listed.stop)}, for {covered}{listed.stop.position} · {phrases.account(listed.label)}"
