"""Key entry. The key goes from the browser to the vault, and is never written into a page."""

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
from handlers.telegram.key_filter import split_connect_arguments
from handlers.telegram.screen import Node
from handlers.telegram.views.accounts import callback_url
from handlers.web.middleware import error_page
from handlers.web.pages import SITE, Site, read_form

_LONGEST_KEY = 512


async def show(request: web.Request) -> web.Response:
    site = request.app[SITE]
    grants = (await site.runtime.web_auth.authenticate(request.match_info["token"], GrantPurpose.KEY_ENTRY)).grants
    return _form(site, grants, grants.account_name)


async def submit(request: web.Request) -> web.Response:
    site, token = request.app[SITE], request.match_info["token"]
    passes, linking = site.runtime.web_auth, site.runtime.account_service
    bearer, form = await passes.authenticate(token, GrantPurpose.KEY_ENTRY), await read_form(request)
    # A slip that needs no exchange to see costs no try.
    name = bearer.grants.account_name
    try:
        name = _name(form) or name
        credentials = Credentials(_one_word(form, "key"), _one_word(form, "secret"))
    except Refusal as slip:
        return _form(site, bearer.grants, name, str(slip))

    exchange, grants = linking.exchange(bearer.grants.exchange), await passes.begin_key_attempt(token)
    try:
        linked = await linking.connect(bearer.user, exchange, name, credentials)
    except Exception as error:
        await passes.fail_key_attempt(token)
        if not isinstance(error, Refusal):
            raise
        # An exchange's own words are part of it, and might quote the key.
        reason = redact(str(error))
        return _form(site, grants, name, reason) if grants.tries_left else error_page(site, "no_tries", 410, reason)
    await passes.finish_key_attempt(token, linked)
    return await _result(site, bearer.user, exchange, linked)


def _form(site: Site, grants: WebGrant, name: str, failure: str | None = None) -> web.Response:
    exchange = site.runtime.account_service.exchange(grants.exchange)
    return site.page(
        "key_form.html", 422 if failure else 200, exchange=exchange, grants=grants, name=name, failure=failure
    )


async def _result(site: Site, user: User, exchange: Profile, linked: LinkResult) -> web.Response:
    runtime = site.runtime
    # The chat still waits for a pasted key, and would take the user's next words for one.
    question = await runtime.conversations.take_dialogue(user.id)
    if question and not question[0].startswith("/connect"):
        await runtime.conversations.start_dialogue(user.id, *question)
    callback: list[Node] = []
    if exchange.sends_callbacks:
        token = await runtime.account_service.new_callback_token(user, linked.account.name)
        callback = callback_url(exchange, token, site.addresses)
    return site.page("key_linked.html", exchange=exchange, linked=linked, callback=callback)


def _name(form: Mapping[str, str]) -> str:
    name = normalize_input(form.get("name", ""))
    if name:
        check_name(name, "an account")
    if name and name in (normalize_input(form.get("key", "")), normalize_input(form.get("secret", ""))):
        raise Refusal("The name is the same as the key or the secret. Choose a plain one, such as main.")
    return name


def _one_word(form: Mapping[str, str], what: str) -> str:
    typed = form.get(what, "")
    if len(typed) > _LONGEST_KEY:
        raise Refusal(f"That is too long for a {what}. Copy it again from the exchange.")
    words = split_connect_arguments(normalize_input(typed))
    if not words:
        raise Refusal(f"The {what} is missing. Enter both the key and the secret.")
    if len(words) > 1 or not (words[0].isascii() and words[0].isprintable()):
        raise Refusal(f"The {what} holds a space, or a character that no key has. Copy it again from the exchange.")
    return words[0]


ROUTES = [web.get("/key/{token}", show), web.post("/key/{token}", submit)]
