"""/buy, /sell, and the buttons of a preview."""

from contextlib import suppress

from aiogram import Router

from botsvc.domain.intents import Side
from botsvc.domain.people import User
from botsvc.domain.work import Preview
from botsvc.services.linking import Linking
from botsvc.services.names import WhichAccount
from botsvc.services.overview import Overview
from botsvc.services.trading import Trading
from botsvc.signals.chat_line import Incomplete, read_order_line
from botsvc.signals.market_names import read_market
from handlers.telegram.buttons import TicketTap
from handlers.telegram.line import Line
from handlers.telegram.routing import routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import previews as views


def router() -> Router:
    return routes({"buy": order, "sell": order}, {TicketTap: decide})


async def order(user: User, line: Line, trading: Trading, linking: Linking, overview: Overview) -> Screen:
    side = Side(line.command)
    try:
        intent = read_order_line(side, line.arguments)
    except Incomplete as gap:
        if gap.missing == "market":
            await linking.require_accounts(user)
            return views.ask_market(side, await overview.suggest_markets(user, side), gap.after)
        # A mistyped market is caught before the size is asked for.
        with suppress(WhichAccount):
            await trading.account_for(user, read_market(gap.before), line.split_account()[1])
        return views.ask_size(side, gap)
    return views.preview(await trading.preview(user, intent))


async def decide(user: User, callback_data: TicketTap, trading: Trading) -> Screen:
    if not callback_data.confirmed:
        return views.DISMISSED if await trading.dismiss(user, callback_data.ticket_id) else views.ALREADY_USED
    outcome = await trading.confirm(user, callback_data.ticket_id)
    if outcome is None:
        return views.ALREADY_USED
    return views.renewed(outcome) if isinstance(outcome, Preview) else views.confirmed(outcome)
