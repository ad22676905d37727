"""/invite and /users."""

from aiogram import Bot, Router
from aiogram.utils.deep_linking import create_start_link

from botsvc.domain.people import User
from botsvc.services.access import Access
from handlers.telegram.buttons import RevokeTap
from handlers.telegram.line import Line
from handlers.telegram.routing import routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import people as views


def router() -> Router:
    return routes({"invite": invite, "users": users}, {RevokeTap: revoke})


async def invite(user: User, access: Access, bot: Bot) -> Screen:
    return views.invitation(await create_start_link(bot, await access.invite(user)))


async def users(user: User, line: Line, access: Access) -> Screen:
    return views.members(user, await access.members(user), line)


async def revoke(user: User, callback_data: RevokeTap, access: Access) -> Screen:
    if callback_data.confirmed:
        return views.revoked(await access.revoke(user, callback_data.user_id))
    return views.confirm_revoke(await access.revocable(user, callback_data.user_id))
