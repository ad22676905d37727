"""/start, /help, and whatever no other router takes."""

from aiogram import Router

from botsvc.domain.people import User
from botsvc.services.linking import Linking
from handlers.telegram.line import Line
from handlers.telegram.routing import routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import welcome as views


def router() -> Router:
    return routes({"start": start, "help": show_help}, otherwise=not_understood)


async def start(user: User, linking: Linking) -> Screen:
    return views.welcome_back(user) if await linking.accounts(user) else views.first_steps(user, linking.exchanges)


async def show_help(user: User) -> Screen:
    return views.help_page(user)


async def not_understood(line: Line | None) -> Screen:
    return views.not_understood(line)
