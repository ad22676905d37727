"""Handles /hook and its buttons, and /signals."""

import re
from dataclasses import replace
from difflib import get_close_matches
from functools import partial

from aiogram import Router

from botsvc.common.clock import Clock
from botsvc.domain.accounts import User
from botsvc.domain.errors import AmbiguousInput, listed
from botsvc.parsing.chat.hooks import HOOK_SETTINGS, read_multiplier, with_setting
from botsvc.services.base.account_lookup import account_named
from botsvc.services.users.accounts import AccountService
from botsvc.services.webhooks.history import AlertHistory
from botsvc.services.webhooks.settings import HookInfo, HookService
from handlers.addresses import Addresses
from handlers.placeholders import filled_in, samples_for
from handlers.telegram.buttons import ConfirmHookTap, HookTap, paged
from handlers.telegram.command_line import CommandLine
from handlers.telegram.routing import routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import hooks as views
from handlers.telegram.views import signal_previews
from handlers.telegram.views import signals as signal_views

_ACTIONS = ("pause", "resume", "test", "settings", "accounts", "url", "confirm", "delete")


def router() -> Router:
    return routes(
        {"hook": hook, "hooks": hook, "signals": signals}, {HookTap: renew_or_delete, ConfirmHookTap: confirm_hook}
    )


async def hook(
    user: User,
    line: CommandLine,
    hook_service: HookService,
    account_service: AccountService,
    addresses: Addresses,
    clock: Clock,
) -> Screen:
    """List hooks, create one with `new`, or run `/hook NAME [ACTION | SETTING] [VALUE]`."""
    user_hooks = await hook_service.of_user(user)
    name, word, value = [*line.arguments.split(maxsplit=2), "", "", ""][:3]
    if name.lower() not in (each.hook.name.lower() for each in user_hooks):
        if name.lower() in ("", "list"):
            return views.hook_list(user_hooks, line)
        # Also accept the action before the name, as in /hook pause trend.
        if word and name.lower() in (*_ACTIONS, *HOOK_SETTINGS):
            name, word = word, name
    if name.lower() == "new":
        return await _create_hook(
            user, line.arguments.replace(",", " ").split()[1:], hook_service, account_service, addresses
        )
    info, word = await hook_service.named(user, name), word.lower()
    if word in HOOK_SETTINGS:
        if not value:
            return views.ask_setting(info, word)
        return views.settings(await hook_service.change(user, info.hook.id, partial(with_setting, word, value)))
    if word in ("pause", "resume"):
        return views.one_hook(await hook_service.change(user, info.hook.id, partial(replace, paused=word == "pause")))
    if word in ("account", "accounts"):
        return await _edit_accounts(user, info, value.split(), hook_service, account_service)
    if word == "test":
        return (
            signal_previews.dry_run(
                await hook_service.dry_run(info, filled_in(value, samples_for(value, {}), clock()).encode())
            )
            if value
            else views.ask_test(info)
        )
    if word in ("url", "delete"):
        return views.confirm(info, HookTap(hook_id=info.hook.id, action="renew" if word == "url" else "delete"))
    if word == "confirm":
        return views.one_hook(info)
    if word not in ("", "settings"):
        suggestions = get_close_matches(word, [*_ACTIONS, *HOOK_SETTINGS], n=1)
        raise AmbiguousInput(
            f"After the hook's name comes {listed([*_ACTIONS, 'a setting and its value'])}.", word, suggestions
        )
    return views.settings(info) if word else views.one_hook(info)


async def renew_or_delete(
    user: User, callback_data: HookTap, hook_service: HookService, addresses: Addresses
) -> Screen:
    """Ask for confirmation or, once confirmed, give the hook a new URL or delete it."""
    hook_id = callback_data.hook_id
    if not callback_data.confirmed:
        return views.confirm(await hook_service.get(user, hook_id), callback_data)
    if callback_data.action == "renew":
        return views.hook_url(*await hook_service.rotate_token(user, hook_id), addresses, replaces=True)
    return views.deleted(await hook_service.delete(user, hook_id))


async def confirm_hook(user: User, callback_data: ConfirmHookTap, hook_service: HookService) -> Screen:
    info = await hook_service.confirm(user, callback_data.hook_id)
    return views.url_kept(info, await hook_service.of_user(user), is_user_paused=user.paused)


async def signals(user: User, line: CommandLine, alert_history: AlertHistory, hook_service: HookService) -> Screen:
    """Show one received alert by its number, or list the recent ones, optionally of one hook."""
    if number := re.fullmatch(r"[s#]?([0-9]{1,18})", line.arguments, re.IGNORECASE):
        received = await alert_history.get(user, int(number[1]))
        return signal_views.signal_details(received, await alert_history.job_results(received))
    recent = [
        each for each in await alert_history.recent(user) if line.arguments.lower() in ("", each.hook_name.lower())
    ]
    if line.arguments and not recent:
        return signal_views.none_for_hook((await hook_service.named(user, line.arguments)).hook.name)
    shown, page_buttons = paged(recent, line, signal_views.PAGE)
    return signal_views.recent([(each, await alert_history.job_results(each)) for each in shown], page_buttons)


async def _create_hook(
    user: User, words: list[str], hook_service: HookService, account_service: AccountService, addresses: Addresses
) -> Screen:
    """Create a hook from the words `NAME [on] [ACCOUNT...]`, or ask for its name."""
    if not words:
        await account_service.require_accounts(user)
        return views.ASK_NAME
    account_names = words[2:] if len(words) > 2 and words[1].lower() == "on" else words[1:]
    return views.hook_url(*await hook_service.create(user, words[0], account_names), addresses)


async def _edit_accounts(
    user: User, info: HookInfo, words: list[str], hook_service: HookService, account_service: AccountService
) -> Screen:
    """Show a hook's accounts, after applying the words `ACCOUNT MULTIPLIER` or `ACCOUNT off` if given."""
    linked = await account_service.require_accounts(user)
    if len(words) == 1:
        return views.ask_multiplier(info, account_named(linked, words[0]).name)
    if words:
        multiplier = None if words[1].lower() == "off" else read_multiplier(" ".join(words[1:]))
        info = await hook_service.set_account(user, info.hook.id, words[0], multiplier)
    return views.hook_accounts(info, linked)
