"""The application that is mounted at /app."""

from aiohttp import web

from botsvc.runtime import Runtime
from handlers.addresses import Addresses
from handlers.web import builder, dashboard, entrance, key_form
from handlers.web.assets import Assets
from handlers.web.pages import SITE, Site
from handlers.web.shield import shield


def build_site(runtime: Runtime, addresses: Addresses) -> web.Application:
    assets = Assets()
    app = web.Application(middlewares=[shield])
    app[SITE] = Site(runtime, addresses, f"{addresses.site_path}/static/{assets.version}")
    app.add_routes([*entrance.ROUTES, *key_form.ROUTES, *dashboard.ROUTES, *builder.ROUTES])
    app.router.add_get("/static/{version}/{name}", assets.serve)
    return app
