"""The dashboard's routes. A page is made of parts, and its script refreshes each part separately."""

import asyncio
import re
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from aiohttp import web

from botsvc.domain.errors import Refusal
from botsvc.domain.reports import Grouping
from botsvc.services.base.account_lookup import NoAccounts
from botsvc.services.commands.orders import OrderList
from botsvc.services.users.web_auth import TooManyRequests
from handlers.telegram.views import orders as order_views
from handlers.telegram.views import phrases
from handlers.telegram.views import status as overview_views
from handlers.web import exchange_data
from handlers.web.pages import SITE
from handlers.web.paging import paged
from handlers.web.sessions import SignedInRequest, signed_in

Values = dict[str, Any]

_SIGNALS_PER_PAGE = 10


async def _state(ctx: SignedInRequest) -> Values:
    return {}


async def _accounts(ctx: SignedInRequest) -> Values:
    return {"statuses": await ctx.runtime.overview.status(ctx.user)}


async def _balances(ctx: SignedInRequest) -> Values:
    wallets = await exchange_data.wallets(ctx)
    # A wallet with no balances also gets a row, which says why it has none.
    rows = [(wallet, balance) for wallet in wallets for balance in wallet.balances or (None,)]
    return {"worths": exchange_data.portfolio_values(wallets), "wallet_rows": rows}


async def _positions(ctx: SignedInRequest) -> Values:
    return {"portfolio": await exchange_data.positions(ctx)}


async def _orders(ctx: SignedInRequest) -> Values:
    """Load the open orders from the database, which account sync keeps current. No exchange is asked."""
    try:
        listing = await ctx.runtime.order_commands.open_orders(ctx.user, refresh=False)
    except NoAccounts:
        listing = OrderList([], {}, [], [])
    return {"listing": listing} | await _accounts(ctx)


async def _profit(ctx: SignedInRequest) -> Values:
    query, accounts = ctx.request.query, await ctx.runtime.account_service.accounts(ctx.user)
    grouping = next((each for each in Grouping if each == query.get("by")), Grouping.DAY)
    try:
        reports = await ctx.runtime.report_service.profit(ctx.user, grouping, query.get("account") or None)
    except NoAccounts:
        reports = []
    return {"reports": reports, "grouping": grouping, "groupings": list(Grouping), "accounts": accounts}


async def _signals(ctx: SignedInRequest) -> Values:
    history, query = ctx.runtime.alert_history, ctx.request.query
    recent = await history.recent(ctx.user)
    matching = [each for each in recent if query.get("hook", "") in ("", each.hook_name)]
    page = paged(matching, query, "signals", _SIGNALS_PER_PAGE)
    steps = {each.id: await history.job_results(each) for each in page.rows}
    return {"page": page, "steps": steps, "hook_names": sorted({each.hook_name for each in recent})}


async def _signal(ctx: SignedInRequest) -> Values:
    number, history = ctx.request.query.get("id", ""), ctx.runtime.alert_history
    if not re.fullmatch(r"[0-9]{1,18}", number):
        raise web.HTTPNotFound
    try:
        received = await history.get(ctx.user, int(number))
    except Refusal:
        raise web.HTTPNotFound from None
    return {"received": received, "steps": await history.job_results(received)}


_PARTS: dict[str, Callable[[SignedInRequest], Awaitable[Values]]] = {
    "state": _state,
    "accounts": _accounts,
    "balances": _balances,
    "positions": _positions,
    "orders": _orders,
    "profit": _profit,
    "signals": _signals,
    "signal": _signal,
}


async def show_page(template: str, parts: tuple[str, ...], ctx: SignedInRequest) -> web.Response:
    """Render a page with all of its parts. A part that is rate limited is left for the script to fetch later."""
    waits: dict[str, TooManyRequests] = {}

    async def load(name: str) -> Values:
        try:
            return await _PARTS[name](ctx)
        except TooManyRequests as error:
            waits[name] = error
            return {}

    values = {key: value for part in await asyncio.gather(*map(load, parts)) for key, value in part.items()}
    return ctx.page(template, waits=waits, **values)


async def show_part(name: str, ctx: SignedInRequest) -> web.Response:
    """Render one part alone, for the script's refresh."""
    return ctx.page(f"parts/{name}.html", **await _PARTS[name](ctx))


async def pause(ctx: SignedInRequest) -> web.Response:
    await ctx.runtime.order_entry.set_paused(ctx.user, True)
    return ctx.page("done.html", lines=overview_views.PAUSED.lines, back="/")


async def cancel(ctx: SignedInRequest) -> web.Response:
    return _cancel_result(ctx, await ctx.runtime.order_commands.cancel(ctx.user, "#" + ctx.request.match_info["id"]))


async def cancel_all(ctx: SignedInRequest) -> web.Response:
    return _cancel_result(ctx, await ctx.runtime.order_commands.cancel_many(ctx.user, None, None))


def _cancel_result(ctx: SignedInRequest, listing: OrderList) -> web.Response:
    summary = f"Asked to cancel {phrases.counted(len(listing.orders), 'order')}. The result is told in the chat."
    lines = [summary if listing.orders else "There is no open order to cancel.", *order_views.listing_caveats(listing)]
    return ctx.page("done.html", lines=lines, back="/orders")


async def add_slash(request: web.Request) -> web.Response:
    return request.app[SITE].redirect("/")


ROUTES = [
    web.get("", add_slash),
    web.get("/", signed_in(partial(show_page, "overview.html", ("accounts", "balances", "positions")))),
    *(
        web.get(f"/{name}", signed_in(partial(show_page, f"{name}.html", (name,))))
        for name in ("orders", "profit", "signals", "signal")
    ),
    *(web.get(f"/parts/{name}", signed_in(partial(show_part, name))) for name in _PARTS),
    web.post("/pause", signed_in(pause)),
    web.post("/orders/cancel", signed_in(cancel_all)),
    web.post("/orders/{id:[0-9]{1,18}}/cancel", signed_in(cancel)),
]
