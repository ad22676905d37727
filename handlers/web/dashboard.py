"""The dashboard. A page is made of parts, and the page's script fetches each part again by itself."""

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

_SIGNALS_A_PAGE = 10


async def _state(visit: SignedInRequest) -> Values:
    return {}


async def _accounts(visit: SignedInRequest) -> Values:
    return {"statuses": await visit.runtime.overview.status(visit.user)}


async def _balances(visit: SignedInRequest) -> Values:
    wallets = await exchange_data.wallets(visit)
    # A wallet with no balances has a row too, which says why.
    rows = [(wallet, balance) for wallet in wallets for balance in wallet.balances or (None,)]
    return {"worths": exchange_data.portfolio_values(wallets), "wallet_rows": rows}


async def _positions(visit: SignedInRequest) -> Values:
    return {"portfolio": await exchange_data.positions(visit)}


async def _orders(visit: SignedInRequest) -> Values:
    """From the ledger, which the watchers keep up: no exchange is asked."""
    try:
        listing = await visit.runtime.order_commands.open_orders(visit.user, refresh=False)
    except NoAccounts:
        listing = OrderList([], {}, [], [])
    return {"listing": listing} | await _accounts(visit)


async def _profit(visit: SignedInRequest) -> Values:
    query, accounts = visit.request.query, await visit.runtime.account_service.accounts(visit.user)
    grouping = next((each for each in Grouping if each == query.get("by")), Grouping.DAY)
    try:
        reports = await visit.runtime.report_service.profit(visit.user, grouping, query.get("account") or None)
    except NoAccounts:
        reports = []
    return {"reports": reports, "grouping": grouping, "groupings": list(Grouping), "accounts": accounts}


async def _signals(visit: SignedInRequest) -> Values:
    log, query = visit.runtime.alert_history, visit.request.query
    recent = await log.recent(visit.user)
    chosen = [each for each in recent if query.get("hook", "") in ("", each.hook_name)]
    page = paged(chosen, query, "signals", _SIGNALS_A_PAGE)
    steps = {each.id: await log.job_results(each) for each in page.rows}
    return {"page": page, "steps": steps, "hook_names": sorted({each.hook_name for each in recent})}


async def _signal(visit: SignedInRequest) -> Values:
    number, log = visit.request.query.get("id", ""), visit.runtime.alert_history
    if not re.fullmatch(r"[0-9]{1,18}", number):
        raise web.HTTPNotFound
    try:
        received = await log.get(visit.user, int(number))
    except Refusal:
        raise web.HTTPNotFound from None
    return {"received": received, "steps": await log.job_results(received)}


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


async def show_page(template: str, parts: tuple[str, ...], visit: SignedInRequest) -> web.Response:
    """A part that must wait for its turn is left for the script to fetch."""
    waits: dict[str, TooManyRequests] = {}

    async def load(name: str) -> Values:
        try:
            return await _PARTS[name](visit)
        except TooManyRequests as error:
            waits[name] = error
            return {}

    values = {key: value for part in await asyncio.gather(*map(load, parts)) for key, value in part.items()}
    return visit.page(template, waits=waits, **values)


async def show_part(name: str, visit: SignedInRequest) -> web.Response:
    return visit.page(f"parts/{name}.html", **await _PARTS[name](visit))


async def pause(visit: SignedInRequest) -> web.Response:
    await visit.runtime.order_entry.set_paused(visit.user, True)
    return visit.page("done.html", lines=overview_views.PAUSED.lines, back="/")


async def cancel(visit: SignedInRequest) -> web.Response:
    return _cancelling(
        visit, await visit.runtime.order_commands.cancel(visit.user, "#" + visit.request.match_info["id"])
    )


async def cancel_all(visit: SignedInRequest) -> web.Response:
    return _cancelling(visit, await visit.runtime.order_commands.cancel_many(visit.user, None, None))


def _cancelling(visit: SignedInRequest, listing: OrderList) -> web.Response:
    asked = f"Asked to cancel {phrases.counted(len(listing.orders), 'order')}. The result is told in the chat."
    lines = [asked if listing.orders else "There is no open order to cancel.", *order_views.listing_caveats(listing)]
    return visit.page("done.html", lines=lines, back="/orders")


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
