"""Renders /status, /pause and /resume."""

from collections.abc import Sequence

from aiogram.utils.formatting import Bold, Code, Text

from botsvc.domain.accounts import Health, User
from botsvc.domain.amounts import duration
from botsvc.domain.preferences import NotificationCategory, NotificationMode
from botsvc.services.maintenance.health import HealthStatus
from botsvc.services.portfolio.overview import AccountStatus
from handlers.telegram.buttons import command_buttons, paged
from handlers.telegram.command_line import CommandLine
from handlers.telegram.screen import Node, Screen
from handlers.telegram.views import phrases

_PAGE_SIZE = 10
_HEALTH_ICONS = {Health.OK: "✅", Health.BLIND: "⚠️", Health.KEY_REFUSED: "🔑"}
_STREAM_LABELS = {True: "stream connected", False: "stream down, polling", None: "polling"}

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


def status(
    user: User, accounts: Sequence[AccountStatus], hook_count: int, line: CommandLine, health: HealthStatus
) -> Screen:
    """Show whether trading is on, what is wrong with the service, and each account's connection and open counts."""
    shown, page_buttons = paged(accounts, line, _PAGE_SIZE)
    lines: list[Node] = [*_trading_state(user, health), *_service_problems(health)]
    for each in shown:
        lines += [
            "",
            Text(f"{_HEALTH_ICONS[each.account.health]} ", Bold(phrases.account(each.label))),
            connection_status(each),
        ]
        unknown = f", and ❓ {each.unknown_orders} unknown: /orders" if each.unknown_orders else ""
        positions = f"{phrases.counted(each.positions, 'position')}, " if each.positions else ""
        lines.append(positions + phrases.counted(each.open_orders, "open order") + unknown)
        lines += [f"⚠️ Its {kind.markets} cannot be read." for kind in each.unread if each.account.health is Health.OK]
    if user.preferences.notification_mode(NotificationCategory.WARNINGS) is not NotificationMode.ON:
        lines += ["", "⚠️ The earlier liquidation warnings are muted: /notify"]
    lines += ["", f"{phrases.counted(hook_count, 'hook')}: /hook" if accounts else "No account is linked yet: /connect"]
    settings = {name.title(): f"/{name}" for name in ("limits", "leverage", "guard", "notify", "stops", "signals")}
    return Screen(lines, [*page_buttons, *command_buttons(settings if accounts else {})])


def _trading_state(user: User, health: HealthStatus) -> list[Node]:
    lines: list[Node] = [Bold("⏸ Entries are paused: /resume")] if user.paused else []
    if health.is_disk_full:
        lines.append(Bold("⛔ The server's disk is full, so entries are refused. Exits still work."))
    return lines or [Bold("▶️ Trading is on.")]


def _service_problems(health: HealthStatus) -> list[Node]:
    lines: list[Node] = []
    if health.stall:
        lines.append(f"🚨 {health.stall} Some stops may not fire until an admin has checked the log.")
    if health.low_disk_bytes is not None:
        lines.append(f"⚠️ The server's disk has only {health.low_disk_bytes // 1_000_000} MB free. Make room.")
    if health.heartbeat_failure:
        lines.append(f"⚠️ The heartbeat is not being sent. {health.heartbeat_failure}")
    if health.needs_heartbeat:
        lines.append(
            Text(
                "💡 The bot is watching stops, and nobody is told if it dies. Set ",
                Code("BOTSVC_HEARTBEAT_URL"),
                " to a check's URL from healthchecks.io or Uptime Kuma.",
            )
        )
    return lines


def connection_status(info: AccountStatus) -> str:
    """Describe when an account was last read and how it is connected, or that its key is refused."""
    if info.account.health is Health.KEY_REFUSED:
        return f"Its key is refused. Replace it with /connect {info.account.exchange} {info.account.name}"
    seconds = info.seconds_since_seen
    age = "Not read yet" if seconds is None else f"Read {duration(max(1, round(seconds)))} ago"
    return f"{age} · {'not answering' if info.account.health is Health.BLIND else _STREAM_LABELS[info.stream_is_up]}"
