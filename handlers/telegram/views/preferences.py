"""/guard and /notify."""

from decimal import Decimal

from aiogram.utils.formatting import Bold, Code, Text

from botsvc.domain.amounts import exact, money
from botsvc.domain.errors import listed
from botsvc.domain.preferences import NotificationCategory, NotificationMode, Preferences, RescueMode
from handlers.telegram.buttons import MuteTap, RescueTap, button, command_buttons
from handlers.telegram.screen import Node, Screen

_SUBJECTS = {
    NotificationCategory.FILLS: "fills, and exits by a stop",
    NotificationCategory.ORDERS: "placed, amended and cancelled",
    NotificationCategory.REFUSALS: "entries and alerts that were refused",
    NotificationCategory.DUPLICATES: "duplicate alerts",
    NotificationCategory.CONNECTION: "an account that cannot be seen",
    NotificationCategory.DEPOSITS: "coins that arrive",
    NotificationCategory.WARNINGS: "the earlier liquidation warnings",
}
_SIGNS = {NotificationMode.ON: "🔔", NotificationMode.SILENT: "🔕", NotificationMode.OFF: "🚫"}

ASK_STEPS = Screen([Text("Type the steps in percent, such as ", Code("40 60 80"), ".")], awaits=("/guard steps", ""))
ASK_CAP = Screen(["What is the most that I may add in any 24 hours, in USDT?"], awaits=("/guard topup", ""))


def guard(preferences: Preferences, used: Decimal, *, replaces: bool = False) -> Screen:
    lines: list[Node] = [
        Bold("The guard"),
        f"It warns at {listed([f'{step}%' for step in preferences.steps], 'and')} of the way to liquidation.",
        f"Automatic rescue: {_rescue(preferences)}",
    ]
    if preferences.rescue is RescueMode.TOP_UP:
        lines.append(f"Added in the last 24 hours: {money(used)} USDT.")
    rescues = {"Rescue: top up": "/guard topup", "Rescue: reduce": "/guard reduce", "No rescue": "/guard rescue off"}
    return Screen(
        lines,
        [*command_buttons({"Change the steps": "/guard steps"}), *command_buttons(rescues, in_place=True)],
        replaces=replaces,
    )


def confirm_rescue(wanted: Preferences) -> Screen:
    lines: list[Node] = [
        Bold("Let the guard act without asking?"),
        f"Automatic rescue: {_rescue(wanted)}",
        "It acts at once on a position that is already that far. You are told each time.",
    ]
    confirm = button(
        "Confirm", RescueTap(rescue=wanted.rescue, steps=" ".join(map(str, wanted.steps)), daily_cap=wanted.daily_cap)
    )
    return Screen(lines, [[confirm], *command_buttons({"Leave it as it is": "/guard"}, in_place=True)])


def notify(preferences: Preferences, *, replaces: bool = False) -> Screen:
    lines: list[Node] = [Bold("What I tell you")]
    for subject, meaning in _SUBJECTS.items():
        volume = preferences.volume(subject)
        lines.append(Text(f"{_SIGNS[volume]} ", Bold(subject.value), f" ({meaning}): {volume}"))
    lines += [
        "",
        "Always told: the last warning, a liquidation, a failed exit, an unknown order, a withdrawal, "
        "and what the guard does.",
    ]
    return Screen(
        lines,
        command_buttons({each.value.title(): f"/notify {each}" for each in NotificationCategory}, in_place=True),
        replaces=replaces,
    )


def ask_volume(subject: NotificationCategory) -> Screen:
    options = {f"{_SIGNS[volume]} {volume.value.title()}": f"/notify {subject} {volume}" for volume in NotificationMode}
    return Screen([f"How should I tell you of {_SUBJECTS[subject]}?"], command_buttons(options, in_place=True))


def confirm_mute(volume: NotificationMode) -> Screen:
    effect = "would make no sound" if volume is NotificationMode.SILENT else "would not be sent"
    lines: list[Node] = [
        Bold("Mute liquidation warnings?"),
        f"The earlier warnings {effect}.",
        "The last would still come, but late.",
    ]
    return Screen(
        lines,
        [
            [button("Confirm: mute them", MuteTap(volume=volume))],
            *command_buttons({"Keep them": "/notify"}, in_place=True),
        ],
    )


def _rescue(preferences: Preferences) -> str:
    step = preferences.rescue_step
    if preferences.rescue is RescueMode.TOP_UP:
        cap = f"{exact(preferences.daily_cap)} USDT in 24 hours"
        return f"from {step}%, it adds margin to an isolated position, up to {cap}."
    return (
        f"at each step from {step}%, it closes half of the position."
        if preferences.rescue is RescueMode.REDUCE
        else "off."
    )
