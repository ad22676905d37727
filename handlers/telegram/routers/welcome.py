"""Handles /start, /help, and whatever no other router handles."""

from aiogram import Router

from botsvc.domain.accounts import User
from botsvc.services.users.accounts import AccountService
from handlers.telegram.command_line import CommandLine
from handlers.telegram.routing import routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import welcome as views
from handlers.telegram.views.usage import USAGE, usage


def router() -> Router:
    return routes({"start": start, "help": show_help}, otherwise=not_understood)


async def start(user: User, account_service: AccountService) -> Screen:
    return (
        views.welcome_back(user)
        if await account_service.accounts(user)
        else views.first_steps(user, account_service.exchanges)
    )


async def show_help(user: User, line: CommandLine) -> Screen:
    if not line.words:
        return views.help_page(user)
    command = line.words[0].lstrip("/").lower()
    return usage(command) if command in USAGE else views.no_such_command(command)


async def not_understood(line: CommandLine | None) -> Screen:
    return views.not_understood(line)
