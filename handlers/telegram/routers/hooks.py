"""/hook and its buttons, and /signals."""

import re
from dataclasses import replace
from difflib import get_close_matches
from functools import partial

from aiogram import Router

from botsvc.clock import Clock
from botsvc.domain.errors import Unclear, listed
from botsvc.domain.people import User
from botsvc.services.hooks import HookInfo, Hooks
from botsvc.services.linking import Linking
from botsvc.services.names import account_named
from botsvc.services.signal_log import SignalLog
from botsvc.signals.hook_line import HOOK_SETTINGS, read_multiplier, with_setting
from handlers.addresses import Addresses
from handlers.placeholders import filled_in, samples_for
from handlers.telegram.buttons import HookTap, paged
from handlers.telegram.line import Line
from handlers.telegram.routing import routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import hooks as views
from handlers.telegram.views import outlines
from handlers.telegram.views import signals as signal_views

_ACTIONS = ("pause", "resume", "test", "settings", "accounts", "url", "delete")


def router() -> Router:
    return routes({"hook": hook, "hooks": hook, "signals": signals}, {HookTap: manage})


async def hook(user: User, line: Line, hooks: Hooks, linking: Linking, addresses: Addresses, clock: Clock) -> Screen:
    theirs = await hooks.of_user(user)
    name, word, value = [*line.arguments.split(maxsplit=2), "", "", ""][:3]
    if name.lower() not in (each.hook.name.lower() for each in theirs):
        if name.lower() in ("", "list"):
            return views.hook_list(theirs, line)
        # As in /hook pause trend.
        if word and name.lower() in (*_ACTIONS, *HOOK_SETTINGS):
            name, word = word, name
    if name.lower() == "new":
        return await _create(user, line.arguments.replace(",", " ").split()[1:], hooks, linking, addresses)
    info, word = await hooks.named(user, name), word.lower()
    if word in HOOK_SETTINGS:
        if not value:
            return views.ask_setting(info, word)
        return views.settings(await hooks.change(user, info.hook.id, partial(with_setting, word, value)))
    if word in ("pause", "resume"):
        return views.one_hook(await hooks.change(user, info.hook.id, partial(replace, paused=word == "pause")))
    if word in ("account", "accounts"):
        return await _accounts(user, info, value.split(), hooks, linking)
    if word == "test":
        return (
            outlines.rehearsal(await hooks.rehearse(info, filled_in(value, samples_for(value, {}), clock()).encode()))
            if value
            else views.ask_test(info)
        )
    if word in ("url", "delete"):
        return views.confirm(info, HookTap(hook_id=info.hook.id, action="renew" if word == "url" else "delete"))
    if word not in ("", "settings"):
        near = get_close_matches(word, [*_ACTIONS, *HOOK_SETTINGS], n=1)
        raise Unclear(f"After the hook's name comes {listed([*_ACTIONS, 'a setting and its value'])}.", word, near)
    return views.settings(info) if word else views.one_hook(info)


async def manage(user: User, callback_data: HookTap, hooks: Hooks, addresses: Addresses) -> Screen:
    hook_id = callback_data.hook_id
    if not callback_data.confirmed:
        return views.confirm(await hooks.get(user, hook_id), callback_data)
    if callback_data.action == "renew":
        return views.hook_url(*await hooks.renew(user, hook_id), addresses, replaces=True)
    return views.deleted(await hooks.delete(user, hook_id))


async def signals(user: User, line: Line, signal_log: SignalLog, hooks: Hooks) -> Screen:
    if number := re.fullmatch(r"[s#]?([0-9]{1,18})", line.arguments, re.IGNORECASE):
        received = await signal_log.one(user, int(number[1]))
        return signal_views.one(received, await signal_log.steps(received))
    recent = [each for each in await signal_log.recent(user) if line.arguments.lower() in ("", each.hook_name.lower())]
    if line.arguments and not recent:
        return signal_views.none_of((await hooks.named(user, line.arguments)).hook.name)
    shown, turns = paged(recent, line, signal_views.PAGE)
    return signal_views.recent([(each, await signal_log.steps(each)) for each in shown], turns)


async def _create(user: User, words: list[str], hooks: Hooks, linking: Linking, addresses: Addresses) -> Screen:
    if not words:
        await linking.require_accounts(user)
        return views.ASK_NAME
    account_names = words[2:] if len(words) > 2 and words[1].lower() == "on" else words[1:]
    return views.hook_url(*await hooks.create(user, words[0], account_names), addresses)


async def _accounts(user: User, info: HookInfo, words: list[str], hooks: Hooks, linking: Linking) -> Screen:
    linked = await linking.require_accounts(user)
    if len(words) == 1:
        return views.ask_multiplier(info, account_named(linked, words[0]).name)
    if words:
        multiplier = None if words[1].lower() == "off" else read_multiplier(" ".join(words[1:]))
        info = await hooks.feed(user, info.hook.id, words[0], multiplier)
    return views.fed_accounts(info, linked)
