"""The form for entering an exchange's API key. The key goes to the vault, and is never written into a page."""

from collections.abc import Mapping

from aiohttp import web

from botsvc.common.redaction import redact
from botsvc.common.text import normalize_input
from botsvc.domain.accounts import User
from botsvc.domain.errors import Refusal
from botsvc.domain.web_auth import GrantPurpose, WebGrant
from botsvc.exchanges.ports import Credentials, Profile
from botsvc.services.base.account_lookup import check_name
from botsvc.services.users.accounts import LinkResult
from handlers.telegram.api_key_filter import split_connect_arguments
from handlers.telegram.screen import Node
from handlers.telegram.views.accounts import callback_url
from handlers.web.middleware import error_page
from handlers.web.pages import SITE, Site, read_form

_MAX_KEY_LENGTH = 512


async def show(request: web.Request) -> web.Response:
    site = request.app[SITE]
    grant = (await site.runtime.web_auth.authenticate(request.match_info["token"], GrantPurpose.KEY_ENTRY)).grants
    return await _form_page(site, grant, grant.account_name)


async def submit(request: web.Request) -> web.Response:
    """Link the account with the submitted key, or show the form again with the reason for the failure.

    Each key that is tried on the exchange uses one of the link's attempts.
    """
    site, token = request.app[SITE], request.match_info["token"]
    web_auth, account_service = site.runtime.web_auth, site.runtime.account_service
    holder, form = await web_auth.authenticate(token, GrantPurpose.KEY_ENTRY), await read_form(request)
    # A mistake that can be found without asking the exchange does not use an attempt.
    name = holder.grants.account_name
    try:
        name = _read_account_name(form) or name
        credentials = Credentials(_read_credential(form, "key"), _read_credential(form, "secret"))
    except Refusal as refusal:
        return await _form_page(site, holder.grants, name, str(refusal))

    exchange, grant = account_service.exchange(holder.grants.exchange), await web_auth.begin_key_attempt(token)
    try:
        linked = await account_service.connect(holder.user, exchange, name, credentials)
    except Exception as error:
        await web_auth.fail_key_attempt(token)
        if not isinstance(error, Refusal):
            raise
        # The message includes the exchange's error text, which might quote the key.
        reason = redact(str(error))
        if not grant.tries_left:
            return error_page(site, "no_tries", 410, reason)
        return await _form_page(site, grant, name, reason)
    await web_auth.finish_key_attempt(token, linked)
    return await _linked_page(site, holder.user, exchange, linked)


async def _form_page(site: Site, grant: WebGrant, name: str, failure: str | None = None) -> web.Response:
    account_service = site.runtime.account_service
    exchange, address = account_service.exchange(grant.exchange), await account_service.outbound_address()
    return site.page(
        "key_form.html",
        422 if failure else 200,
        exchange=exchange,
        address=address,
        grants=grant,
        name=name,
        failure=failure,
    )


async def _linked_page(site: Site, user: User, exchange: Profile, linked: LinkResult) -> web.Response:
    runtime = site.runtime
    # End any /connect dialogue, or the chat would treat the user's next message as a pasted key.
    dialogue = await runtime.conversations.take_dialogue(user.id)
    if dialogue and not dialogue[0].startswith("/connect"):
        await runtime.conversations.start_dialogue(user.id, *dialogue)
    callback: list[Node] = []
    if exchange.sends_callbacks:
        token = await runtime.account_service.new_callback_token(user, linked.account.name)
        callback = callback_url(exchange, token, site.addresses)
    return site.page("key_linked.html", exchange=exchange, linked=linked, callback=callback)


def _read_account_name(form: Mapping[str, str]) -> str:
    name = normalize_input(form.get("name", ""))
    if name:
        check_name(name, "an account")
    if name and name in (normalize_input(form.get("key", "")), normalize_input(form.get("secret", ""))):
        raise Refusal("The name is the same as the key or the secret. Choose a plain one, such as main.")
    return name


def _read_credential(form: Mapping[str, str], what: str) -> str:
    typed = form.get(what, "")
    if len(typed) > _MAX_KEY_LENGTH:
        raise Refusal(f"That is too long for a {what}. Copy it again from the exchange.")
    words = split_connect_arguments(normalize_input(typed))
    if not words:
        raise Refusal(f"The {what} is missing. Enter both the key and the secret.")
    if len(words) > 1 or not (words[0].isascii() and words[0].isprintable()):
        raise Refusal(f"The {what} holds a space, or a character that no key has. Copy it again from the exchange.")
    return words[0]


ROUTES = [web.get("/key/{token}", show), web.post("/key/{token}", submit)]
