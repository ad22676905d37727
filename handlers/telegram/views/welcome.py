"""Defines the command menu, and renders /start, /help and the reply to an unknown command."""

from collections.abc import Sequence

from aiogram.utils.formatting import Bold, Code, Text

from botsvc.domain.accounts import User
from botsvc.domain.errors import listed
from botsvc.exchanges.ports import Profile
from handlers.telegram.buttons import command_buttons
from handlers.telegram.command_line import CommandLine
from handlers.telegram.screen import Node, Screen
from handlers.telegram.views.accounts import exchange_buttons
from handlers.telegram.views.usage import likely_commands

MENU = {
    "buy": "Buy on a spot market",
    "sell": "Sell on a spot market",
    "long": "Open a leveraged long",
    "short": "Open a leveraged short",
    "positions": "Positions, and how safe they are",
    "orders": "Open orders",
    "balance": "What your accounts hold",
    "pnl": "Profit and loss",
    "price": "A market's price, chart and book",
    "watch": "Price alerts",
    "web": "The dashboard",
    "hook": "TradingView alerts",
    "accounts": "Link and unlink accounts",
    "status": "Whether all is well; settings",
    "pause": "Stop all entries",
    "panic": "Pause, cancel and close everything",
    "help": "All commands, with examples",
}
# These are reached by buttons, so the menu leaves them out.
_NON_MENU_COMMANDS = {
    "Orders and positions": ("close", "cancel", "amend", "sl", "tp", "trail", "stops", "margin"),
    "Markets and history": ("chart", "book", "history", "export", "signals"),
    "Funds": ("funds", "transfer", "lend", "deposit", "movements", "funding"),
    "Accounts": ("connect", "use", "disconnect", "resume", "forgetme"),
    "Settings": ("limits", "leverage", "guard", "notify", "currency", "zone", "summary"),
}
COMMANDS = frozenset({*MENU, *(command for group in _NON_MENU_COMMANDS.values() for command in group)})
_EXAMPLES = {
    "/buy BTCUSDT 0.01": "0.01 BTC at market",
    "/buy BTCUSDT 100 usdt": "by value",
    "/sell BTCUSDT 25% @ 65000": "a share of what is free, at a limit",
    "/sell ETHUSDT all on main": "on a named account",
    "/long BTCUSDT 500 usdt 5x sl 2% tp 6%": "a perpetual, with its exits",
    "/buy BTCUSDT 0.1 @ 58000..60000 x5": "a ladder of five orders",
    "/close BTCUSDT 50%": "half of a leveraged position",
    "/amend 12 @ 64500": "a new price for order #12",
    "/cancel 12": "or a market, or all",
}


def first_steps(user: User, exchanges: Sequence[Profile]) -> Screen:
    """Welcome a user who has no account yet, and ask for their exchange."""
    lines: list[Node] = [
        Bold(f"Welcome, {user.name}."),
        "I trade on your exchange account from this chat and from TradingView alerts, tell you of each fill, "
        "and warn you before a position is liquidated.",
        "",
        "1. Link an account with an API key, or practise on paper.",
        "2. Place a first order. You see a preview, and nothing is sent until you confirm.",
        "3. If you like, make a hook for TradingView.",
        "",
        "Which exchange do you use?",
    ]
    return Screen(lines, exchange_buttons(exchanges))


def welcome_back(user: User) -> Screen:
    steps = {name.title(): f"/{name}" for name in ("buy", "sell", "orders", "long", "short", "positions", "balance")}
    steps["TradingView"] = "/hook"
    return Screen(
        [Bold(f"Welcome back, {user.name}."), "What would you like to do? /help has examples."], command_buttons(steps)
    )


def help_page(user: User) -> Screen:
    lines: list[Node] = [
        Bold("Trading"),
        *(Text(Code(example), f" – {meaning}") for example, meaning in _EXAMPLES.items()),
        "An order shows a preview first. Any command also works bare, and asks for what it needs.",
        Text("For more on one command, name it, as in ", Code("/help long"), "."),
        "",
        Bold("Commands"),
        *(f"/{command} – {description}" for command, description in MENU.items() if command != "help"),
        "",
        *(
            Text(Bold(topic), ": ", " ".join(f"/{each}" for each in group))
            for topic, group in _NON_MENU_COMMANDS.items()
        ),
    ]
    if user.is_admin:
        lines += ["", Bold("For admins"), "/invite – Let someone in", "/users – List and revoke users"]
    return Screen(lines)


def not_understood(line: CommandLine | None) -> Screen:
    """Reply to input that no handler matched, with buttons for the likely commands.

    `line` is None for a button whose data is not recognised.
    """
    if line is None:
        return Screen(toast="That button no longer works. Send the command again.")
    if not (line.has_slash and line.command):
        return Screen([Text("I take commands, such as ", Code("/buy BTCUSDT 0.01"), ". /help lists them.")])
    likely = likely_commands(line.command)
    # The arguments of a mistyped /connect may contain a key, which must never go into a button.
    arguments = "" if "connect" in likely else line.arguments
    corrected = [str(CommandLine(command, arguments)) for command in likely]
    return Screen(no_such_command(line.command).lines, command_buttons({each: each for each in corrected}, per_row=2))


def no_such_command(word: str) -> Screen:
    likely = [f"/{command}" for command in likely_commands(word)]
    advice = f"Did you mean {listed(likely)}?" if likely else "/help lists them all."
    return Screen([f"I have no command “{word[:30]}”. {advice}"])
