"""/connect, /accounts, /use, /disconnect, /callback and /web."""

import re

from aiogram import Router

from botsvc.domain.errors import Refusal
from botsvc.domain.passes import Pass, Purpose
from botsvc.domain.people import User
from botsvc.exchanges.ports import Credentials, Profile
from botsvc.services.linking import Linking
from botsvc.services.names import account_named
from botsvc.services.passes import Passes
from handlers.addresses import Addresses
from handlers.telegram.buttons import DisconnectTap
from handlers.telegram.keys import connect_words
from handlers.telegram.line import Line
from handlers.telegram.routing import by_name, routes
from handlers.telegram.screen import Node, Screen
from handlers.telegram.views import accounts as views
from handlers.telegram.views import web as web_views

# A lone word is kept as the account's name only if it could not be a key.
_PLAINLY_A_NAME = re.compile(r"[A-Za-z]{1,10}[0-9]?")


def router() -> Router:
    return routes(
        by_name(connect, use, disconnect, callback, web) | {"accounts": list_accounts},
        {DisconnectTap: confirm_disconnect},
    )


async def connect(user: User, line: Line, linking: Linking, passes: Passes, addresses: Addresses) -> Screen:
    words = connect_words(line.arguments)
    if not words:
        return views.ask_exchange(linking.exchanges)
    exchange, rest = linking.exchange(words[0]), words[1:]
    taken = {account.name.lower() for account in await linking.accounts(user)}
    names = (f"{exchange.name}{number if number > 1 else ''}" for number in range(1, len(taken) + 2))
    spare_name = next(name for name in names if name not in taken)
    if exchange.is_paper:
        if len(rest) > 1:
            raise Refusal(f"A paper account takes only a name, and no key: /connect {exchange.name} NAME")
        return views.linked(await linking.open_paper(user, exchange, rest[0] if rest else spare_name), exchange, [])
    starts_with_name = bool(rest) and (rest[0].lower() in taken or bool(_PLAINLY_A_NAME.fullmatch(rest[0])))
    if not rest or (len(rest) == 1 and starts_with_name):
        name = rest[0] if rest else None
        form = Pass(Purpose.KEY_ENTRY, exchange.name, name or spare_name)
        token = await passes.issue(user.id, form) if addresses.is_confidential else None
        return views.ask_key(exchange, name, token, addresses)
    if len(rest) == 2 and not starts_with_name:
        rest.insert(0, spare_name)
    if len(rest) != 3:
        raise Refusal(f"Send both the key and the secret, in one message: /connect {exchange.name} NAME KEY SECRET")
    linked = await linking.connect(user, exchange, rest[0], Credentials(rest[1], rest[2]))
    return views.linked(linked, exchange, await _callback_url(user, linked.account.name, exchange, linking, addresses))


async def list_accounts(user: User, line: Line, linking: Linking) -> Screen:
    accounts = await linking.require_accounts(user)
    return views.account_list(user, [(account, linking.exchange(account.exchange)) for account in accounts], line)


async def use(user: User, line: Line, linking: Linking) -> Screen:
    if not line.arguments:
        return views.ask_account("Which account should orders go to?", line, await linking.require_accounts(user))
    account = await linking.use(user, line.arguments)
    return views.default_chosen(account, linking.exchange(account.exchange))


async def disconnect(user: User, line: Line, linking: Linking) -> Screen:
    if not line.arguments:
        return views.ask_account("Which account should I disconnect?", line, await linking.require_accounts(user))
    dependants = await linking.dependants(user, line.arguments)
    return views.confirm_disconnect(dependants, linking.exchange(dependants.account.exchange))


async def confirm_disconnect(user: User, callback_data: DisconnectTap, linking: Linking) -> Screen:
    account = await linking.disconnect(user, callback_data.account_id)
    return views.disconnected(account, linking.exchange(account.exchange))


async def callback(user: User, line: Line, linking: Linking, addresses: Addresses) -> Screen:
    accounts = await linking.require_accounts(user)
    if not line.arguments:
        return views.ask_account("Which account needs a new callback URL?", line, accounts)
    account = account_named(accounts, line.arguments)
    lines = await _callback_url(user, account.name, linking.exchange(account.exchange), linking, addresses)
    return Screen(lines or [f"{account.name} needs no callback URL."])


async def web(user: User, passes: Passes, addresses: Addresses) -> Screen:
    if not addresses.is_confidential:
        return web_views.NO_DASHBOARD
    return web_views.dashboard(await passes.issue(user.id, Pass(Purpose.LOGIN)), addresses)


async def _callback_url(user: User, name: str, exchange: Profile, linking: Linking, addresses: Addresses) -> list[Node]:
    if not exchange.sends_callbacks:
        return []
    if not addresses.is_confidential:
        return views.no_callback_url(exchange)
    return views.callback_url(exchange, await linking.new_callback_token(user, name), addresses)
