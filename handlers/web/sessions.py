"""The session cookie, and the wrapper that restricts a handler to signed-in users."""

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
    """A request with a valid session. `session` is the token, and `form` is empty unless it is a POST."""

    site: Site
    request: web.Request
    user: User
    grants: WebGrant
    session: str = field(repr=False)
    form: Mapping[str, str] = field(repr=False)

    @property
    def runtime(self) -> Runtime:
        return self.site.runtime

    async def check_rate_limit(self, kind: ExchangeRequest) -> None:
        """Count one exchange request against the user's rate limit, or raise TooManyRequests."""
        await self.runtime.web_auth.check_rate_limit(self.session, kind)

    def page(self, template: str, status: int = 200, /, **values: Any) -> web.Response:
        """Render a template, adding the values that every signed-in page needs."""
        own = {"user": self.user, "csrf": _csrf_token(self.session), "theme": self.grants.theme}
        now = self.runtime.context.clock()
        return self.site.page(template, status, **own, now=now, query=dict(self.request.query), **values)


def signed_in(handler: Callable[[SignedInRequest], Awaitable[web.Response]]) -> Handler:
    """Wrap a handler so that it requires a valid session and, for a POST, the CSRF token."""

    async def checked(request: web.Request) -> web.Response:
        site, session = request.app[SITE], session_of(request)
        holder = await site.runtime.web_auth.authenticate(session, GrantPurpose.SESSION)
        form: dict[str, str] = {}
        if request.method == "POST":
            form = await read_form(request)
            if not hmac.compare_digest(form.get("csrf", "").encode(), _csrf_token(session).encode()):
                raise web.HTTPForbidden
        with site.runtime.access_service.serving(holder.user):
            return await handler(SignedInRequest(site, request, holder.user, holder.grants, session, form))

    return checked


def session_of(request: web.Request) -> str:
    """Return the session token from the cookie, unverified, or an empty string."""
    return request.cookies.get(_cookie_name(request.app[SITE].addresses), "")


def set_session(response: web.Response, addresses: Addresses, session: str, *, framed: bool) -> None:
    """Set the session cookie, or remove it if `session` is empty.

    The header is built here because Python's cookie classes do not support Partitioned.
    """
    seconds = int(GrantPurpose.SESSION.lifetime.total_seconds()) if session else 0
    parts = [f"{_cookie_name(addresses)}={session}", f"Path={addresses.site_path}", f"Max-Age={seconds}", "HttpOnly"]
    # In another site's frame a Lax cookie is never sent. A partitioned one is sent only under that same site.
    parts += ["SameSite=None", "Partitioned"] if framed else ["SameSite=Lax"]
    parts += ["Secure"] if addresses.is_https or framed else []
    response.headers.add("Set-Cookie", "; ".join(parts))


def _cookie_name(addresses: Addresses) -> str:
    return "__Secure-botsvc" if addresses.is_https else "botsvc"


def _csrf_token(session: str) -> str:
    """Derive the CSRF token from the session, so that any replica can check it and nothing is stored."""
    return hmac.digest(session.encode(), b"csrf", "sha256").hex()
