"""Serves a simulator's application on a loopback port."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.typedefs import Handler

HOST = "127.0.0.1"


@asynccontextmanager
async def serve_on_loopback(app: web.Application, port: int = 0) -> AsyncIterator[str]:
    """Yields the base URL. Port 0 takes any free one."""
    app.middlewares.insert(0, _forgive_hanging_up)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    try:
        await web.TCPSite(runner, HOST, port).start()
        yield f"http://{HOST}:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


@web.middleware
async def _forgive_hanging_up(request: web.Request, handler: Handler) -> web.StreamResponse:
    """A client that stops in the middle of its request is no fault of the simulator's."""
    try:
        return await handler(request)
    except ConnectionResetError:
        raise web.HTTPBadRequest from None
