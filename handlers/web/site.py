"""The application that is mounted at /app."""

from aiohttp import web

from botsvc.runtime import Runtime
from handlers.addresses import Addresses


def build_site(runtime: Runtime, addresses: Addresses) -> web.Application:
    return web.Application()
