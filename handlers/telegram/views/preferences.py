"""Renders /guard and /notify."""

from decimal import Decimal

from aiogram.utils.formatting import Bold, Code, Text

from botsvc.domain.amounts import exact, money
from botsvc.domain.errors import listed
from botsvc.domain.preferences import NotificationCategory, NotificationMode, Preferences, RescueMode
from handlers.telegram.buttons import MuteTap, RescueTap, button, command_buttons
from handlers.telegram.screen import Node, Screen

_CATEGORY_DESCRIPTIONS = {
    NotificationCategory.FILLS: "fills, and exits by a stop",
    NotificationCategory.ORDERS: "placed, amended and cancelled",
    NotificationCategory.REFUSALS: "entries and alerts that were refused",
    NotificationCategory.DUPLICATES: "duplicate alerts",
    NotificationCategory.CONNECTION: "an account that cannot be seen",
    NotificationCategory.DEPOSITS: "coins that arrive",
    NotificationCategory.WARNINGS: "the earlier liquidation warnings",
}
_MODE_ICONS = {NotificationMode.ON: "🔔", NotificationMode.SILENT: "🔕", NotificationMode.OFF: "🚫"}

ASK_STEPS = Screen([Text("Type the steps in percent, such as ", Code("40 60 80"), ".")], awaits=("/guard steps", ""))
ASK_CAP = Screen(["What is the most that I may add in any 24 hours, in USDT?"], awaits=("/guard topup", ""))


def guard(preferences: Preferences, topped_up: Decimal, *, replaces: bool = False) -> Screen:
    """Show the guard's settings. `topped_up` is the margin, in USDT, that it added in the last 24 hours."""
    lines: list[Node] = [
        Bold("The guard"),
        f"It warns at {listed([f'{step}%' for step in preferences.steps], 'and')} of the way to liquidation.",
        f"Automatic rescue: {_describe_rescue(preferences)}",
    ]
    if preferences.rescue is RescueMode.TOP_UP:
        lines.append(f"Added in the last 24 hours: {money(topped_up)} USDT.")
    rescues = {"Rescue: top up": "/guard topup", "Rescue: reduce": "/guard reduce", "No rescue": "/guard rescue off"}
    return Screen(
        lines,
        [*command_buttons({"Change the steps": "/guard steps"}), *command_buttons(rescues, in_place=True)],
        replaces=replaces,
    )


def confirm_rescue(requested: Preferences) -> Screen:
    """Ask for confirmation of automatic rescue settings, which the Confirm button carries."""
    lines: list[Node] = [
        Bold("Let the guard act without asking?"),
        f"Automatic rescue: {_describe_rescue(requested)}",
        "It acts at once on a position that is already that far. You are told each time.",
    ]
    confirm = button(
        "Confirm",
        RescueTap(rescue=requested.rescue, steps=" ".join(map(str, requested.steps)), daily_cap=requested.daily_cap),
    )
    return Screen(lines, [[confirm], *command_buttons({"Leave it as it is": "/guard"}, in_place=True)])


def notify(preferences: Preferences, *, replaces: bool = False) -> Screen:
    """Show the notification mode of each category, with buttons to change them."""
    lines: list[Node] = [Bold("What I tell you")]
    for category, description in _CATEGORY_DESCRIPTIONS.items():
        mode = preferences.notification_mode(category)
        lines.append(Text(f"{_MODE_ICONS[mode]} ", Bold(category.value), f" ({description}): {mode}"))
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


def ask_mode(category: NotificationCategory) -> Screen:
    """Ask whether a category of notifications should be on, silent or off."""
    options = {f"{_MODE_ICONS[mode]} {mode.value.title()}": f"/notify {category} {mode}" for mode in NotificationMode}
    return Screen(
        [f"How should I tell you of {_CATEGORY_DESCRIPTIONS[category]}?"], command_buttons(options, in_place=True)
    )


def confirm_mute(mode: NotificationMode) -> Screen:
    """Ask for confirmation before silencing or turning off the earlier liquidation warnings."""
    effect = "would make no sound" if mode is NotificationMode.SILENT else "would not be sent"
    lines: list[Node] = [
        Bold("Mute liquidation warnings?"),
        f"The earlier warnings {effect}.",
        "The last would still come, but late.",
    ]
    return Screen(
        lines,
        [
            [button("Confirm: mute them", MuteTap(volume=mode))],
            *command_buttons({"Keep them": "/notify"}, in_place=True),
        ],
    )


def _describe_rescue(preferences: Preferences) -> str:
    step = preferences.rescue_step
    if preferences.rescue is RescueMode.TOP_UP:
        cap = f"{exact(preferences.daily_cap)} USDT in 24 hours"
        return f"from {step}%, it adds margin to an isolated position, up to {cap}."
    return (
        f"at each step from {step}%, it closes half of the position."
        if preferences.rescue is RescueMode.REDUCE
        else "off."
    )
