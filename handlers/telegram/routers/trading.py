"""/buy, /sell, /long, /short, and the buttons of a preview."""

from contextlib import suppress
from dataclasses import replace

from aiogram import Router

from botsvc.domain.markets import MarketKind, Side
from botsvc.domain.people import User
from botsvc.services.linking import Linking
from botsvc.services.names import WhichAccount
from botsvc.services.overview import Overview
from botsvc.services.trading import Queued, Trading
from botsvc.signals.chat_line import Incomplete, read_order_line
from botsvc.signals.market_names import read_market
from handlers.telegram.buttons import TicketTap
from handlers.telegram.line import Line
from handlers.telegram.routing import routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import previews as views

_SIDES = {"buy": Side.BUY, "sell": Side.SELL, "long": Side.BUY, "short": Side.SELL}


def router() -> Router:
    return routes(dict.fromkeys(_SIDES, order), {TicketTap: decide})


async def order(user: User, line: Line, trading: Trading, linking: Linking, overview: Overview) -> Screen:
    side, leveraged = _SIDES[line.command], line.command in ("long", "short")
    try:
        intent = read_order_line(side, line.arguments, leveraged=leveraged)
    except Incomplete as gap:
        kind = (
            MarketKind.SPOT if not leveraged else MarketKind.MARGIN if "margin" in line.words else MarketKind.PERPETUAL
        )
        if gap.missing == "market":
            await linking.require_accounts(user)
            suggestions = await overview.suggest_markets(user, kind, None if leveraged else side)
            return views.ask_market(line.command, suggestions, gap.after)
        # A mistyped market is caught before the size is asked for.
        with suppress(WhichAccount):
            await trading.account_for(user, replace(read_market(gap.before), kind=kind), line.split_account()[1])
        return views.ask_size(line.command, gap)
    return views.preview(await trading.preview(user, intent))


async def decide(user: User, callback_data: TicketTap, trading: Trading) -> Screen:
    if not callback_data.confirmed:
        return views.DISMISSED if await trading.dismiss(user, callback_data.ticket_id) else views.ALREADY_USED
    outcome = await trading.confirm(user, callback_data.ticket_id)
    if outcome is None:
        return views.ALREADY_USED
    return views.confirmed(outcome) if isinstance(outcome, Queued) else views.renewed(outcome)
