"""Handles /status, /pause and /resume."""

from aiogram import Router

from botsvc.domain.accounts import User
from botsvc.services.commands.order_entry import OrderEntry
from botsvc.services.maintenance.health import ServiceHealth
from botsvc.services.portfolio.overview import Overview
from botsvc.services.webhooks.settings import HookService
from handlers.telegram.command_line import CommandLine
from handlers.telegram.routing import routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import status as views
from handlers.telegram.views.maintenance import with_waiting_hooks


def router() -> Router:
    return routes({"status": status, "pause": pause, "resume": resume})


async def status(
    user: User, line: CommandLine, overview: Overview, hook_service: HookService, health: ServiceHealth
) -> Screen:
    accounts, hooks = await overview.status(user), await hook_service.of_user(user)
    return with_waiting_hooks(views.status(user, accounts, len(hooks), line, await health.status(user)), hooks)


async def pause(user: User, line: CommandLine, order_entry: OrderEntry) -> Screen:
    """Pause all of the user's entries, even if the arguments name only one hook or account."""
    await order_entry.set_paused(user, True)
    return views.PAUSED_MORE_THAN_ASKED if _names_a_subset(line) else views.PAUSED


async def resume(user: User, line: CommandLine, order_entry: OrderEntry, hook_service: HookService) -> Screen:
    """Resume all of the user's entries. If the arguments ask for less than all, change nothing."""
    if _names_a_subset(line):
        return views.NOT_RESUMED
    await order_entry.set_paused(user, False)
    return with_waiting_hooks(views.RESUMED, await hook_service.of_user(user))


def _names_a_subset(line: CommandLine) -> bool:
    return line.arguments.lower() not in ("", "all")
