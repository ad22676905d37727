"""Handles /invite, /users and /forgetme."""

from aiogram import Bot, Router
from aiogram.utils.deep_linking import create_start_link

from botsvc.domain.accounts import User
from botsvc.services.maintenance.retention import Retention
from botsvc.services.users.access import AccessService
from handlers.telegram.buttons import ConfirmUserTap, DeleteUserTap, EraseUserTap, RevokeTap
from handlers.telegram.command_line import CommandLine
from handlers.telegram.routing import by_name, routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import users as views


def router() -> Router:
    return routes(
        by_name(invite, users, forgetme),
        {RevokeTap: revoke, ConfirmUserTap: confirm_user, EraseUserTap: erase_user, DeleteUserTap: confirm_forgetme},
    )


async def invite(user: User, access_service: AccessService, bot: Bot) -> Screen:
    return views.invitation(await create_start_link(bot, await access_service.invite(user)))


async def users(user: User, line: CommandLine, access_service: AccessService) -> Screen:
    return views.members(user, await access_service.list_users(user), line)


async def revoke(user: User, callback_data: RevokeTap, access_service: AccessService) -> Screen:
    """Ask for confirmation or, once confirmed, revoke a user's access."""
    if callback_data.confirmed:
        return views.revoked(await access_service.revoke(user, callback_data.user_id))
    return views.confirm_revoke(await access_service.preview_revoke(user, callback_data.user_id))


async def confirm_user(user: User, callback_data: ConfirmUserTap, access_service: AccessService) -> Screen:
    return views.confirmed(await access_service.confirm(user, callback_data.user_id))


async def erase_user(
    user: User, callback_data: EraseUserTap, access_service: AccessService, retention: Retention
) -> Screen:
    """Ask for confirmation or, once confirmed, erase a user whom a restore brought back."""
    if callback_data.confirmed:
        await retention.delete_unconfirmed_user(user, callback_data.user_id)
        return views.USER_ERASED_AGAIN
    return views.confirm_erase(await access_service.preview_revoke(user, callback_data.user_id))


async def forgetme(user: User, retention: Retention) -> Screen:
    """Show what erasing the user's data would affect, and ask for confirmation."""
    return views.confirm_deletion(*await retention.preview_deletion(user))


async def confirm_forgetme(user: User, callback_data: DeleteUserTap, retention: Retention) -> Screen:
    await retention.delete_user(user, callback_data.ticket_id)
    return views.USER_DELETED
