"""Renders /hook: the list of hooks, their setup instructions, settings and accounts."""

from collections.abc import Sequence

from aiogram.utils.formatting import Bold, Code, Pre, Text

from botsvc.domain.accounts import Account
from botsvc.domain.amounts import duration, exact
from botsvc.domain.errors import listed
from botsvc.domain.hook_rules import HookMode, HookRules
from botsvc.parsing.chat.hooks import CHOICES, HOOK_SETTINGS
from botsvc.services.webhooks.settings import HookInfo
from handlers.addresses import Addresses
from handlers.telegram.buttons import ConfirmHookTap, HookTap, button, command_buttons, paged
from handlers.telegram.command_line import CommandLine
from handlers.telegram.screen import Node, Screen

_PAGE_SIZE = 10
_SAMPLE_ALERTS: list[Node] = [
    Pre('{"action": "buy", "symbol": "{{ticker}}", "quantity": "0.001", "fired_at": "{{timenow}}"}'),
    "Change the action and the size to yours. Or, for a strategy, keep your position in step with its own:",
    Pre('{"symbol": "{{ticker}}", "position": "{{strategy.position_size}}", "fired_at": "{{timenow}}"}'),
]
_KEEP_URL_WARNING = (
    "The URL that it had at the time of the backup will trade again. Keep it only if you have not replaced it "
    "or deleted the hook since. A URL that you got after the backup no longer works."
)
_ACTION_WARNINGS = {
    "renew": "Its present URL stops working at once, so your alerts will need the new one.",
    "delete": "Alerts sent to it will no longer trade. Its positions, orders and stops stay.",
}
_SETTING_DESCRIPTIONS = {
    "mode": "trade, ask first, or only notify",
    "market": "spot or perpetual",
    "ways": "when it may short",
    "sells": "which spot coins it may sell",
    "size": "for alerts that give none",
    "multiplier": "scales every size",
    "markets": "those that it may enter",
    "map": "chart names to markets",
    "age": "an older entry is refused",
    "duplicates": "a repeat within it is ignored",
    "senders": "who may call the URL",
    "cap": "the most for one entry",
    "leverage": "the highest for an entry",
    "rate": "the most entries",
    "deviation": "how far an entry's alert price may be from the market",
}
_SETTING_PROMPTS = {
    "mode": "Should it trade, ask you first, or only forward each alert's text?",
    "market": "Where should it trade? With auto, a .P symbol, long and short mean the perpetual.",
    "ways": "On perpetuals: explicit shorts only when an alert says short, or gives a negative position; "
    "long never shorts; with both, a bare sell does too.",
    "sells": "On spot, may a sized sell take only coins that the hook bought, or any?",
    "size": "Type the size for alerts that give none, such as 0.01, 100 usdt or 5%; or none.",
    "multiplier": "Type the number that every size is multiplied by.",
    "markets": "Type the markets that it may trade, such as BTCUSDT ETHUSDT; or any.",
    "map": "Type pairs such as BTCUSD=BTCUSDT, with the chart's name first; or none.",
    "age": "Type the age, in seconds, past which an entry is refused.",
    "duplicates": "Type for how many seconds the same undated alert is a duplicate.",
    "senders": "Should it take alerts from anyone who has the URL, or only from TradingView's addresses?",
    "cap": "Type the most that one entry may be worth, in USDT; or off.",
    "leverage": "Type the highest leverage of an entry; or off.",
    "rate": "Type the most entries that it may take in a minute.",
    "deviation": "Type how far an alert's price may be from the market's before its entry is refused, such as 20%; "
    "or off.",
}

ASK_NAME = Screen(
    ["What should the hook be called? Type a short name, such as that of your strategy."], awaits=("/hook new", "")
)


def hook_list(hooks: Sequence[HookInfo], line: CommandLine) -> Screen:
    shown, page_buttons = paged(hooks, line, _PAGE_SIZE)
    lines: list[Node] = [
        Bold("Your hooks") if hooks else "A hook is a URL that turns TradingView alerts into orders. You have none yet."
    ]
    lines += [Text(Code(info.hook.name), f" {destination(info)}") for info in shown]
    rows = command_buttons({info.hook.name: f"/hook {info.hook.name}" for info in shown}, per_row=2, in_place=True)
    return Screen(lines, [*rows, *page_buttons, *command_buttons({"New hook": "/hook new"})])


def hook_url(info: HookInfo, token: str, addresses: Addresses, *, replaces: bool = False) -> Screen:
    """Show a hook's new URL, this once only, with the steps to set up a TradingView alert."""
    lines: list[Node] = [
        Text("✅ ", Bold(f"Hook {info.hook.name}"), f" {destination(info)}."),
        caps(info.hook.rules),
        "",
        "1. In the alert's Notifications, tick Webhook URL and paste this. "
        "It is shown only now, and anyone who has it can trade.",
        Code(addresses.hook(token)),
        "",
        "2. Paste this as the alert's Message.",
        *_SAMPLE_ALERTS,
    ]
    if obstacle := addresses.obstacle_for_tradingview:
        lines += [
            "",
            f"⚠️ TradingView cannot reach this URL: {obstacle}. Set BOTSVC_PUBLIC_URL to a public HTTPS address.",
        ]
    elif not addresses.is_confidential:
        lines += ["", "⚠️ This URL is plain HTTP, so others on the way can read it. Use HTTPS in BOTSVC_PUBLIC_URL."]
    head = f"/hook {info.hook.name}"
    return Screen(
        lines, command_buttons({"Test an alert": f"{head} test", "Settings": f"{head} settings"}), replaces=replaces
    )


def one_hook(info: HookInfo) -> Screen:
    """Show a hook's summary and sample alerts, with buttons to manage it."""
    hook, head = info.hook, f"/hook {info.hook.name}"
    if hook.unconfirmed:
        return review(info)
    lines: list[Node] = [Text(Bold(f"Hook {hook.name}"), f" {destination(info)}."), caps(hook.rules)]
    lines += ["It takes messages like this:", *_SAMPLE_ALERTS]
    toggle = "resume" if hook.rules.paused else "pause"
    actions = {toggle.title(): toggle, "Settings": "settings", "Accounts": "accounts", "Test an alert": "test"}
    row = [
        button("New URL", HookTap(hook_id=hook.id, action="renew")),
        button("Delete", HookTap(hook_id=hook.id, action="delete")),
    ]
    rows = command_buttons({label: f"{head} {word}" for label, word in actions.items()}, per_row=2, in_place=True)
    return Screen(lines, [*rows, row, *command_buttons({"‹ All hooks": "/hook"}, in_place=True)])


def review(info: HookInfo) -> Screen:
    """Ask whether a hook that a restore brought back should keep its URL, get a new one, or be deleted."""
    hook = info.hook
    lines: list[Node] = [Text(Bold(f"Hook {hook.name}"), f" {destination(info)}."), caps(hook.rules), ""]
    lines += [Bold("Keep its URL?"), _KEEP_URL_WARNING]
    keep = button("Confirm: keep its URL", ConfirmHookTap(hook_id=hook.id))
    row = [
        button("New URL", HookTap(hook_id=hook.id, action="renew")),
        button("Delete", HookTap(hook_id=hook.id, action="delete")),
    ]
    others = command_buttons({"Settings": f"/hook {hook.name} settings", "‹ All hooks": "/hook"}, in_place=True)
    return Screen(lines, [[keep], row, *others])


def url_kept(info: HookInfo, hooks: Sequence[HookInfo], *, is_user_paused: bool) -> Screen:
    """Report that a hook was confirmed, with a button for each of the next few that still wait."""
    lines: list[Node] = [Text("✅ ", Bold(f"Hook {info.hook.name}"), f" is confirmed, and {destination(info)}.")]
    lines += ["Your entries are still paused: /resume"] if is_user_paused else []
    waiting = [each.hook.name for each in hooks if each.hook.unconfirmed][:_PAGE_SIZE]
    return Screen(
        lines, command_buttons({f"Review {name}": f"/hook {name}" for name in waiting}, per_row=2), replaces=True
    )


def settings(info: HookInfo) -> Screen:
    head = f"/hook {info.hook.name}"
    lines: list[Node] = [Bold(f"Settings of hook {info.hook.name}")]
    lines += [
        Text(Bold(setting), f": {_setting_value(setting, info.hook.rules)} – {_SETTING_DESCRIPTIONS[setting]}")
        for setting in HOOK_SETTINGS
    ]
    return Screen(
        lines,
        command_buttons({setting: f"{head} {setting}" for setting in HOOK_SETTINGS} | {"‹ Back": head}, in_place=True),
    )


def ask_setting(info: HookInfo, setting: str) -> Screen:
    head = f"/hook {info.hook.name} {setting}"
    options = command_buttons({option: f"{head} {option}" for option in CHOICES.get(setting, ())}, in_place=True)
    return Screen(
        [_SETTING_PROMPTS[setting], f"Now: {_setting_value(setting, info.hook.rules)}"], options, awaits=(head, "")
    )


def hook_accounts(info: HookInfo, linked: Sequence[Account]) -> Screen:
    """List the user's accounts, with whether the hook trades on each and at what size multiplier."""
    head, rules = f"/hook {info.hook.name} account", info.hook.rules
    lines: list[Node] = [Bold(f"Accounts of hook {info.hook.name}")]
    rows = []
    for account in linked[:20]:
        name, is_traded = account.name, account.id in info.hook.account_ids
        lines.append(
            Text(Code(name), f": sizes × {exact(rules.multiplier_for(account.id))}" if is_traded else ": not traded")
        )
        options = {f"Multiplier of {name}": "", f"Drop {name}": "off"} if is_traded else {f"Add {name}": "1"}
        rows += command_buttons({label: f"{head} {name} {value}" for label, value in options.items()}, in_place=True)
    return Screen(lines, [*rows, *command_buttons({"‹ Back": f"/hook {info.hook.name}"}, in_place=True)])


def ask_multiplier(info: HookInfo, account_name: str) -> Screen:
    return Screen(
        ["Type the number that this account's sizes are multiplied by."],
        awaits=(f"/hook {info.hook.name} account {account_name}", ""),
    )


def ask_test(info: HookInfo) -> Screen:
    return Screen(
        ["Paste an alert's message. I will show what it would do, and trade nothing."],
        awaits=(f"/hook {info.hook.name} test", ""),
    )


def confirm(info: HookInfo, tap: HookTap) -> Screen:
    """Ask for confirmation before deleting a hook or renewing its URL."""
    question = f"Delete hook {info.hook.name}?" if tap.action == "delete" else f"Give hook {info.hook.name} a new URL?"
    confirm_button = button("Confirm", tap.model_copy(update={"confirmed": True}))
    keep_rows = command_buttons({"Keep it": f"/hook {info.hook.name}"}, in_place=True)
    return Screen([Bold(question), _ACTION_WARNINGS[tap.action]], [[confirm_button], *keep_rows], replaces=True)


def deleted(info: HookInfo) -> Screen:
    return Screen([f"Deleted hook {info.hook.name}. Its URL no longer works."], replaces=True)


def destination(info: HookInfo) -> str:
    """Describe what a hook does with alerts, as a phrase that follows its name.

    For example: "trades on main (Paper), without asking".
    """
    rules = info.hook.rules
    names = listed(
        [f"{account.name} ({title})" for account, title in zip(info.accounts, info.titles, strict=True)], "and"
    )
    if rules.mode is HookMode.NOTIFY:
        behaviour = "only forwards its alerts"
    elif not names:
        behaviour = "has no account left to trade on"
    else:
        behaviour = f"trades on {names}, {'asking you first' if rules.mode is HookMode.ASK else 'without asking'}"
    if info.hook.unconfirmed:
        return f"takes no alert until you confirm it; then it {behaviour}"
    return f"is paused for entries; it {behaviour}" if rules.paused else behaviour


def caps(rules: HookRules) -> str:
    """Describe a hook's limits on order value, leverage and alert rate, in one sentence."""
    cap, leverage = _setting_value("cap", rules), _setting_value("leverage", rules)
    return f"Its caps: {cap} an order, {leverage} leverage, {rules.alerts_a_minute} alerts a minute."


def _setting_value(setting: str, rules: HookRules) -> str:
    """Format the current value of a hook setting, given its name as the user types it."""
    value = getattr(rules, HOOK_SETTINGS[setting][0])
    if setting in CHOICES:
        return next(option for option, meaning in CHOICES[setting].items() if meaning == value)
    formatters = {
        "size": lambda: str(value or "none"),
        "multiplier": lambda: exact(value),
        "markets": lambda: ", ".join(value) or "any",
        "map": lambda: ", ".join(f"{old}={new.symbol}" for old, new in value.items()) or "none",
        "cap": lambda: f"{exact(value)} USDT" if value else "any value",
        "leverage": lambda: f"{exact(value)}x" if value else "any",
        "rate": lambda: f"{value} a minute",
        "deviation": lambda: f"{exact(value)}%" if value else "off",
    }
    return formatters[setting]() if setting in formatters else duration(value)
