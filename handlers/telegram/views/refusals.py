"""Renders refusals and errors, with the cause and what the user can do about it."""

import re
from dataclasses import replace
from datetime import timedelta

from aiogram.utils.formatting import Code, Text

from botsvc.domain.amounts import duration
from botsvc.domain.errors import AmbiguousInput
from botsvc.services.base.account_lookup import NoAccounts, WhichAccount
from handlers.telegram.buttons import command_buttons
from handlers.telegram.command_line import CommandLine
from handlers.telegram.screen import Screen

PRIVATE_ONLY = Screen(["I work only in a private chat. Open one with me, and send /start."])
NO_ACCESS = Screen(toast="You have no access to this bot.")
EDITED = Screen(["I never act on an edited message. Send it again as a new one."])
QUESTION_DROPPED = Screen(["I have dropped that question, and changed nothing."])
SHUTTING_DOWN = Screen(["The service is stopping, and I could not finish that. Once it is back, check /status."])
STRAY_KEY = Screen(["That looked like a key, so I did nothing with it. To link an account, start with /connect."])
INTERNAL_ERROR = Screen(
    ["That failed because of an error in the service; its log has the details. Check /orders before you try again."]
)
NO_DATABASE = Screen(["I cannot reach my database just now. Check /orders shortly, before you try that again."])
TOO_FAST = Screen(["That is too many commands in a minute, so I am ignoring some. /pause and /panic still work."])

_ERROR_PREFIXES = {
    **dict.fromkeys(("buy", "sell", "long", "short"), "Not placed: "),
    "close": "Nothing was closed. ",
    "amend": "Not amended: ",
    "connect": "Not linked: ",
}


def refused(error: Exception, line: CommandLine | None) -> Screen:
    """Show an error from a command, with buttons that fix it where possible."""
    if isinstance(error, NoAccounts):
        return Screen([str(error)], command_buttons({"Link an account": "/connect"}))
    if line is None:
        return Screen([str(error)])
    if isinstance(error, WhichAccount):
        rows = command_buttons({name: f"{line} on {name}" for name in error.names}, in_place=True)
        return Screen([str(error)], rows, awaits=(f"{line} on", ""))
    rows = command_buttons(_corrected_lines(line, error), in_place=True) if isinstance(error, AmbiguousInput) else []
    return Screen([_ERROR_PREFIXES.get(line.command, "") + str(error)], rows)


def asking_again(refusal: Screen, question: tuple[str, str]) -> Screen:
    """Add a prompt to answer again to a refusal, and keep the question pending."""
    return replace(
        refusal, lines=[*refusal.lines, Text("Answer again, or type ", Code("cancel"), ".")], awaits=question
    )


def _corrected_lines(line: CommandLine, error: AmbiguousInput) -> dict[str, str]:
    """Map each suggested correction to the command line with that correction applied.

    The result is empty unless the ambiguous text occurs exactly once, as which one to replace would be a guess.
    """
    parts = re.split(rf"(?<![\w.,]){re.escape(error.typed)}(?![\d.,])", line.arguments, flags=re.IGNORECASE)
    return {option: f"/{line.command} {option.join(parts)}" for option in error.options if len(parts) == 2}


def unknown_user(user_id: int, line: CommandLine) -> Screen:
    """Refuse a sender who has no access, or whose invitation is no longer valid."""
    if line.command == "start" and line.arguments:
        return Screen(["That invitation has been used or has expired. Ask for a new one."])
    return Screen(
        ["This bot is private. Ask its owner for an invitation.", Text("Your Telegram id is ", Code(user_id), ".")]
    )


def late(line: CommandLine, age: timedelta) -> Screen:
    """Refuse a message that arrived too late to act on."""
    subject = f"Your /{line.command}" if line.has_slash and line.command else "Your message"
    return Screen(
        [
            f"{subject} reached me {duration(age.total_seconds())} late, so I did not act on it. "
            "Send it again if you still want it."
        ]
    )


def after_deleting(screen: Screen, deleted: bool) -> Screen:
    """Append a note that says whether a message that may have held a key was deleted."""
    note = (
        "🔒 I deleted your message, in case it held a key."
        if deleted
        else "⚠️ I could not delete your message. Delete it yourself; if others saw a key in it, replace that key."
    )
    return replace(screen, lines=[*screen.lines, "", note])
