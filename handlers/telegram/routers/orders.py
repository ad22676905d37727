"""Handles /orders, /cancel, /amend, and the buttons that resolve an order of unknown outcome."""

import re

from aiogram import Router

from botsvc.domain.accounts import User
from botsvc.domain.errors import Refusal
from botsvc.parsing.chat.orders import read_amend_line
from botsvc.parsing.market_names import read_market
from botsvc.services.commands.order_entry import OrderEntry
from botsvc.services.commands.orders import OrderCommands
from botsvc.services.users.accounts import AccountService
from handlers.telegram.buttons import ResolveOrderTap
from handlers.telegram.command_line import CommandLine
from handlers.telegram.routing import routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import orders as views
from handlers.telegram.views import previews

# The service's own order number, or an exchange's order id, which is digits or a UUID.
_ORDER_ID = re.compile(r"#?[0-9]+|[0-9a-f-]{32,36}", re.IGNORECASE)
_AMEND = re.compile(r"(?:order )?(?:# ?)?([\w-]+)[,:]?\s*(.*)", re.IGNORECASE | re.DOTALL)


def router() -> Router:
    return routes({"orders": list_orders, "cancel": cancel, "amend": amend}, {ResolveOrderTap: resolve_unknown_order})


async def list_orders(
    user: User, line: CommandLine, order_commands: OrderCommands, account_service: AccountService
) -> Screen:
    """List open orders. Only the first page refreshes them from the exchange."""
    market, account_name = line.split_account(each.name for each in await account_service.accounts(user))
    market_name = read_market(market) if market.lower() not in ("", "all") else None
    return views.open_orders(
        await order_commands.open_orders(user, market_name, account_name, refresh=line.page == 1), line
    )


async def cancel(
    user: User, line: CommandLine, order_commands: OrderCommands, account_service: AccountService
) -> Screen:
    """Cancel one order, a market's orders, or all, without a preview. With no arguments, list the orders."""
    arguments, account_name = line.split_account()
    if not arguments:
        return await list_orders(user, line, order_commands, account_service)
    words = [word for word in arguments.replace("# ", "#").split() if word.lower() not in ("order", "orders")]
    if len(words) == 1 and _ORDER_ID.fullmatch(words[0]):
        return views.cancelling(await order_commands.cancel(user, words[0]))
    market = " ".join(word for word in words if word.lower() != "all")
    if not words or any(map(_ORDER_ID.fullmatch, words)):
        raise Refusal("/cancel takes one order's number, one market, or all. A bare /cancel shows buttons.")
    return views.cancelling(
        await order_commands.cancel_many(user, read_market(market) if market else None, account_name)
    )


async def amend(
    user: User,
    line: CommandLine,
    order_commands: OrderCommands,
    order_entry: OrderEntry,
    account_service: AccountService,
) -> Screen:
    """Preview a change to an order, or ask for the new price or size. With no arguments, list the orders."""
    if not line.arguments:
        return await list_orders(user, line, order_commands, account_service)
    match = _AMEND.fullmatch(line.split_account()[0])
    if match is None:
        raise Refusal("Name the order first, as in: /amend 12 @ 59000")
    order, changes = await order_commands.find(user, ("#" if "#" in line.words[0] else "") + match[1]), match[2]
    if changes.lower() in ("", "price", "size"):
        amends_size = await order_entry.check_amendable(order)
        field = changes.lower() or "price"
        return views.ask_amendment(order, field, offers_size=amends_size and field == "price")
    amendment = read_amend_line(changes)
    return previews.preview(await order_entry.preview_amendment(order, amendment))


async def resolve_unknown_order(user: User, callback_data: ResolveOrderTap, order_commands: OrderCommands) -> Screen:
    """Record the user's answer on whether an order of unknown outcome was placed."""
    return views.resolved(*await order_commands.resolve_unknown(user, callback_data.order_id, callback_data.was_placed))
