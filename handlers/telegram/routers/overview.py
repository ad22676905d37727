"""/balance, /price, /status, /pause and /resume."""

from aiogram import Router

from botsvc.domain.markets import MarketKind
from botsvc.domain.people import User
from botsvc.services.hooks import Hooks
from botsvc.services.overview import Overview
from botsvc.services.trading import Trading
from botsvc.signals.market_names import read_market
from handlers.telegram.line import Line
from handlers.telegram.routing import routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import overview as views
from handlers.telegram.views import previews


def router() -> Router:
    return routes({"balance": balance, "price": price, "status": status, "pause": pause, "resume": resume})


async def balance(user: User, line: Line, overview: Overview) -> Screen:
    bare_name, name = line.split_account()
    return views.balances(await overview.balances(user, name or bare_name or None), line)


async def price(user: User, line: Line, overview: Overview) -> Screen:
    typed, _ = line.split_account()
    if not typed:
        return previews.ask_market("price", await overview.suggest_markets(user, MarketKind.SPOT, None))
    return views.prices(await overview.prices(user, read_market(typed)))


async def status(user: User, line: Line, overview: Overview, hooks: Hooks) -> Screen:
    return views.status(user, await overview.status(user), len(await hooks.of_user(user)), line)


async def pause(user: User, trading: Trading) -> Screen:
    await trading.set_paused(user, True)
    return views.PAUSED


async def resume(user: User, trading: Trading) -> Screen:
    await trading.set_paused(user, False)
    return views.RESUMED
