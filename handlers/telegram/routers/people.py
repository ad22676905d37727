"""/invite, /users and /forgetme."""

from aiogram import Bot, Router
from aiogram.utils.deep_linking import create_start_link

from botsvc.domain.people import User
from botsvc.services.access import Access
from botsvc.services.housekeeping import Housekeeping
from handlers.telegram.buttons import FarewellTap, RevokeTap
from handlers.telegram.line import Line
from handlers.telegram.routing import by_name, routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import people as views


def router() -> Router:
    return routes(by_name(invite, users, forgetme), {RevokeTap: revoke, FarewellTap: forget})


async def invite(user: User, access: Access, bot: Bot) -> Screen:
    return views.invitation(await create_start_link(bot, await access.invite(user)))


async def users(user: User, line: Line, access: Access) -> Screen:
    return views.members(user, await access.members(user), line)


async def revoke(user: User, callback_data: RevokeTap, access: Access) -> Screen:
    if callback_data.confirmed:
        return views.revoked(await access.revoke(user, callback_data.user_id))
    return views.confirm_revoke(await access.revocable(user, callback_data.user_id))


async def forgetme(user: User, housekeeping: Housekeeping) -> Screen:
    return views.confirm_farewell(*await housekeeping.preview_farewell(user))


async def forget(user: User, callback_data: FarewellTap, housekeeping: Housekeeping) -> Screen:
    await housekeeping.forget(user, callback_data.ticket_id)
    return views.FORGOTTEN
