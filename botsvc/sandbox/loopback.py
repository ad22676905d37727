"""Serves a simulator's aiohttp application on a loopback port."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.typedefs import Handler

HOST = "127.0.0.1"


@asynccontextmanager
async def serve_on_loopback(app: web.Application, port: int = 0) -> AsyncIterator[str]:
    """Serve the application inside the block, and yield its base URL. Port 0 picks a free port."""
    app.middlewares.insert(0, _handle_client_disconnect)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    try:
        await web.TCPSite(runner, HOST, port).start()
        yield f"http://{HOST}:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


@web.middleware
async def _handle_client_disconnect(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Answer 400 if the client disconnects mid-request, since that is not an error in the simulator."""
    try:
        return await handler(request)
    except ConnectionResetError:
        raise web.HTTPBadRequest from None
