"""Renders /help COMMAND, and suggests commands for an unknown one."""

from difflib import get_close_matches

from aiogram.utils.formatting import Bold, Code, Text

from handlers.telegram.screen import Node, Screen

# Each command's purpose, and its arguments by example.
USAGE: dict[str, tuple[str, dict[str, str]]] = {
    "buy": (
        "Buys on a spot market, after a preview.",
        {
            "BTCUSDT 0.01": "a bare number counts coins",
            "BTCUSDT 100 usdt": "by value",
            "BTCUSDT 10% @ 59000": "a share of what is free, at a limit",
            "BTCUSDT 0.01 sl 2% tp 6%": "with its exits",
            "BTCUSDT 0.1 @ 58000..60000 x5": "a ladder of five orders",
        },
    ),
    "sell": (
        "Sells coins that you hold, after a preview.",
        {"BTCUSDT 25% @ 65000": "a share, at a limit", "BTCUSDT all on main": "on a named account"},
    ),
    **{
        side: (
            f"Opens a leveraged {side}, after a preview.",
            {
                "BTCUSDT 500 usdt 5x": "a position worth 500 USDT, on 100 of margin",
                "BTCUSDT 0.01 5x sl 2% tp 6%": "with its exits",
                "ETHUSDT risk 50 5x sl 2%": "sized to lose 50 USDT at the stop",
            },
        )
        for side in ("long", "short")
    },
    "positions": ("Lists leveraged positions, the riskiest first, with buttons to manage them.", {}),
    "close": ("Closes a leveraged position.", {"BTCUSDT": "all of it", "BTCUSDT 50%": "half"}),
    "sl": ("Sets a position's stop-loss.", {"BTCUSDT 58000": "at a price", "BTCUSDT 2%": "from the entry"}),
    "tp": ("Sets a position's take-profit.", {"BTCUSDT 65000": "at a price", "BTCUSDT 6%": "from the entry"}),
    "trail": ("Makes a position's stop follow the price.", {"BTCUSDT 2%": "that far behind"}),
    "stops": ("Lists exits under way, and the stops that I hold. They work only while I am running.", {}),
    "margin": (
        "Changes an isolated position's margin.",
        {"BTCUSDT add 50": "moves liquidation away", "BTCUSDT remove 50": "brings it nearer"},
    ),
    "orders": ("Lists open orders, with buttons to cancel and amend.", {"BTCUSDT": "in one market"}),
    "amend": ("Changes a limit order.", {"12 @ 58500": "the price of #12", "12 size 0.02": "its total size"}),
    "cancel": ("Cancels at once, with no preview.", {"12": "order #12", "BTCUSDT": "a market's", "all": "every one"}),
    "price": ("Shows a market's prices on each exchange.", {"BTCUSDT": "spot", "BTCUSDT.P": "the perpetual"}),
    "chart": ("Draws candles, with your entry, stops and orders.", {"BTCUSDT 4h": "four-hour candles"}),
    "book": ("Shows the order book and the latest trades.", {"BTCUSDT": "spot"}),
    "watch": (
        "Lists price alerts, or sets one.",
        {"BTCUSDT > 65000": "once", "BTCUSDT 5% repeat": "at each move of 5%, up or down"},
    ),
    "balance": ("Shows what your accounts hold.", {"main": "one account", "inr": "valued in INR"}),
    "pnl": (
        "Shows realised profit, after fees.",
        {"week": "by day, week, month, market or hook", "on main": "of one account"},
    ),
    "history": ("Lists your latest fills.", {"BTCUSDT": "in one market", "on main": "of one account"}),
    "export": ("Sends your fills as a CSV file.", {"on main": "of one account"}),
    "web": ("Gives a link to the dashboard and the alert builder.", {}),
    "hook": (
        "A hook is a URL that turns TradingView alerts into orders.",
        {
            "new trend": "makes one named trend",
            "trend test buy BTCUSDT 0.01": "shows what an alert would do",
            "trend mode ask": "asks you before each order",
            "trend pause": "stops its entries",
        },
    ),
    "signals": ("Lists the alerts that came, and what became of each.", {"trend": "those of one hook"}),
    "funds": ("Shows what your exchanges offer for moving and following funds.", {}),
    "transfer": ("Moves funds between wallets, after a preview.", {"100 usdt to futures": "or to spot"}),
    "lend": ("Lists loans, or lends.", {"100 usdt for 7 days": "after a preview"}),
    "deposit": ("Shows a coin's deposit addresses.", {}),
    "movements": ("Lists deposits and withdrawals.", {}),
    "funding": ("Lists funding paid and received in the last 30 days.", {}),
    "accounts": ("Lists your linked accounts.", {}),
    "connect": ("Links an exchange account.", {"paper practice": "paper money, with no key"}),
    "use": ("Chooses the account for orders that name none.", {"main": "by its name"}),
    "disconnect": ("Erases an account's key, after showing what depends on it.", {"main": "by its name"}),
    "forgetme": ("Erases your keys, hooks and history, after you confirm.", {}),
    "status": ("Shows whether each account can be seen, with buttons to the settings.", {}),
    "pause": ("Stops every entry, from chat and from alerts. Exits go on.", {}),
    "resume": ("Allows entries again.", {}),
    "panic": ("Pauses, cancels entries and closes every leveraged position, after a preview.", {}),
    "limits": (
        "Bounds an account's entries.",
        {"order 500": "at most 500 USDT an order", "loss 100": "no entries after losing 100 USDT in a day"},
    ),
    "leverage": ("Sets the terms of new positions.", {"5x isolated": "or cross"}),
    "guard": (
        "Warns before a liquidation, and can rescue a position.",
        {"steps 40 60 80": "where it warns, in percent of the way", "topup 100": "adds up to 100 USDT in 24 hours"},
    ),
    "notify": ("Chooses what I tell you.", {"orders silent": "or on, or off"}),
    "currency": ("Sets what values are shown in.", {"inr": "or usdt"}),
    "zone": ("Sets your time zone.", {"Asia/Kolkata": "or a city, or UTC+5:30"}),
    "summary": ("Sets the hour of the daily summary.", {"20:00": "or off"}),
    "invite": ("For admins: gives a link that lets one person in.", {}),
    "users": ("For admins: lists and revokes users.", {}),
    "help": ("Lists the commands, or explains one.", {"buy": "with examples"}),
}
# Other bots' names for these commands. Spelling alone would match /stop to /stops, and /menu to /amend.
_SYNONYMS = {
    "stop": ("pause", "sl", "stops"),
    "stoploss": ("sl",),
    "takeprofit": ("tp",),
    "exit": ("close",),
    "closeall": ("panic",),
    "cancelall": ("orders",),
    "p": ("price",),
    "paper": ("connect",),
    "trade": ("buy", "sell", "long", "short"),
    **dict.fromkeys(("alert", "alerts"), ("watch", "hook")),
    **dict.fromkeys(("portfolio", "wallet"), ("balance", "positions")),
    **dict.fromkeys(("settings", "config"), ("status",)),
    **dict.fromkeys(("menu", "commands"), ("help",)),
    **dict.fromkeys(("trades", "fills"), ("history",)),
    **dict.fromkeys(("profit", "stats"), ("pnl",)),
    **dict.fromkeys(("webhook", "tradingview"), ("hook",)),
    **dict.fromkeys(("link", "login"), ("connect", "web")),
    "dashboard": ("web",),
    "timezone": ("zone",),
}
_MIN_PREFIX_LENGTH = 3


def usage(command: str) -> Screen:
    purpose, examples = USAGE[command]
    lines: list[Node] = [Bold(f"/{command}"), purpose]
    lines += [Text(Code(f"/{command} {arguments}"), f" – {meaning}") for arguments, meaning in examples.items()]
    return Screen(lines)


def likely_commands(word: str) -> list[str]:
    """Return the commands that an unknown word may mean: by synonym, else by prefix, else by spelling."""
    by_prefix = [command for command in USAGE if len(word) >= _MIN_PREFIX_LENGTH and command.startswith(word)]
    return [*_SYNONYMS.get(word, ())] or by_prefix or get_close_matches(word, USAGE, n=1, cutoff=0.65)
