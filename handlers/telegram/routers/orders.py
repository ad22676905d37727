"""/orders, /cancel, /amend, and the user's word on an unknown order."""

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

# Our number, or an exchange's id, which is digits or a UUID.
_ORDER_ID = re.compile(r"#?[0-9]+|[0-9a-f-]{32,36}", re.IGNORECASE)
_AMEND = re.compile(r"(?:order )?(?:# ?)?([\w-]+)[,:]?\s*(.*)", re.IGNORECASE | re.DOTALL)


def router() -> Router:
    return routes({"orders": list_orders, "cancel": cancel, "amend": amend}, {ResolveOrderTap: resolve_unknown_order})


async def list_orders(
    user: User, line: CommandLine, order_commands: OrderCommands, account_service: AccountService
) -> Screen:
    market, account_name = line.split_account(each.name for each in await account_service.accounts(user))
    named = read_market(market) if market.lower() not in ("", "all") else None
    return views.open_orders(await order_commands.open_orders(user, named, account_name, refresh=line.page == 1), line)


async def cancel(
    user: User, line: CommandLine, order_commands: OrderCommands, account_service: AccountService
) -> Screen:
    what, account_name = line.split_account()
    if not what:
        return await list_orders(user, line, order_commands, account_service)
    words = [word for word in what.replace("# ", "#").split() if word.lower() not in ("order", "orders")]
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
    if not line.arguments:
        return await list_orders(user, line, order_commands, account_service)
    found = _AMEND.fullmatch(line.split_account()[0])
    if found is None:
        raise Refusal("Name the order first, as in: /amend 12 @ 59000")
    order, changes = await order_commands.find(user, ("#" if "#" in line.words[0] else "") + found[1]), found[2]
    if changes.lower() in ("", "price", "size"):
        amends_size = await order_entry.check_amendable(order)
        what = changes.lower() or "price"
        return views.ask_amendment(order, what, offers_size=amends_size and what == "price")
    wanted = read_amend_line(changes)
    return previews.preview(await order_entry.preview_amendment(order, wanted))


async def resolve_unknown_order(user: User, callback_data: ResolveOrderTap, order_commands: OrderCommands) -> Screen:
    return views.resolved(*await order_commands.resolve_unknown(user, callback_data.order_id, callback_data.was_placed))
