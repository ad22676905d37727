"""Renders what users are told of a restore, a failed backup and a new public address."""

from collections.abc import Sequence
from dataclasses import replace

from aiogram.utils.formatting import Bold, Code, Text

from botsvc.domain import events
from botsvc.domain.accounts import Admission
from botsvc.domain.errors import listed
from botsvc.services.webhooks.settings import HookInfo
from handlers.telegram.buttons import command_buttons
from handlers.telegram.screen import Node, Screen
from handlers.telegram.views import phrases

_REVIEW_HOOKS = command_buttons({"Review hooks": "/hook"})
_REVIEW_USERS = command_buttons({"Review users": "/users"})


def restored(event: events.BackupRestored) -> Screen:
    lines: list[Node] = [
        Text("🚨 ", Bold(f"I was restored from a backup of {event.backed_up_at:%d %b %H:%M} UTC.")),
        "Whatever you changed after the backup is lost. A stop that you set after it may be gone, and one that you "
        "moved or removed may be back. Some fills may be reported again.",
    ]
    if event.dropped:
        lines += ["These were waiting, may have been sent since, and are not sent now:", *event.dropped]
    if event.forgotten:
        lines += ["These may have been sold since, so no hook or stop will sell them:", *event.forgotten]
    if event.waits_as:
        return Screen([*lines, "", *waiting(event.waits_as).lines, *_linked_again(event.accounts, "Once confirmed, ")])
    rows = []
    if event.hooks:
        lines += ["", _waiting_hooks(event.hooks)]
        rows += _REVIEW_HOOKS
    if event.waiting_users:
        lines += ["", _waiting_users(event.waiting_users)]
        rows += _REVIEW_USERS
    lines += _linked_again(event.accounts)
    return Screen([*lines, "Entries are paused. Check /balance, /orders, /positions and /stops, then /resume."], rows)


def waiting(admission: Admission) -> Screen:
    """Tell a user that they can do nothing until their access is confirmed."""
    how = (
        "an admin confirms your access. If you are the only admin, open the link in the service's log"
        if admission is Admission.CLAIM
        else "an admin confirms your access"
    )
    return Screen(
        [
            f"After a restore from a backup, I take no command or alert of yours until {how}.",
            "Your liquidation warnings still work, and so do the stops on leveraged positions that you set before the "
            "backup. To close or protect anything now, use the exchange.",
        ]
    )


def access_confirmed(event: events.AccessConfirmed) -> Screen:
    text = "👋 Your access is confirmed. Check /accounts and /positions, confirm your hooks under /hook, then /resume."
    if event.waiting_users:
        return Screen([text, _waiting_users(event.waiting_users)], [*_REVIEW_HOOKS, *_REVIEW_USERS])
    return Screen([text], _REVIEW_HOOKS)


def with_waiting_hooks(screen: Screen, hooks: Sequence[HookInfo]) -> Screen:
    """Add a warning and a button to a screen, if any of the hooks is unconfirmed."""
    if not (names := [info.hook.name for info in hooks if info.hook.unconfirmed]):
        return screen
    return replace(screen, lines=[*screen.lines, "", f"⚠️ {_waiting_hooks(names)}"], rows=[*_REVIEW_HOOKS, *screen.rows])


def unconfirmed_hook_called(event: events.UnconfirmedHookCalled, repeats: str) -> Screen:
    return Screen(
        [
            Text("⛔ ", Bold("Alert refused"), f" on hook {event.hook_name}{repeats}"),
            "Since the restore, the hook trades nothing, not even an exit, until you confirm it or give it a new URL. "
            "If this was an exit of yours, check /positions.",
            *([Code(event.excerpt)] if event.excerpt else []),
        ],
        command_buttons({f"Review hook {event.hook_name}": f"/hook {event.hook_name}"}),
    )


def backup_failed(event: events.BackupFailed) -> Screen:
    newest = (
        f"The newest is from {event.newest_at:%d %b %H:%M} UTC." if event.newest_at else "I can find no earlier one."
    )
    return Screen(
        [
            Text("🚨 ", Bold("The daily backup failed.")),
            event.reason,
            f"{newest} I keep trying, and will tell you again in a day if it still fails.",
        ]
    )


def address_changed(event: events.AddressChanged) -> Screen:
    lines: list[Node] = [
        Text("🚨 ", Bold("My public address has changed.")),
        Text("Old: ", Code(event.old) if event.old else "none was set"),
        Text("New: ", Code(event.new) if event.new else "none is set"),
    ]
    if event.new is None:
        urls = [*(f"hook {name}" for name in event.hooks), *(f"the callbacks of {name}" for name in event.accounts)]
        text = f"This may cut off {listed(urls, 'and')}. Ask whoever runs the bot to set BOTSVC_PUBLIC_URL."
        return Screen([*lines, "", text])
    if event.hooks:
        lines += [
            "",
            f"Alerts to the old address may be lost, exits too. Your hooks: {listed(event.hooks, 'and')}.",
            "In each TradingView alert, replace the start of the Webhook URL with the new address. "
            "The rest, from /hooks/ on, stays the same.",
        ]
    if event.accounts:
        lines += [
            "",
            f"On the exchange, change the start of the callback URL for {listed(event.accounts, 'and')}; "
            "the rest stays the same. Until then, fills are reported a few seconds later.",
        ]
    return Screen(lines)


def _linked_again(accounts: Sequence[str], when: str = "") -> list[Node]:
    if not accounts:
        return []
    return ["", f"Linked again: {listed(accounts, 'and')}. {when}/disconnect any that you had removed since."]


def _waiting_users(count: int) -> str:
    return f"{phrases.counted(count, 'user')} can do nothing until you confirm them under /users."


def _waiting_hooks(names: Sequence[str]) -> str:
    subject = f"Hook {names[0]} trades" if len(names) == 1 else f"Hooks {listed(names, 'and')} trade"
    return f"{subject} nothing, not even exits, until you confirm {'it' if len(names) == 1 else 'them'} under /hook."
