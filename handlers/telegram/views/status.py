"""/status, /pause and /resume."""

from collections.abc import Sequence

from aiogram.utils.formatting import Bold, Code, Text

from botsvc.domain.accounts import Health, User
from botsvc.domain.amounts import duration
from botsvc.domain.preferences import NotificationCategory, NotificationMode
from botsvc.services.portfolio.overview import AccountStatus
from handlers.telegram.buttons import command_buttons, paged
from handlers.telegram.command_line import CommandLine
from handlers.telegram.screen import Node, Screen
from handlers.telegram.views import phrases

_STATUS_PAGE = 10
_SIGNS = {Health.OK: "✅", Health.BLIND: "⚠️", Health.KEY_REFUSED: "🔑"}
_STREAMS = {True: "stream connected", False: "stream down, polling", None: "polling"}

PAUSED = Screen(
    [
        "⏸ Paused. No buy, long or short is placed, from chat or from alerts, until /resume. "
        "Sells, closes, stops and cancels still work, and open orders stay open."
    ]
)
PAUSED_MORE_THAN_ASKED = Screen(
    [*PAUSED.lines, Text("That is on every account and hook. For one hook, write ", Code("/hook NAME pause"), ".")]
)
NOT_RESUMED = Screen(
    [
        Text(
            "Nothing changed: /resume is for every account and hook. For one hook, write ",
            Code("/hook NAME resume"),
            ".",
        )
    ],
    command_buttons({"Resume everything": "/resume"}),
)
RESUMED = Screen(["▶️ Resumed. Entries are placed again; those refused while paused are not."])


def status(user: User, accounts: Sequence[AccountStatus], hooks: int, line: CommandLine) -> Screen:
    shown, turns = paged(accounts, line, _STATUS_PAGE)
    lines: list[Node] = [Bold("⏸ Entries are paused: /resume" if user.paused else "▶️ Trading is on.")]
    for each in shown:
        lines += [
            "",
            Text(f"{_SIGNS[each.account.health]} ", Bold(phrases.account(each.label))),
            connection_status(each),
        ]
        unknown = f", and ❓ {each.unknown_orders} unknown: /orders" if each.unknown_orders else ""
        positions = f"{phrases.counted(each.positions, 'position')}, " if each.positions else ""
        lines.append(positions + phrases.counted(each.open_orders, "open order") + unknown)
        lines += [f"⚠️ Its {kind.markets} cannot be read." for kind in each.unread if each.account.health is Health.OK]
    if user.preferences.volume(NotificationCategory.WARNINGS) is not NotificationMode.ON:
        lines += ["", "⚠️ The earlier liquidation warnings are muted: /notify"]
    lines += ["", f"{phrases.counted(hooks, 'hook')}: /hook" if accounts else "No account is linked yet: /connect"]
    settings = {name.title(): f"/{name}" for name in ("limits", "leverage", "guard", "notify", "stops", "signals")}
    return Screen(lines, [*turns, *command_buttons(settings if accounts else {})])


def connection_status(each: AccountStatus) -> str:
    if each.account.health is Health.KEY_REFUSED:
        return f"Its key is refused. Replace it with /connect {each.account.exchange} {each.account.name}"
    since = each.seconds_since_seen
    seen = "Not read yet" if since is None else f"Read {duration(max(1, round(since)))} ago"
    return f"{seen} · {'not answering' if each.account.health is Health.BLIND else _STREAMS[each.stream_is_up]}"
