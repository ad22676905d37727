"""/balance, /price, /status, /pause and /resume."""

from collections.abc import Sequence
from decimal import Decimal

from aiogram.utils.formatting import Bold, Text

from botsvc.domain.amounts import duration, exact
from botsvc.domain.markets import MarketKind, Side
from botsvc.domain.people import Health, User
from botsvc.domain.preferences import Subject, Volume
from botsvc.services.overview import AccountStatus, Holdings, PriceLine
from handlers.telegram.buttons import choices, paged
from handlers.telegram.line import Line
from handlers.telegram.screen import Node, Screen
from handlers.telegram.views import phrases

_BALANCES_PAGE = 30
_STATUS_PAGE = 10
_SIGNS = {Health.OK: "✅", Health.BLIND: "⚠️", Health.KEY_REFUSED: "🔑"}
_STREAMS = {True: "stream connected", False: "stream down, polling", None: "polling"}

PAUSED = Screen(
    [
        "⏸ Paused. No buy, long or short is placed, from chat or from alerts, until /resume. "
        "Sells, closes, stops and cancels still work, and open orders stay open."
    ]
)
RESUMED = Screen(["▶️ Resumed. Entries are placed again; those refused while paused are not."])


def balances(holdings: Sequence[Holdings], line: Line) -> Screen:
    entries = [(_wallet(each), entry) for each in holdings for entry in _holding_lines(each)]
    shown, turns = paged(entries, line, _BALANCES_PAGE)
    lines: list[Node] = []
    for index, (account, entry) in enumerate(shown):
        if index == 0 or account != shown[index - 1][0]:
            lines += ["", Bold(account)]
        lines.append(entry)
    return Screen(lines[1:], turns)


def prices(answers: Sequence[PriceLine | str]) -> Screen:
    lines: list[Node] = []
    symbol = ""
    verbs: list[str] = []
    for answer in answers:
        if isinstance(answer, str):
            lines += ["", f"⚠️ {answer}"]
            continue
        symbol, quote, day = answer.pair.symbol, answer.quote, answer.day
        verbs = [answer.pair.kind.verb(side) for side in Side]
        lines += ["", Bold(f"{symbol} on {answer.exchange_title}")]
        lines.append(f"Bid {_figure(quote.bid)} · ask {_figure(quote.ask)} {answer.pair.quote}")
        if day and day.last:
            lines.append(f"Last {exact(day.last)} · 24 h low {_figure(day.low)}, high {_figure(day.high)}")
    return Screen(lines[1:], choices({verb.title(): f"/{verb} {symbol}" for verb in verbs}))


def status(user: User, accounts: Sequence[AccountStatus], hooks: int, line: Line) -> Screen:
    shown, turns = paged(accounts, line, _STATUS_PAGE)
    lines: list[Node] = [Bold("⏸ Entries are paused: /resume" if user.paused else "▶️ Trading is on.")]
    for each in shown:
        lines += ["", Text(f"{_SIGNS[each.account.health]} ", Bold(phrases.account(each.label))), _condition(each)]
        unknown = f", and ❓ {each.unknown_orders} unknown: /orders" if each.unknown_orders else ""
        positions = f"{phrases.counted(each.positions, 'position')}, " if each.positions else ""
        lines.append(positions + phrases.counted(each.open_orders, "open order") + unknown)
        lines += [f"⚠️ Its {kind.markets} cannot be read." for kind in each.unread if each.account.health is Health.OK]
    if user.preferences.volume(Subject.WARNINGS) is not Volume.ON:
        lines += ["", "⚠️ The earlier liquidation warnings are muted: /notify"]
    lines += ["", f"{phrases.counted(hooks, 'hook')}: /hook" if accounts else "No account is linked yet: /connect"]
    return Screen(lines, turns)


def _wallet(holdings: Holdings) -> str:
    return phrases.account(holdings.account) + (", futures wallet" if holdings.kind is MarketKind.PERPETUAL else "")


def _holding_lines(holdings: Holdings) -> list[Node]:
    if isinstance(holdings.balances, str):
        return [f"⚠️ {holdings.balances}"]
    return phrases.balance_lines(holdings.balances) or ["No funds."]


def _figure(amount: Decimal | None) -> str:
    return "none" if amount is None else exact(amount)


def _condition(each: AccountStatus) -> str:
    if each.account.health is Health.KEY_REFUSED:
        return f"Its key is refused. Replace it with /connect {each.account.exchange} {each.account.name}"
    since = each.seconds_since_seen
    seen = "Not read yet" if since is None else f"Read {duration(max(1, round(since)))} ago"
    return f"{seen} · {'not answering' if each.account.health is Health.BLIND else _STREAMS[each.stream_is_up]}"
