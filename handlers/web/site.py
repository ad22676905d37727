"""Builds the aiohttp application that is mounted at /app."""

from aiohttp import web

from botsvc.runtime import Runtime
from handlers.addresses import Addresses
from handlers.web import alert_builder, dashboard, key_form, login
from handlers.web.assets import Assets
from handlers.web.middleware import security_middleware
from handlers.web.pages import SITE, Site


def build_site(runtime: Runtime, addresses: Addresses) -> web.Application:
    assets = Assets()
    app = web.Application(middlewares=[security_middleware])
    app[SITE] = Site(runtime, addresses, f"{addresses.site_path}/static/{assets.version}")
    app.add_routes([*login.ROUTES, *key_form.ROUTES, *dashboard.ROUTES, *alert_builder.ROUTES])
    app.router.add_get("/static/{version}/{name}", assets.serve)
    return app
