"""The site's middleware: refuses unsafe requests, adds security headers, and turns each error into a page."""

from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from botsvc.common.tasks import log_failure
from botsvc.domain.errors import Refusal
from botsvc.domain.web_auth import GrantPurpose
from botsvc.errors import DatabaseUnavailable
from botsvc.services.users.web_auth import InvalidToken, KeyCheckInProgress, TooManyRequests
from handlers.web.pages import SITE, Site

_CONTENT_SECURITY_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "form-action 'self'; base-uri 'none'; require-trusted-types-for 'script'; frame-ancestors "
)
_TELEGRAM_WEB = "https://web.telegram.org"
_NEVER_FRAMED = ("/app/key/", "/app/login/")
_HEADERS = {
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Robots-Tag": "noindex",
}
_INVALID_TOKEN_PAGES = {
    GrantPurpose.KEY_ENTRY: ("key_link_gone", 410),
    GrantPurpose.LOGIN: ("login_link_gone", 410),
    GrantPurpose.SESSION: ("signed_out", 401),
}
_PAGES_BY_STATUS = {403: "forged", 404: "not_found", 405: "not_found", 413: "too_large"}


@web.middleware
async def security_middleware(request: web.Request, handler: Handler) -> web.StreamResponse:
    response = await _handle(request.app[SITE], request, handler)
    ancestors = "'none'" if request.path.startswith(_NEVER_FRAMED) else _TELEGRAM_WEB
    response.headers.update(_HEADERS | {"Content-Security-Policy": _CONTENT_SECURITY_POLICY + ancestors})
    response.headers.setdefault("Cache-Control", "no-store")
    return response


def error_page(site: Site, name: str, status: int, reason: str = "") -> web.Response:
    """Render an error page. `name` selects its text in trouble.html."""
    return site.page("trouble.html", status, trouble=name, reason=reason)


async def _handle(site: Site, request: web.Request, handler: Handler) -> web.StreamResponse:
    if not site.addresses.is_confidential and not request.path.startswith("/app/static/"):
        return error_page(site, "not_confidential", 403)
    try:
        if request.method == "POST" and not _is_same_origin(site, request):
            raise web.HTTPForbidden
        return await handler(request)
    except InvalidToken as error:
        return error_page(site, *_INVALID_TOKEN_PAGES[error.purpose])
    except KeyCheckInProgress as error:
        return error_page(site, "being_tried", 409, str(error))
    except TooManyRequests as error:
        response = error_page(site, "refused", 429, str(error))
        response.headers["Retry-After"] = str(error.seconds)
        return response
    except Refusal as error:
        return error_page(site, "refused", 422, str(error))
    except web.HTTPException as error:
        return error_page(site, _PAGES_BY_STATUS.get(error.status, "unreadable"), error.status)
    except Exception as error:
        # Do not log the path, which may hold a token.
        log_failure("page failed", error)
        return (
            error_page(site, "no_database", 503)
            if isinstance(error, DatabaseUnavailable)
            else error_page(site, "our_fault", 500)
        )


def _is_same_origin(site: Site, request: web.Request) -> bool:
    """Return whether the browser's headers show no sign of a cross-origin request.

    This also protects the forms that come before a session, and so have no CSRF token.
    """
    if fetched_from := request.headers.get("Sec-Fetch-Site"):
        return fetched_from in ("same-origin", "none")
    # Under our no-referrer policy, an older browser sends the origin "null" for our own forms.
    origin = request.headers.get("Origin", "null")
    own = urlsplit(site.addresses.base)
    return origin.lower() in ("null", f"{own.scheme}://{own.netloc}".lower())
