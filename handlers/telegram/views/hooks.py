"""/hook."""

from collections.abc import Sequence

from aiogram.utils.formatting import Bold, Code, Pre, Text

from botsvc.domain.errors import listed
from botsvc.services.hooks import HookInfo
from handlers.addresses import Addresses
from handlers.telegram.buttons import HookTap, button, choices, in_rows, paged
from handlers.telegram.line import Line
from handlers.telegram.screen import Node, Screen
from handlers.telegram.views import phrases

_PAGE = 10
_MESSAGE = '{"action": "buy", "symbol": "{{ticker}}", "quantity": "0.001", "fired_at": "{{timenow}}"}'
_MESSAGE_LINES: list[Node] = [
    Pre(_MESSAGE),
    "Change the action and the size to yours. “quantity” counts coins; "
    "“quote” is a value, and “percent” a share of what is free.",
]
_WARNINGS = {
    "renew": "Its present URL stops working at once, so your alerts will need the new one.",
    "delete": "Alerts sent to it will no longer trade.",
}

ASK_NAME = Screen(
    ["What should the hook be called? Type a short name, such as that of your strategy."], awaits=("/hook new", "")
)


def hook_list(hooks: Sequence[HookInfo], line: Line) -> Screen:
    shown, turns = paged(hooks, line, _PAGE)
    lines: list[Node] = [
        Bold("Your hooks") if hooks else "A hook is a URL that turns TradingView alerts into orders. You have none yet."
    ]
    lines += [Text(Code(info.hook.name), f" {_destination(info)}") for info in shown]
    rows = in_rows((button(info.hook.name, HookTap(hook_id=info.hook.id, action="show")) for info in shown), 2)
    return Screen(lines, [*rows, *turns, *choices({"New hook": "/hook new"})])


def hook_url(info: HookInfo, token: str, addresses: Addresses, *, replaces: bool = False) -> Screen:
    lines: list[Node] = [
        Text("✅ ", Bold(f"Hook {info.hook.name}"), f" {_destination(info)}, without asking."),
        "",
        "1. In the alert's Notifications, tick Webhook URL and paste this. "
        "It is shown only now, and anyone who has it can trade.",
        Code(addresses.hook(token)),
        "",
        "2. Paste this as the alert's Message.",
        *_MESSAGE_LINES,
    ]
    if obstacle := addresses.obstacle_for_tradingview:
        lines += [
            "",
            f"⚠️ TradingView cannot reach this URL: {obstacle}. Set BOTSVC_PUBLIC_URL to a public HTTPS address.",
        ]
    elif not addresses.is_confidential:
        lines += ["", "⚠️ This URL is plain HTTP, so others on the way can read it. Use HTTPS in BOTSVC_PUBLIC_URL."]
    return Screen(lines, replaces=replaces)


def one_hook(info: HookInfo) -> Screen:
    lines: list[Node] = [
        Text(Bold(f"Hook {info.hook.name}"), f" {_destination(info)}."),
        "It takes messages like this:",
        *_MESSAGE_LINES,
    ]
    row = [
        button("New URL", HookTap(hook_id=info.hook.id, action="renew")),
        button("Delete", HookTap(hook_id=info.hook.id, action="delete")),
    ]
    return Screen(lines, [row, *choices({"‹ All hooks": "/hook"}, in_place=True)], replaces=True)


def confirm(info: HookInfo, tap: HookTap) -> Screen:
    question = f"Delete hook {info.hook.name}?" if tap.action == "delete" else f"Give hook {info.hook.name} a new URL?"
    row = [
        button("Confirm", tap.model_copy(update={"confirmed": True})),
        button("Keep it", HookTap(hook_id=tap.hook_id, action="show")),
    ]
    return Screen([Bold(question), _WARNINGS[tap.action]], [row], replaces=True)


def deleted(info: HookInfo) -> Screen:
    return Screen([f"Deleted hook {info.hook.name}. Its URL no longer works."], replaces=True)


def _destination(info: HookInfo) -> str:
    names = [phrases.account(label) for label in info.accounts]
    return f"trades on {listed(names, 'and')}" if names else "has no account left to trade on"
