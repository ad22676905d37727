"""Logging in, with a single-use link or Telegram's initData, and logging out."""

import re
from datetime import timedelta

from aiogram.utils.web_app import safe_parse_webapp_init_data
from aiohttp import web

from botsvc.domain.web_auth import GrantPurpose, Theme, WebGrant
from botsvc.services.users.web_auth import InvalidToken
from handlers.web.middleware import error_page
from handlers.web.pages import SITE, Site, read_form
from handlers.web.sessions import SignedInRequest, session_of, set_session, signed_in

# Telegram signs initData when the button is tapped. The limit applies in both directions, since our clock may be
# behind.
_INIT_DATA_LIFETIME = timedelta(minutes=5)


async def offer_login(request: web.Request) -> web.Response:
    """Show the login button without using up the link, because link previews and scanners also fetch it."""
    site = request.app[SITE]
    await site.runtime.web_auth.authenticate(request.match_info["token"], GrantPurpose.LOGIN)
    return site.page("login.html")


async def log_in(request: web.Request) -> web.Response:
    """Exchange a login link for a session."""
    session = await request.app[SITE].runtime.web_auth.log_in(request.match_info["token"])
    return await _start_session(request, session, framed=False)


async def open_mini_app(request: web.Request) -> web.Response:
    """Serve the page whose script posts the initData. It is in the URL's fragment, which the server never sees."""
    return request.app[SITE].page("mini_app.html")


async def log_in_by_telegram(request: web.Request) -> web.Response:
    """Exchange a Mini App's signed initData for a session."""
    site, form = request.app[SITE], await read_form(request)
    user_id = _verified_user_id(site, form.get("init_data", ""))
    if user_id is None:
        return error_page(site, "bad_init_data", 401)
    grant = WebGrant(GrantPurpose.SESSION, framed=form.get("framed") == "yes", theme=_theme(form.get("background", "")))
    try:
        session = await site.runtime.web_auth.issue(user_id, grant)
    except InvalidToken:
        return error_page(site, "no_access", 403)
    return await _start_session(request, session, framed=grant.framed)


async def check_cookie(request: web.Request) -> web.Response:
    """Go on to the dashboard after a login, or explain that the browser did not keep the cookie."""
    site = request.app[SITE]
    return site.redirect("/") if session_of(request) else error_page(site, "no_cookie", 401)


async def log_out(ctx: SignedInRequest) -> web.Response:
    await ctx.runtime.web_auth.log_out(ctx.session)
    response = ctx.site.redirect("/")
    set_session(response, ctx.site.addresses, "", framed=ctx.grants.framed)
    return response


async def _start_session(request: web.Request, session: str, *, framed: bool) -> web.Response:
    """End the browser's previous session, set the new cookie, and redirect to the cookie check."""
    site = request.app[SITE]
    await site.runtime.web_auth.log_out(session_of(request))
    response = site.redirect("/entered")
    set_session(response, site.addresses, session, framed=framed)
    return response


def _verified_user_id(site: Site, init_data: str) -> int | None:
    """Return the user's id from initData, or None unless it is recent and signed by Telegram."""
    context = site.runtime.context
    try:
        data = safe_parse_webapp_init_data(context.settings.bot_token(), init_data)
    # The TypeError is for a hash that is not ASCII.
    except (ValueError, TypeError):
        return None
    is_fresh = abs(context.clock() - data.auth_date) <= _INIT_DATA_LIFETIME
    return data.user.id if data.user and is_fresh else None


def _theme(background: str) -> Theme:
    """Choose the theme from Telegram's background colour, since Telegram's theme can differ from the system's."""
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
