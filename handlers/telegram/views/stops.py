"""Renders /stops: the stops that the service emulates."""

from collections.abc import Sequence

from aiogram.utils.formatting import Bold, Code, Text

from botsvc.domain.amounts import exact
from botsvc.services.commands.stops import StopDetails
from handlers.telegram.buttons import RemoveStopTap, button, command_buttons, in_rows, paged
from handlers.telegram.command_line import CommandLine
from handlers.telegram.screen import Node, Screen
from handlers.telegram.views import phrases

_PAGE_SIZE = 10


def stop_list(stops: Sequence[StopDetails], line: CommandLine) -> Screen:
    """List emulated stops. Only those on spot coins get a Remove button."""
    if not stops:
        return Screen(["I hold no stops. Those that an exchange holds are under /positions."])
    shown, page_buttons = paged(stops, line, _PAGE_SIZE)
    lines: list[Node] = [Bold("Stops that I hold"), "They work only while I am running."]
    lines += [Text(Code(each.stop.id), f" {_describe(each)}") for each in shown]
    removable = (button(f"Remove {each.stop.id}", RemoveStopTap(stop_id=each.stop.id)) for each in shown if each.coins)
    return Screen(lines, [*in_rows(removable, 3), *page_buttons])


def confirm_removal(details: StopDetails) -> Screen:
    confirm = button("Confirm", RemoveStopTap(stop_id=details.stop.id, confirmed=True))
    lines: list[Node] = [Bold("Remove this stop, and keep the coins?"), _describe(details)]
    return Screen(lines, [[confirm], *command_buttons({"Keep it": "/stops"}, in_place=True)], replaces=True)


def removed(details: StopDetails) -> Screen:
    return Screen([f"Removed: {_describe(details)}"], replaces=True)


def _describe(details: StopDetails) -> str:
    covered = f"{exact(details.coins)} " if details.coins else "the "
    stop = details.stop
    return f"{phrases.emulated_stop(stop)}, for {covered}{stop.position} · {phrases.account(details.label)}"
