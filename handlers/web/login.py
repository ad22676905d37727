"""The two ways into a session, a single-use link and Telegram's initData, and the way out."""

import re
from datetime import timedelta

from aiogram.utils.web_app import safe_parse_webapp_init_data
from aiohttp import web

from botsvc.domain.web_auth import GrantPurpose, Theme, WebGrant
from botsvc.services.users.web_auth import InvalidToken
from handlers.web.middleware import error_page
from handlers.web.pages import SITE, Site, read_form
from handlers.web.sessions import SignedInRequest, session_of, set_session, signed_in

# Telegram signs it as the button is tapped. It counts either way, since our clock may be behind.
_INIT_DATA_LIFE = timedelta(minutes=5)


async def offer_login(request: web.Request) -> web.Response:
    """Link previews and scanners fetch this, so it takes a button to use the link."""
    site = request.app[SITE]
    await site.runtime.web_auth.authenticate(request.match_info["token"], GrantPurpose.LOGIN)
    return site.page("login.html")


async def log_in(request: web.Request) -> web.Response:
    session = await request.app[SITE].runtime.web_auth.log_in(request.match_info["token"])
    return await _enter(request, session, framed=False)


async def open_mini_app(request: web.Request) -> web.Response:
    """The initData is in the address's fragment, which only the page's script can see."""
    return request.app[SITE].page("mini_app.html")


async def log_in_by_telegram(request: web.Request) -> web.Response:
    site, form = request.app[SITE], await read_form(request)
    user_id = _vouched_for(site, form.get("init_data", ""))
    if user_id is None:
        return error_page(site, "bad_init_data", 401)
    grants = WebGrant(
        GrantPurpose.SESSION, framed=form.get("framed") == "yes", theme=_theme(form.get("background", ""))
    )
    try:
        session = await site.runtime.web_auth.issue(user_id, grants)
    except InvalidToken:
        return error_page(site, "no_access", 403)
    return await _enter(request, session, framed=grants.framed)


async def check_cookie(request: web.Request) -> web.Response:
    site = request.app[SITE]
    return site.redirect("/") if session_of(request) else error_page(site, "no_cookie", 401)


async def log_out(visit: SignedInRequest) -> web.Response:
    await visit.runtime.web_auth.log_out(visit.session)
    response = visit.site.redirect("/")
    set_session(response, visit.site.addresses, "", framed=visit.grants.framed)
    return response


async def _enter(request: web.Request, session: str, *, framed: bool) -> web.Response:
    site = request.app[SITE]
    await site.runtime.web_auth.log_out(session_of(request))
    response = site.redirect("/entered")
    set_session(response, site.addresses, session, framed=framed)
    return response


def _vouched_for(site: Site, init_data: str) -> int | None:
    context = site.runtime.context
    try:
        signed = safe_parse_webapp_init_data(context.settings.bot_token(), init_data)
    # The TypeError is for a hash that is not ASCII.
    except (ValueError, TypeError):
        return None
    is_fresh = abs(context.clock() - signed.auth_date) <= _INIT_DATA_LIFE
    return signed.user.id if signed.user and is_fresh else None


def _theme(background: str) -> Theme:
    """Telegram's theme need not be the system's."""
    if not re.fullmatch(r"#[0-9a-fA-F]{6}", background):
        return Theme.SYSTEM
    return Theme.DARK if sum(bytes.fromhex(background[1:])) < 3 * 128 else Theme.LIGHT


ROUTES = [
    web.get("/login/{token}", offer_login),
    web.post("/login/{token}", log_in),
    web.get("/telegram", open_mini_app),
    web.post("/telegram", log_in_by_telegram),
    web.get("/entered", check_cookie),
    web.post("/logout", signed_in(log_out)),
]
