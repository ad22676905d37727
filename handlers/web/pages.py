"""Renders templates and reads forms, for every page handler."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any
from urllib.parse import parse_qsl

from aiohttp import web
from jinja2 import Environment, PackageLoader, StrictUndefined

from botsvc.domain.web_auth import Theme
from botsvc.parsing.alerts.alert import MAX_BYTES
from botsvc.runtime import Runtime
from handlers.addresses import Addresses
from handlers.web import template_helpers
from handlers.webhooks.body import read_body

# Enough for the longest alert with every byte percent-encoded, plus the other fields.
_MAX_FORM_BYTES = 4 * MAX_BYTES

_TEMPLATES = Environment(
    loader=PackageLoader("handlers.web"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_TEMPLATES.filters.update(template_helpers.FILTERS)
_TEMPLATES.globals.update(template_helpers.GLOBALS)


@dataclass(frozen=True)
class Site:
    """What the page handlers share: the services, the URLs and the templates."""

    runtime: Runtime
    addresses: Addresses
    static_path: str

    def page(self, template: str, status: int = 200, /, **values: Any) -> web.Response:
        html = _TEMPLATES.get_template(template).render(self._shared | values)
        return web.Response(text=html, status=status, content_type="text/html")

    def redirect(self, path: str) -> web.Response:
        """Return a 303 redirect to a path within the site."""
        return web.Response(status=303, headers={"Location": self.addresses.site_path + path})

    @cached_property
    def _shared(self) -> dict[str, Any]:
        return {
            "root": self.addresses.site_path,
            "static": self.static_path,
            "theme": Theme.SYSTEM,
            "paper_titles": {each.title for each in self.runtime.account_service.exchanges if each.is_paper},
        }


SITE = web.AppKey("site", Site)


async def read_form(request: web.Request) -> dict[str, str]:
    """Parse a URL-encoded form, and refuse one that is too large."""
    body = await read_body(request, _MAX_FORM_BYTES)
    if len(body) > _MAX_FORM_BYTES:
        raise web.HTTPRequestEntityTooLarge(_MAX_FORM_BYTES, len(body))
    return dict(parse_qsl(body.decode(errors="replace"), keep_blank_values=True))
