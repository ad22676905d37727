"""/balance, /pnl, /history, /export, and the choices that they follow: /currency, /zone and /summary."""

import asyncio
from dataclasses import replace
from functools import partial

from aiogram import Router

from botsvc.domain.errors import Refusal, listed
from botsvc.domain.people import User
from botsvc.domain.preferences import CURRENCIES
from botsvc.domain.reports import Grouping
from botsvc.services.choices import Choices
from botsvc.services.linking import Linking
from botsvc.services.reporting import Reporting
from botsvc.services.wallets import Wallets
from botsvc.signals.market_names import read_market
from botsvc.signals.zones import read_hour, read_zone
from handlers.pictures.painter import paint
from handlers.pictures.profit import draw_profit
from handlers.spreadsheet import fills_as_csv
from handlers.telegram.line import Line
from handlers.telegram.routing import by_name, routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import balances as balance_views
from handlers.telegram.views import history as history_views
from handlers.telegram.views import profit as views

_GROUPINGS = dict.fromkeys(("", "daily", "today"), Grouping.DAY) | {
    each + ending: each for each in Grouping for ending in ("", "s", "ly")
}
_PAPER = "paper"


def router() -> Router:
    return routes(by_name(balance, pnl, history, export, currency, zone, summary))


async def balance(user: User, line: Line, wallets: Wallets) -> Screen:
    arguments, name = line.split_account()
    words = [word for word in arguments.split() if word.lower() != "in"]
    valued_in = next((word.upper() for word in words if word.upper() in CURRENCIES), user.preferences.currency)
    name = name or " ".join(word for word in words if word.upper() not in CURRENCIES) or None
    return balance_views.balances(await wallets.of_user(user, name, valued_in), valued_in, name, line)


async def pnl(user: User, line: Line, reporting: Reporting, linking: Linking) -> Screen:
    names = [each.name for each in await linking.accounts(user)]
    arguments, name = line.split_account(each for each in names if each.lower() not in (*_GROUPINGS, _PAPER))
    words = [word for word in arguments.lower().split() if word != "by"]
    grouping = _GROUPINGS.get(" ".join(word for word in words if word != _PAPER))
    if grouping is None:
        raise Refusal(f"Profit is shown by {listed(list(Grouping))}, as in: /pnl week on main")
    reports = await reporting.profit(user, grouping, name)
    report = reports[-1] if _PAPER in words else reports[0]
    if _PAPER in words and not report.is_paper:
        raise Refusal("You have no paper account. /connect paper makes one.")
    bars = views.bars(report)
    picture = (
        await paint(partial(draw_profit, views.title(report), bars, report.currency, grouping.is_by_time))
        if bars
        else None
    )
    return views.profit(report, picture, has_both=len(reports) > 1, zone=user.preferences.zone)


async def history(user: User, line: Line, reporting: Reporting, linking: Linking) -> Screen:
    market, name = line.split_account(each.name for each in await linking.accounts(user))
    count = min(line.page + 1, history_views.PAGES) * history_views.PAGE
    found = await reporting.history(user, count, read_market(market) if market else None, name)
    return history_views.listed(found, line, user.preferences)


async def export(user: User, line: Line, reporting: Reporting, linking: Linking) -> Screen:
    market, name = line.split_account(each.name for each in await linking.accounts(user))
    found = await reporting.history(user, history_views.MOST_EXPORTED, read_market(market) if market else None, name)
    return history_views.exported(found, await asyncio.to_thread(fills_as_csv, found))


async def currency(user: User, line: Line, choices: Choices) -> Screen:
    wanted = {"$": "USDT", "₹": "INR"}.get(line.arguments, line.arguments.upper())
    if wanted and wanted not in CURRENCIES:
        raise Refusal(f"I value things in {listed(CURRENCIES)}.")
    return views.choices_made(
        await choices.change(user, partial(replace, currency=wanted)) if wanted else user.preferences
    )


async def zone(user: User, line: Line, choices: Choices) -> Screen:
    if not line.arguments:
        return views.ASK_ZONE
    return views.choices_made(await choices.change(user, partial(replace, zone=read_zone(line.arguments))))


async def summary(user: User, line: Line, choices: Choices) -> Screen:
    wanted = line.arguments.lower().removeprefix("at ")
    if wanted in ("", "on"):
        return views.ask_hour(user.preferences)
    hour = None if wanted == "off" else read_hour(wanted)
    return views.choices_made(await choices.change(user, partial(replace, summary_hour=hour)))
