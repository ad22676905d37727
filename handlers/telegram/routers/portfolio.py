"""Handles /balance, /pnl, /history and /export, and the report settings /currency, /zone and /summary."""

import asyncio
from dataclasses import replace
from functools import partial

from aiogram import Router

from botsvc.domain.accounts import User
from botsvc.domain.errors import Refusal, listed
from botsvc.domain.preferences import CURRENCIES
from botsvc.domain.reports import Grouping
from botsvc.parsing.market_names import read_market
from botsvc.parsing.zones import read_hour, read_zone
from botsvc.services.portfolio.balances import BalanceService
from botsvc.services.portfolio.reports import ReportService
from botsvc.services.users.accounts import AccountService
from botsvc.services.users.preferences import PreferenceService
from handlers.csv_export import fills_as_csv
from handlers.pictures.profit import draw_profit
from handlers.pictures.render_thread import render_in_thread
from handlers.telegram.command_line import CommandLine
from handlers.telegram.routing import by_name, routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import balances as balance_views
from handlers.telegram.views import history as history_views
from handlers.telegram.views import profit as views

_GROUPINGS = dict.fromkeys(("", "daily", "today"), Grouping.DAY) | {
    each + suffix: each for each in Grouping for suffix in ("", "s", "ly")
}
_PAPER = "paper"


def router() -> Router:
    return routes(by_name(balance, pnl, history, export, currency, zone, summary))


async def balance(user: User, line: CommandLine, balance_service: BalanceService) -> Screen:
    arguments, name = line.split_account()
    words = [word for word in arguments.split() if word.lower() != "in"]
    valued_in = next((word.upper() for word in words if word.upper() in CURRENCIES), user.preferences.currency)
    name = name or " ".join(word for word in words if word.upper() not in CURRENCIES) or None
    return balance_views.balances(await balance_service.of_user(user, name, valued_in), valued_in, name, line)


async def pnl(user: User, line: CommandLine, report_service: ReportService, account_service: AccountService) -> Screen:
    """Show realised profit with a chart, by day unless another grouping is named. `paper` selects paper accounts."""
    names = [each.name for each in await account_service.accounts(user)]
    arguments, name = line.split_account(each for each in names if each.lower() not in (*_GROUPINGS, _PAPER))
    words = [word for word in arguments.lower().split() if word != "by"]
    grouping = _GROUPINGS.get(" ".join(word for word in words if word != _PAPER))
    if grouping is None:
        raise Refusal(f"Profit is shown by {listed(list(Grouping))}, as in: /pnl week on main")
    reports = await report_service.profit(user, grouping, name)
    report = reports[-1] if _PAPER in words else reports[0]
    if _PAPER in words and not report.is_paper:
        raise Refusal("You have no paper account. /connect paper makes one.")
    bars = views.bars(report)
    picture = (
        await render_in_thread(partial(draw_profit, views.title(report), bars, report.currency, grouping.is_by_time))
        if bars
        else None
    )
    return views.profit(report, picture, has_both=len(reports) > 1, zone=user.preferences.zone)


async def history(
    user: User, line: CommandLine, report_service: ReportService, account_service: AccountService
) -> Screen:
    """List the latest fills. One page more than is shown is loaded, to learn whether there is a next page."""
    market, name = line.split_account(each.name for each in await account_service.accounts(user))
    count = min(line.page + 1, history_views.PAGES) * history_views.PAGE
    fill_history = await report_service.history(user, count, read_market(market) if market else None, name)
    return history_views.fill_list(fill_history, line, user.preferences)


async def export(
    user: User, line: CommandLine, report_service: ReportService, account_service: AccountService
) -> Screen:
    market, name = line.split_account(each.name for each in await account_service.accounts(user))
    fill_history = await report_service.history(
        user, history_views.MAX_EXPORTED, read_market(market) if market else None, name
    )
    return history_views.exported(fill_history, await asyncio.to_thread(fills_as_csv, fill_history))


async def currency(user: User, line: CommandLine, preference_service: PreferenceService) -> Screen:
    code = {"$": "USDT", "₹": "INR"}.get(line.arguments, line.arguments.upper())
    if code and code not in CURRENCIES:
        raise Refusal(f"I value things in {listed(CURRENCIES)}.")
    return views.report_preferences(
        await preference_service.change(user, partial(replace, currency=code)) if code else user.preferences
    )


async def zone(user: User, line: CommandLine, preference_service: PreferenceService) -> Screen:
    if not line.arguments:
        return views.ASK_ZONE
    return views.report_preferences(
        await preference_service.change(user, partial(replace, zone=read_zone(line.arguments)))
    )


async def summary(user: User, line: CommandLine, preference_service: PreferenceService) -> Screen:
    """Set the hour of the daily summary or turn it off, or ask for the hour."""
    argument = line.arguments.lower().removeprefix("at ")
    if argument in ("", "on"):
        return views.ask_hour(user.preferences)
    hour = None if argument == "off" else read_hour(argument)
    return views.report_preferences(await preference_service.change(user, partial(replace, summary_hour=hour)))
