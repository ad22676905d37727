"""/start, /help, and whatever no other router takes."""

from aiogram import Router

from botsvc.domain.people import User
from botsvc.services.linking import Linking
from handlers.telegram.line import Line
from handlers.telegram.routing import routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import welcome as views
from handlers.telegram.views.usage import USAGE, usage


def router() -> Router:
    return routes({"start": start, "help": show_help}, otherwise=not_understood)


async def start(user: User, linking: Linking) -> Screen:
    return views.welcome_back(user) if await linking.accounts(user) else views.first_steps(user, linking.exchanges)


async def show_help(user: User, line: Line) -> Screen:
    if not line.words:
        return views.help_page(user)
    command = line.words[0].lstrip("/").lower()
    return usage(command) if command in USAGE else views.no_such_command(command)


async def not_understood(line: Line | None) -> Screen:
    return views.not_understood(line)
