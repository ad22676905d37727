"""Handles /buy, /sell, /long and /short, and the Confirm and Dismiss buttons of a preview."""

from contextlib import suppress
from dataclasses import replace

from aiogram import Router

from botsvc.domain.accounts import User
from botsvc.domain.markets import MarketKind, Side
from botsvc.parsing.chat.orders import IncompleteOrder, read_order_line
from botsvc.parsing.market_names import read_market
from botsvc.services.base.account_lookup import WhichAccount
from botsvc.services.commands.order_entry import OrderEntry, Queued
from botsvc.services.portfolio.overview import Overview
from botsvc.services.users.accounts import AccountService
from handlers.telegram.buttons import ConfirmTap
from handlers.telegram.command_line import CommandLine
from handlers.telegram.routing import routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import previews as views

_SIDES = {"buy": Side.BUY, "sell": Side.SELL, "long": Side.BUY, "short": Side.SELL}


def router() -> Router:
    return routes(dict.fromkeys(_SIDES, order), {ConfirmTap: confirm_or_dismiss})


async def order(
    user: User, line: CommandLine, order_entry: OrderEntry, account_service: AccountService, overview: Overview
) -> Screen:
    """Preview an order, or ask for its missing market or size."""
    side, leveraged = _SIDES[line.command], line.command in ("long", "short")
    try:
        intent = read_order_line(side, line.arguments, leveraged=leveraged)
    except IncompleteOrder as incomplete:
        kind = (
            MarketKind.SPOT if not leveraged else MarketKind.MARGIN if "margin" in line.words else MarketKind.PERPETUAL
        )
        if incomplete.missing == "market":
            await account_service.require_accounts(user)
            suggestions = await overview.suggest_markets(user, kind, None if leveraged else side)
            return views.ask_market(line.command, suggestions, incomplete.after)
        # A mistyped market is caught before the size is asked for.
        with suppress(WhichAccount):
            await order_entry.account_for(
                user, replace(read_market(incomplete.before), kind=kind), line.split_account()[1]
            )
        return views.ask_size(line.command, incomplete)
    return views.preview(await order_entry.preview(user, intent))


async def confirm_or_dismiss(user: User, callback_data: ConfirmTap, order_entry: OrderEntry) -> Screen:
    """Confirm or dismiss a preview. Confirming one that has expired shows a fresh preview instead."""
    if not callback_data.confirmed:
        return views.DISMISSED if await order_entry.dismiss(user, callback_data.ticket_id) else views.ALREADY_USED
    outcome = await order_entry.confirm(user, callback_data.ticket_id)
    if outcome is None:
        return views.ALREADY_USED
    return views.confirmed(outcome) if isinstance(outcome, Queued) else views.renewed(outcome)
