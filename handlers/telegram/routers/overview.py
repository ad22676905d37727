"""/status, /pause and /resume."""

from aiogram import Router

from botsvc.domain.people import User
from botsvc.services.hooks import Hooks
from botsvc.services.overview import Overview
from botsvc.services.trading import Trading
from handlers.telegram.line import Line
from handlers.telegram.routing import routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import overview as views


def router() -> Router:
    return routes({"status": status, "pause": pause, "resume": resume})


async def status(user: User, line: Line, overview: Overview, hooks: Hooks) -> Screen:
    return views.status(user, await overview.status(user), len(await hooks.of_user(user)), line)


async def pause(user: User, line: Line, trading: Trading) -> Screen:
    await trading.set_paused(user, True)
    return views.PAUSED_MORE_THAN_ASKED if _names_a_part(line) else views.PAUSED


async def resume(user: User, line: Line, trading: Trading) -> Screen:
    if _names_a_part(line):
        return views.NOT_RESUMED
    await trading.set_paused(user, False)
    return views.RESUMED


def _names_a_part(line: Line) -> bool:
    return line.arguments.lower() not in ("", "all")
