"""Renders /history and /export."""

from aiogram.utils.formatting import Bold, Code, Text

from botsvc.domain.amounts import approximate
from botsvc.domain.orders import OrderPurpose
from botsvc.domain.preferences import Preferences
from botsvc.services.portfolio.reports import Fill, FillHistory
from handlers.telegram.buttons import command_buttons, paged
from handlers.telegram.command_line import CommandLine
from handlers.telegram.screen import Attachment, Node, Screen
from handlers.telegram.views import phrases

# Fills per page, and the maximum number of pages.
PAGE, PAGES = 10, 100
# This many fills stay well within the 50 MB that a bot may send.
MAX_EXPORTED = 100_000

_NO_MATCH = Screen(["I know of no such fill. Only those since an account was linked are kept."])
_NO_FILLS_YET = Screen(["No fills yet. Only those since an account was linked are kept."])


def fill_list(history: FillHistory, line: CommandLine, preferences: Preferences) -> Screen:
    if not history.fills:
        return _NO_MATCH if line.arguments else _NO_FILLS_YET
    shown, page_buttons = paged(history.fills, line, PAGE, is_complete=False)
    lines: list[Node] = [Text(Bold("Latest fills"), f" ({phrases.zone(preferences.zone)})")]
    for fill in shown:
        order, when = fill.order, f"{fill.at.astimezone(preferences.time_zone):%d %b %H:%M}"
        source = [
            order.role.replace("_", "-") * (order.role is not OrderPurpose.TRADE),
            order.hook_name and f"hook {order.hook_name}",
        ]
        parts = [when, order.pair.symbol, phrases.account(history.labels[order.account_id]), *filter(None, source)]
        lines += ["", _describe_fill(fill), Text(Code(f"#{order.id}"), " ", " · ".join(parts))]
    return Screen(lines, [*page_buttons, *command_buttons({"Export as CSV": f"/export {line.arguments}"})])


def exported(history: FillHistory, content: bytes) -> Screen:
    """Attach the CSV in `content`, with a caption that says whether the export was truncated."""
    if not history.fills:
        return _NO_MATCH
    labels = dict.fromkeys(phrases.account(history.labels[fill.order.account_id]) for fill in history.fills)
    truncation_note = " Those are the latest; name a market or an account for older ones." * (
        len(history.fills) == MAX_EXPORTED
    )
    caption = f"{phrases.counted(len(history.fills), 'fill')} of {', '.join(labels)}.{truncation_note}"
    return Screen([caption], attachment=Attachment("fills.csv", content))


def _describe_fill(fill: Fill) -> str:
    order = fill.order
    at = f"at {approximate(fill.price)} {order.pair.quote}" if fill.price else "at a price not given"
    fee = phrases.fee(fill.share_of(order.fee), fill.share_of(order.coin_fee), order.pair)
    return f"{order.side.title()} {phrases.coins(fill.quantity, order.pair)} {at}{fee}"
