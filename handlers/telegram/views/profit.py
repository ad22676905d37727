"""Renders /pnl, the daily summary, and the report settings."""

from collections.abc import Iterator
from decimal import Decimal

from aiogram.utils.formatting import Bold, Code, Text

from botsvc.domain.amounts import ZERO, exact, money
from botsvc.domain.errors import listed
from botsvc.domain.pnl import Pnl
from botsvc.domain.preferences import CURRENCIES, Preferences
from botsvc.domain.reports import Grouping, PnlReport
from handlers.telegram.buttons import command_buttons
from handlers.telegram.screen import Attachment, Node, Screen
from handlers.telegram.views import phrases

_MAX_ROWS, _MAX_BARS, _MAX_LISTED = 8, 12, 4

ASK_ZONE = Screen(
    [Text("Type your time zone or city, such as ", Code("Asia/Kolkata"), " or ", Code("UTC+5:30"), ".")],
    command_buttons({"India": "/zone Asia/Kolkata", "UTC": "/zone UTC"}, in_place=True),
    awaits=("/zone", ""),
)


def title(report: PnlReport) -> str:
    return f"{'Paper profit' if report.is_paper else 'Profit'} by {report.grouping}"


def bars(report: PnlReport) -> list[tuple[str, Decimal]]:
    """Return the label and net profit of each bar in the chart, or an empty list if all are zero."""
    if not any(result.net for _, result in report.rows):
        return []
    return [
        (label, result.net)
        for label, result in (report.rows if report.grouping.is_by_time else _top_rows(report, _MAX_BARS))
    ]


def profit(report: PnlReport, picture: bytes | None, has_both: bool, zone: str) -> Screen:
    """Show a profit report. `has_both` adds a button that switches between real and paper accounts."""
    on_account = f" on {report.account_name}" if report.account_name else ""
    since = f"{on_account}, since {report.since.day} {report.since:%b %Y} ({phrases.zone(zone)})"
    paper = " paper" * (report.is_paper and not on_account)
    rows = command_buttons(
        {each.title(): f"/pnl {each}{paper}{on_account}" for each in Grouping if each is not report.grouping}, per_row=4
    )
    other = (
        {"Real accounts": f"/pnl {report.grouping}"} if report.is_paper else {"Paper": f"/pnl {report.grouping} paper"}
    )
    rows += command_buttons((other if has_both else {}) | {"Currency, zone, summary": "/currency"})
    lines = [Text(Bold(title(report)), since), *_report_lines(report)]
    return Screen(lines, rows, attachment=Attachment("profit.png", picture) if picture else None)


def summary(report: PnlReport) -> Screen:
    """Render the daily summary."""
    since = f"since {report.since.day} {report.since:%b %H:%M}"
    return Screen(
        [phrases.headline("📊", "Paper summary" if report.is_paper else "Daily summary", since), *_report_lines(report)]
    )


def report_preferences(preferences: Preferences) -> Screen:
    hour = preferences.summary_hour
    lines: list[Node] = [
        f"Values are in {preferences.currency}.",
        f"Your time zone is {phrases.zone(preferences.zone)}.",
        "The daily summary is off." if hour is None else f"The daily summary comes at {hour:02}:00.",
    ]
    others = {f"Value in {each}": f"/currency {each}" for each in CURRENCIES if each != preferences.currency}
    return Screen(lines, command_buttons(others | {"Time zone": "/zone", "Daily summary": "/summary"}, in_place=True))


def ask_hour(preferences: Preferences) -> Screen:
    question = f"At which hour should the daily summary come? Your time zone is {phrases.zone(preferences.zone)}: /zone"
    options = {hour: f"/summary {hour}" for hour in ("08:00", "20:00")} | {"No summary": "/summary off"}
    return Screen([question], command_buttons(options, in_place=True), awaits=("/summary", ""))


def _report_lines(report: PnlReport) -> Iterator[Node]:
    total = report.total
    yield Bold(f"Net {signed(total.net)} {report.currency}")
    funding = f" · funding {signed(total.funding)}" if total.funding else ""
    yield f"Realised {signed(total.gain)} · fees {signed(-total.fees)}{funding}"
    if report.grouping.is_by_time:
        rows = [row for row in reversed(report.rows) if row[1].net][:_MAX_ROWS]
    else:
        rows = _top_rows(report, _MAX_ROWS)
    yield from (f"{label}: {signed(result.net)}" for label, result in rows)
    yield (
        "Open positions and unsold coins do not count."
        + " Other currencies are at today's rates." * report.was_converted
    )
    yield from (f"⚠️ {caveat}" for caveat in report_caveats(report))


def report_caveats(report: PnlReport) -> Iterator[str]:
    """Yield what a report leaves out: unknown costs, unknown fees, unpriced fills and unconverted amounts."""
    if report.uncosted:
        coins = _short_list([f"{exact(quantity)} {coin}" for coin, quantity in report.uncosted.items()])
        yield f"Left out: {coins} whose cost or exit I never saw, as with coins bought before linking."
    if (count := report.total.unknown_fees) > 0:
        yield f"The exchange gave no fee for {phrases.counted(count, 'order')}, so the real result is lower."
    if report.unpriced_fills:
        yield f"Left out: {phrases.counted(report.unpriced_fills, 'fill')} with no price."
    if report.unconverted:
        amounts = _short_list([f"{money(amount)} {currency}" for currency, amount in report.unconverted.items()])
        yield f"Left out: {amounts}, for which I have no rate just now."


def _top_rows(report: PnlReport, count: int) -> list[tuple[str, Pnl]]:
    """Return at most `count` rows: the largest gains and losses in their original order, then the rest summed."""
    if len(report.rows) <= count:
        return list(report.rows)
    ranked = sorted(report.rows, key=lambda row: -abs(row[1].net))
    rest = sum((result for _, result in ranked[count - 1 :]), Pnl())
    return [*(row for row in report.rows if row in ranked[: count - 1]), (f"{len(ranked) - count + 1} others", rest)]


def _short_list(items: list[str]) -> str:
    """Join the first few items, ending in "and more" if any are left out."""
    return listed([*items[:_MAX_LISTED], *(["more"] if len(items) > _MAX_LISTED else [])], "and")


def signed(amount: Decimal) -> str:
    """Format an amount with its sign and two decimals, or as "0.00" if it rounds to zero."""
    return f"{amount:+,.2f}".replace("-", "−") if round(amount, 2) != ZERO else "0.00"
