"""/orders, /cancel, /amend, and the user's word on an unknown order."""

import re

from aiogram import Router

from botsvc.domain.errors import Refusal
from botsvc.domain.people import User
from botsvc.services.linking import Linking
from botsvc.services.order_desk import OrderDesk
from botsvc.services.trading import Trading
from botsvc.signals.chat_line import read_amend_line
from botsvc.signals.market_names import read_market
from handlers.telegram.buttons import SettleTap
from handlers.telegram.line import Line
from handlers.telegram.routing import routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import orders as views
from handlers.telegram.views import previews

# Our number, or an exchange's id, which is digits or a UUID.
_ORDER_ID = re.compile(r"#?[0-9]+|[0-9a-f-]{32,36}", re.IGNORECASE)
_AMEND = re.compile(r"(?:order )?(?:# ?)?([\w-]+)[,:]?\s*(.*)", re.IGNORECASE | re.DOTALL)


def router() -> Router:
    return routes({"orders": list_orders, "cancel": cancel, "amend": amend}, {SettleTap: settle})


async def list_orders(user: User, line: Line, desk: OrderDesk, linking: Linking) -> Screen:
    market, account_name = line.split_account(each.name for each in await linking.accounts(user))
    named = read_market(market) if market.lower() not in ("", "all") else None
    return views.open_orders(await desk.open_orders(user, named, account_name, refresh=line.page == 1), line)


async def cancel(user: User, line: Line, desk: OrderDesk, linking: Linking) -> Screen:
    what, account_name = line.split_account()
    if not what:
        return await list_orders(user, line, desk, linking)
    words = [word for word in what.replace("# ", "#").split() if word.lower() not in ("order", "orders")]
    if len(words) == 1 and _ORDER_ID.fullmatch(words[0]):
        return views.cancelling(await desk.cancel(user, words[0]))
    market = " ".join(word for word in words if word.lower() != "all")
    if not words or any(map(_ORDER_ID.fullmatch, words)):
        raise Refusal("/cancel takes one order's number, one market, or all. A bare /cancel shows buttons.")
    return views.cancelling(await desk.cancel_many(user, read_market(market) if market else None, account_name))


async def amend(user: User, line: Line, desk: OrderDesk, trading: Trading, linking: Linking) -> Screen:
    if not line.arguments:
        return await list_orders(user, line, desk, linking)
    found = _AMEND.fullmatch(line.split_account()[0])
    if found is None:
        raise Refusal("Name the order first, as in: /amend 12 @ 59000")
    order, changes = await desk.find(user, ("#" if "#" in line.words[0] else "") + found[1]), found[2]
    if changes.lower() in ("", "price", "size"):
        amends_size = await trading.check_amendable(order)
        what = changes.lower() or "price"
        return views.ask_amendment(order, what, offers_size=amends_size and what == "price")
    wanted = read_amend_line(changes)
    return previews.preview(await trading.preview_amendment(order, wanted))


async def settle(user: User, callback_data: SettleTap, desk: OrderDesk) -> Screen:
    return views.settled(*await desk.settle(user, callback_data.order_id, callback_data.was_placed))
