"""Handles /connect, /accounts, /use, /disconnect, /callback and /web."""

import re

from aiogram import Router

from botsvc.domain.accounts import User
from botsvc.domain.errors import Refusal
from botsvc.domain.web_auth import GrantPurpose, WebGrant
from botsvc.exchanges.ports import Credentials, Profile
from botsvc.services.base.account_lookup import account_named
from botsvc.services.users.accounts import AccountService
from botsvc.services.users.web_auth import WebAuth
from handlers.addresses import Addresses
from handlers.telegram.api_key_filter import split_connect_arguments
from handlers.telegram.buttons import DisconnectTap
from handlers.telegram.command_line import CommandLine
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


async def connect(
    user: User, line: CommandLine, account_service: AccountService, web_auth: WebAuth, addresses: Addresses
) -> Screen:
    """Link an account from `/connect EXCHANGE [NAME] [KEY SECRET]`, or ask for what is missing.

    Without a name, the account is named after its exchange, with a number if that name is taken.
    """
    words = split_connect_arguments(line.arguments)
    if not words:
        return views.ask_exchange(account_service.exchanges)
    exchange, rest = account_service.exchange(words[0]), words[1:]
    taken = {account.name.lower() for account in await account_service.accounts(user)}
    candidates = (f"{exchange.name}{number if number > 1 else ''}" for number in range(1, len(taken) + 2))
    default_name = next(name for name in candidates if name not in taken)
    if exchange.is_paper:
        if len(rest) > 1:
            raise Refusal(f"A paper account takes only a name, and no key: /connect {exchange.name} NAME")
        return views.linked(
            await account_service.open_paper(user, exchange, rest[0] if rest else default_name), exchange, []
        )
    starts_with_name = bool(rest) and (rest[0].lower() in taken or bool(_PLAINLY_A_NAME.fullmatch(rest[0])))
    if not rest or (len(rest) == 1 and starts_with_name):
        name = rest[0] if rest else None
        grant = WebGrant(GrantPurpose.KEY_ENTRY, exchange.name, name or default_name)
        token = await web_auth.issue(user.id, grant) if addresses.is_confidential else None
        return views.ask_key(exchange, name, token, addresses, await account_service.outbound_address())
    if len(rest) == 2 and not starts_with_name:
        rest.insert(0, default_name)
    if len(rest) != 3:
        raise Refusal(f"Send both the key and the secret, in one message: /connect {exchange.name} NAME KEY SECRET")
    result = await account_service.connect(user, exchange, rest[0], Credentials(rest[1], rest[2]))
    callback_lines = await _issue_callback_url(user, result.account.name, exchange, account_service, addresses)
    return views.linked(result, exchange, callback_lines, await account_service.outbound_address())


async def list_accounts(user: User, line: CommandLine, account_service: AccountService) -> Screen:
    accounts = await account_service.require_accounts(user)
    return views.account_list(
        user, [(account, account_service.exchange(account.exchange)) for account in accounts], line
    )


async def use(user: User, line: CommandLine, account_service: AccountService) -> Screen:
    """Set the user's default account, or ask which."""
    if not line.arguments:
        return views.ask_account(
            "Which account should orders go to?", line, await account_service.require_accounts(user)
        )
    account = await account_service.set_default(user, line.arguments)
    return views.default_chosen(account, account_service.exchange(account.exchange))


async def disconnect(user: User, line: CommandLine, account_service: AccountService) -> Screen:
    """Show what depends on an account, and ask for confirmation before disconnecting it."""
    if not line.arguments:
        return views.ask_account(
            "Which account should I disconnect?", line, await account_service.require_accounts(user)
        )
    dependants = await account_service.dependants(user, line.arguments)
    return views.confirm_disconnect(dependants, account_service.exchange(dependants.account.exchange))


async def confirm_disconnect(user: User, callback_data: DisconnectTap, account_service: AccountService) -> Screen:
    account = await account_service.disconnect(user, callback_data.account_id)
    return views.disconnected(account, account_service.exchange(account.exchange))


async def callback(user: User, line: CommandLine, account_service: AccountService, addresses: Addresses) -> Screen:
    """Issue a new URL for an exchange's callbacks to an account, which invalidates the old one."""
    accounts = await account_service.require_accounts(user)
    if not line.arguments:
        return views.ask_account("Which account needs a new callback URL?", line, accounts)
    account = account_named(accounts, line.arguments)
    lines = await _issue_callback_url(
        user, account.name, account_service.exchange(account.exchange), account_service, addresses
    )
    return Screen(lines or [f"{account.name} needs no callback URL."])


async def web(user: User, web_auth: WebAuth, addresses: Addresses) -> Screen:
    """Issue a one-time login link to the dashboard, unless the connection to it could be read by others."""
    if not addresses.is_confidential:
        return web_views.NO_DASHBOARD
    return web_views.dashboard(await web_auth.issue(user.id, WebGrant(GrantPurpose.LOGIN)), addresses)


async def _issue_callback_url(
    user: User, name: str, exchange: Profile, account_service: AccountService, addresses: Addresses
) -> list[Node]:
    """Issue a new callback URL, and return the lines that show it or say why there is none.

    Return no lines if the exchange sends no callbacks.
    """
    if not exchange.sends_callbacks:
        return []
    if not addresses.is_confidential:
        return views.no_callback_url(exchange)
    return views.callback_url(exchange, await account_service.new_callback_token(user, name), addresses)
