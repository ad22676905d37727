"""Saying no: the cause, and the way out."""

import re
from dataclasses import replace
from datetime import timedelta

from aiogram.utils.formatting import Code, Text

from botsvc.domain.amounts import duration
from botsvc.domain.errors import Unclear
from botsvc.services.names import NoAccounts, WhichAccount
from handlers.telegram.buttons import choices
from handlers.telegram.line import Line
from handlers.telegram.screen import Screen

PRIVATE_ONLY = Screen(["I work only in a private chat. Open one with me, and send /start."])
NOT_YOURS = Screen(toast="You have no access to this bot.")
EDITED = Screen(["I never act on an edited message. Send it again as a new one."])
QUESTION_DROPPED = Screen(["I have dropped that question, and changed nothing."])
CUT_SHORT = Screen(["The service is stopping, and I could not finish that. Once it is back, check /status."])
STRAY_KEY = Screen(["That looked like a key, so I did nothing with it. To link an account, start with /connect."])
OUR_FAULT = Screen(
    ["That failed because of an error in the service; its log has the details. Check /orders before you try again."]
)
NO_DATABASE = Screen(["I cannot reach my database just now. Check /orders shortly, before you try that again."])
TOO_FAST = Screen(["That is too many commands in a minute, so I am ignoring some. /pause and /panic still work."])

_LEADS = {
    **dict.fromkeys(("buy", "sell", "long", "short"), "Not placed: "),
    "close": "Nothing was closed. ",
    "amend": "Not amended: ",
    "connect": "Not linked: ",
}


def refused(error: Exception, line: Line | None) -> Screen:
    if isinstance(error, NoAccounts):
        return Screen([str(error)], choices({"Link an account": "/connect"}))
    if line is None:
        return Screen([str(error)])
    if isinstance(error, WhichAccount):
        rows = choices({name: f"{line} on {name}" for name in error.names}, in_place=True)
        return Screen([str(error)], rows, awaits=(f"{line} on", ""))
    rows = choices(_mended(line, error), in_place=True) if isinstance(error, Unclear) else []
    return Screen([_LEADS.get(line.command, "") + str(error)], rows)


def asking_again(refusal: Screen, question: tuple[str, str]) -> Screen:
    return replace(
        refusal, lines=[*refusal.lines, Text("Answer again, or type ", Code("cancel"), ".")], awaits=question
    )


def _mended(line: Line, error: Unclear) -> dict[str, str]:
    """No buttons when the words in doubt stand twice in the line: which one to replace would be a guess."""
    parts = re.split(rf"(?<![\w.,]){re.escape(error.typed)}(?![\d.,])", line.arguments, flags=re.IGNORECASE)
    return {option: f"/{line.command} {option.join(parts)}" for option in error.options if len(parts) == 2}


def stranger(user_id: int, line: Line) -> Screen:
    if line.command == "start" and line.arguments:
        return Screen(["That invitation has been used or has expired. Ask for a new one."])
    return Screen(
        ["This bot is private. Ask its owner for an invitation.", Text("Your Telegram id is ", Code(user_id), ".")]
    )


def late(line: Line, age: timedelta) -> Screen:
    what = f"Your /{line.command}" if line.has_slash and line.command else "Your message"
    return Screen(
        [
            f"{what} reached me {duration(age.total_seconds())} late, so I did not act on it. "
            "Send it again if you still want it."
        ]
    )


def after_deleting(screen: Screen, deleted: bool) -> Screen:
    note = (
        "🔒 I deleted your message, in case it held a key."
        if deleted
        else "⚠️ I could not delete your message. Delete it yourself; if others saw a key in it, replace that key."
    )
    return replace(screen, lines=[*screen.lines, "", note])
