"""Renders /invite, /users and /forgetme."""

from collections.abc import Sequence

from aiogram.utils.formatting import Bold, Code, Text

from botsvc.domain.accounts import Admission, User
from botsvc.services.users.access import INVITE_LIFETIME, UserSummary
from botsvc.services.users.accounts import Dependants
from handlers.telegram.buttons import (
    ConfirmUserTap,
    DeleteUserTap,
    EraseUserTap,
    RevokeTap,
    button,
    command_buttons,
    in_rows,
    paged,
)
from handlers.telegram.command_line import CommandLine
from handlers.telegram.screen import Node, Row, Screen
from handlers.telegram.views import phrases
from handlers.telegram.views.disconnect_effects import disconnect_warnings

_PAGE_SIZE = 10

USER_DELETED = Screen(
    ["I have erased all that I held of you. Delete your keys on the exchanges too. This chat is yours to clear."],
    replaces=True,
)


USER_ERASED_AGAIN = Screen(["I have erased all that I held of that user. /users lists the others."], replaces=True)


def invitation(link: str) -> Screen:
    return Screen(
        [f"This link lets one person in, within {INVITE_LIFETIME.days} days. Send it to them privately.", link]
    )


def members(admin: User, users: Sequence[UserSummary], line: CommandLine) -> Screen:
    """List users, with a Revoke button for each except the viewer, the revoked, and those admitted by a setting.

    Those who wait to be confirmed after a restore come first, and also have Confirm and Erase buttons.
    """
    shown, page_buttons = paged(sorted(users, key=lambda each: not each.user.unconfirmed), line, _PAGE_SIZE)
    waiting = [each.user for each in shown if each.user.unconfirmed and not each.user.revoked]
    lines: list[Node] = [Bold(phrases.counted(len(users), "user"))]
    for member in shown:
        user = member.user
        role = " · revoked" if user.revoked else " · admin" if user.admission is not Admission.INVITE else ""
        role += " · waiting" if user in waiting else ""
        lines.append(Text(f"{_name(user)} ", Code(user.id), f"{role} · {_account_and_hook_counts(member)}"))
    if waiting:
        lines += [
            "",
            "Those who are waiting came back with a backup. Confirm each one, revoke any whom you had revoked since, "
            "and erase any who had used /forgetme.",
        ]
    revocable = [
        each.user
        for each in shown
        if each.user not in waiting
        and not (each.user.revoked or each.user.id == admin.id or each.user.admission is Admission.SETTING)
    ]
    rows = in_rows((button(f"Revoke {_name(user)[:20]}", RevokeTap(user_id=user.id)) for user in revocable), 2)
    return Screen(
        lines, [*map(_decision_row, waiting), *rows, *page_buttons, *command_buttons({"Invite someone": "/invite"})]
    )


def _decision_row(user: User) -> Row:
    return [
        button(f"Confirm {_name(user)[:12]}", ConfirmUserTap(user_id=user.id)),
        button("Revoke", RevokeTap(user_id=user.id)),
        button("Erase", EraseUserTap(user_id=user.id)),
    ]


def confirmed(user: User) -> Screen:
    return Screen([f"Confirmed {_name(user)} ({user.id}). Their hooks wait until they confirm those themselves."])


def confirm_erase(member: UserSummary) -> Screen:
    user = member.user
    lines: list[Node] = [
        Bold(f"Erase {_name(user)} ({user.id})?"),
        "Do this only if they used /forgetme after the backup. Their keys, hooks, stops and history go, and it cannot "
        f"be undone. They have {_account_and_hook_counts(member)}.",
    ]
    confirm = button("Confirm erase", EraseUserTap(user_id=user.id, confirmed=True))
    return Screen(lines, [[confirm], *command_buttons({"Keep them": "/users"}, in_place=True)], replaces=True)


def confirm_revoke(member: UserSummary) -> Screen:
    user = member.user
    lines: list[Node] = [
        Bold(f"Revoke {_name(user)} ({user.id})?"),
        f"They have {_account_and_hook_counts(member)}. Their hooks stop, and their accounts are no longer watched.",
    ]
    if member.open_orders:
        lines.append(f"⚠️ {phrases.counted(member.open_orders, 'open order')} will stay on the exchange.")
    if member.positions:
        lines.append(
            f"🚨 {phrases.counted(member.positions, 'position')} will lose the guard, and any stop that I hold."
        )
    confirm = button("Confirm revoke", RevokeTap(user_id=user.id, confirmed=True))
    return Screen(lines, [[confirm], *command_buttons({"Keep them": "/users"}, in_place=True)], replaces=True)


def revoked(user: User) -> Screen:
    return Screen([f"Revoked {_name(user)} ({user.id}). A new invitation would let them back in."], replaces=True)


def _name(user: User) -> str:
    return user.name or "(not seen yet)"


def _account_and_hook_counts(member: UserSummary) -> str:
    return f"{phrases.counted(member.accounts, 'account')}, {phrases.counted(member.hooks, 'hook')}"


def confirm_deletion(ticket_id: str, accounts: Sequence[Dependants]) -> Screen:
    """Ask for confirmation of /forgetme, with what each account would leave unmonitored."""
    lines: list[Node] = [
        Bold("Erase everything?"),
        "Your keys, hooks, history and settings go, and so does your access. It cannot be undone. "
        "/export saves your fills first. The operator's earlier backups are not changed.",
    ]
    for each in accounts:
        if warnings := list(disconnect_warnings(each)):
            lines += ["", Bold(each.account.name), *warnings]
    return Screen(lines, [[button("Confirm: erase everything", DeleteUserTap(ticket_id=ticket_id))]])
