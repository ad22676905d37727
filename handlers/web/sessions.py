"""The session's cookie, and the wrapper that lets a handler run only for someone who has one."""

import hmac
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from botsvc.domain.accounts import User
from botsvc.domain.web_auth import ExchangeRequest, GrantPurpose, WebGrant
from botsvc.runtime import Runtime
from handlers.addresses import Addresses
from handlers.web.pages import SITE, Site, read_form


@dataclass(frozen=True)
class SignedInRequest:
    site: Site
    request: web.Request
    user: User
    grants: WebGrant
    session: str = field(repr=False)
    form: Mapping[str, str] = field(repr=False)

    @property
    def runtime(self) -> Runtime:
        return self.site.runtime

    async def check_rate_limit(self, errand: ExchangeRequest) -> None:
        await self.runtime.web_auth.check_rate_limit(self.session, errand)

    def page(self, template: str, status: int = 200, /, **values: Any) -> web.Response:
        own = {"user": self.user, "csrf": _csrf_token(self.session), "theme": self.grants.theme}
        now = self.runtime.context.clock()
        return self.site.page(template, status, **own, now=now, query=dict(self.request.query), **values)


def signed_in(handler: Callable[[SignedInRequest], Awaitable[web.Response]]) -> Handler:
    async def checked(request: web.Request) -> web.Response:
        site, session = request.app[SITE], session_of(request)
        bearer = await site.runtime.web_auth.authenticate(session, GrantPurpose.SESSION)
        form: dict[str, str] = {}
        if request.method == "POST":
            form = await read_form(request)
            if not hmac.compare_digest(form.get("csrf", "").encode(), _csrf_token(session).encode()):
                raise web.HTTPForbidden
        return await handler(SignedInRequest(site, request, bearer.user, bearer.grants, session, form))

    return checked


def session_of(request: web.Request) -> str:
    return request.cookies.get(_cookie_name(request.app[SITE].addresses), "")


def set_session(response: web.Response, addresses: Addresses, session: str, *, framed: bool) -> None:
    """An empty session removes the cookie. It is spelt here because Python's cookies know no Partitioned."""
    seconds = int(GrantPurpose.SESSION.lifetime.total_seconds()) if session else 0
    parts = [f"{_cookie_name(addresses)}={session}", f"Path={addresses.site_path}", f"Max-Age={seconds}", "HttpOnly"]
    # In another site's frame a Lax cookie is never sent. A partitioned one is sent only under that same site.
    parts += ["SameSite=None", "Partitioned"] if framed else ["SameSite=Lax"]
    parts += ["Secure"] if addresses.is_https or framed else []
    response.headers.add("Set-Cookie", "; ".join(parts))


def _cookie_name(addresses: Addresses) -> str:
    return "__Secure-botsvc" if addresses.is_https else "botsvc"


def _csrf_token(session: str) -> str:
    """Made from the session, so that any replica can check it and nothing is stored."""
    return hmac.digest(session.encode(), b"csrf", "sha256").hex()
