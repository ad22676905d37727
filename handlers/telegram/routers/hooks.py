"""/hook, and its buttons."""

from aiogram import Router

from botsvc.domain.errors import Refusal
from botsvc.domain.people import User
from botsvc.services.hooks import Hooks
from botsvc.services.linking import Linking
from handlers.addresses import Addresses
from handlers.telegram.buttons import HookTap
from handlers.telegram.line import Line
from handlers.telegram.routing import routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import hooks as views


def router() -> Router:
    return routes({"hook": hook, "hooks": hook}, {HookTap: manage})


async def hook(user: User, line: Line, hooks: Hooks, linking: Linking, addresses: Addresses) -> Screen:
    words = line.arguments.replace(",", " ").split()
    if not words:
        return views.hook_list(await hooks.of_user(user), line)
    if words[0].lower() != "new":
        raise Refusal("Make a hook with /hook new NAME. A bare /hook lists yours, with buttons to change them.")
    if len(words) == 1:
        await linking.require_accounts(user)
        return views.ASK_NAME
    account_names = words[3:] if len(words) > 3 and words[2].lower() == "on" else words[2:]
    return views.hook_url(*await hooks.create(user, words[1], account_names), addresses)


async def manage(user: User, callback_data: HookTap, hooks: Hooks, addresses: Addresses) -> Screen:
    hook_id = callback_data.hook_id
    if callback_data.action == "show":
        return views.one_hook(await hooks.get(user, hook_id))
    if not callback_data.confirmed:
        return views.confirm(await hooks.get(user, hook_id), callback_data)
    if callback_data.action == "renew":
        return views.hook_url(*await hooks.renew(user, hook_id), addresses, replaces=True)
    return views.deleted(await hooks.delete(user, hook_id))
