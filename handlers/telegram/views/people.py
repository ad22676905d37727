"""/invite, /users and /forgetme."""

from collections.abc import Sequence

from aiogram.utils.formatting import Bold, Code, Text

from botsvc.domain.people import Admission, User
from botsvc.services.access import INVITE_LIFE, Member
from botsvc.services.linking import Dependants
from handlers.telegram.buttons import FarewellTap, RevokeTap, button, choices, in_rows, paged
from handlers.telegram.line import Line
from handlers.telegram.screen import Node, Screen
from handlers.telegram.views import phrases
from handlers.telegram.views.losses import losses

_PAGE = 10

FORGOTTEN = Screen(
    ["I have erased all that I held of you. Delete your keys on the exchanges too. This chat is yours to clear."],
    replaces=True,
)


def invitation(link: str) -> Screen:
    return Screen([f"This link lets one person in, within {INVITE_LIFE.days} days. Send it to them privately.", link])


def members(admin: User, everyone: Sequence[Member], line: Line) -> Screen:
    shown, turns = paged(everyone, line, _PAGE)
    lines: list[Node] = [Bold(phrases.counted(len(everyone), "user"))]
    for member in shown:
        user = member.user
        role = " · revoked" if user.revoked else " · admin" if user.is_admin else ""
        lines.append(Text(f"{_name(user)} ", Code(user.id), f"{role} · {_belongings(member)}"))
    revocable = [
        each.user
        for each in shown
        if not (each.user.revoked or each.user.id == admin.id or each.user.admission is Admission.SETTING)
    ]
    rows = in_rows((button(f"Revoke {_name(user)[:20]}", RevokeTap(user_id=user.id)) for user in revocable), 2)
    return Screen(lines, [*rows, *turns, *choices({"Invite someone": "/invite"})])


def confirm_revoke(member: Member) -> Screen:
    user = member.user
    lines: list[Node] = [
        Bold(f"Revoke {_name(user)} ({user.id})?"),
        f"They have {_belongings(member)}. Their hooks stop, and their accounts are no longer watched.",
    ]
    if member.open_orders:
        lines.append(f"⚠️ {phrases.counted(member.open_orders, 'open order')} will stay on the exchange.")
    if member.positions:
        lines.append(
            f"🚨 {phrases.counted(member.positions, 'position')} will lose the guard, and any stop that I hold."
        )
    confirm = button("Confirm revoke", RevokeTap(user_id=user.id, confirmed=True))
    return Screen(lines, [[confirm], *choices({"Keep them": "/users"}, in_place=True)], replaces=True)


def revoked(user: User) -> Screen:
    return Screen([f"Revoked {_name(user)} ({user.id}). A new invitation would let them back in."], replaces=True)


def _name(user: User) -> str:
    return user.name or "(not seen yet)"


def _belongings(member: Member) -> str:
    return f"{phrases.counted(member.accounts, 'account')}, {phrases.counted(member.hooks, 'hook')}"


def confirm_farewell(ticket_id: str, accounts: Sequence[Dependants]) -> Screen:
    lines: list[Node] = [
        Bold("Erase everything?"),
        "Your keys, hooks, history and settings go, and so does your access. It cannot be undone. "
        "/export saves your fills first. The operator's earlier backups are not changed.",
    ]
    for each in accounts:
        if lost := list(losses(each)):
            lines += ["", Bold(each.account.name), *lost]
    return Screen(lines, [[button("Confirm: erase everything", FarewellTap(ticket_id=ticket_id))]])
