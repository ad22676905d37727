"""Listens for HTTP requests, and serves the urgent routes while the rest are still loading."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from aiohttp import web
from aiohttp.http import HttpProcessingError

from botsvc.config import Settings
from botsvc.errors import StartupError
from handlers.server.connections import InboundConnections
from handlers.server.open_files import inbound_limit

_BACKLOG = 2048
# asyncio accepts this many connections at once, before any of them can be counted against the cap.
_ACCEPTED_AT_ONCE = 32
_REQUEST_GRACE_SECONDS = 3
# The keep-alive timeout, which also limits how long a client may take to send its headers. It is longer than most
# proxies keep an idle connection.
_IDLE_SECONDS = 75


def _is_our_fault(record: logging.LogRecord) -> bool:
    """Filter out malformed requests: anyone could fill the log with them, and their errors quote the URL's token."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | web.RequestPayloadError))


_server_log = logging.getLogger("aiohttp.server.botsvc")
_server_log.addFilter(_is_our_fault)


def listen(settings: Settings) -> socket.socket:
    """Open the listening socket, or raise StartupError. Connections wait in its queue until a server runs on it."""
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        return socket.create_server((settings.host, settings.port), family=family, backlog=_BACKLOG)
    except (OSError, TypeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (")[0]
        raise StartupError(
            f"Cannot listen on {settings.host}:{settings.port}: {cause}. Check BOTSVC_HOST and BOTSVC_PORT."
        ) from None


class HttpServer:
    """Serves a first application, and then the complete one in its place, on the same connections.

    An aiohttp application takes no more routes once it runs. A request that the first has no route for waits.
    """

    _routes: web.Server

    def __init__(self, first_app: web.Application, file_limit: int) -> None:
        self._first_app = first_app
        self._connections = InboundConnections(inbound_limit(file_limit))
        self._runners = AsyncExitStack()
        self._is_complete = False
        self._complete_or_stopping = asyncio.Event()

    @asynccontextmanager
    async def running(self, listener: socket.socket) -> AsyncIterator[None]:
        """Serve while the block runs. On exit, give the requests in progress a few seconds to finish."""
        async with self._runners:
            await self._use(self._first_app)
            server = web.Server(
                self._handle,
                request_factory=self._routes.request_factory,
                # The paths hold hook tokens.
                access_log=None,
                logger=_server_log,
                auto_decompress=False,
                keepalive_timeout=_IDLE_SECONDS,
            )
            accepting = await asyncio.get_running_loop().create_server(
                lambda: self._connections.track(server()), sock=listener, backlog=_ACCEPTED_AT_ONCE
            )
            # asyncio has just made the kernel's queue as short as its batch.
            listener.listen(_BACKLOG)
            try:
                yield
            finally:
                accepting.close()
                self._complete_or_stopping.set()
                # Let the requests that have arrived begin, so that they are not closed as idle.
                await asyncio.sleep(0)
                server.pre_shutdown()
                await server.shutdown(_REQUEST_GRACE_SECONDS)

    async def complete(self, app: web.Application) -> None:
        """Serve this application from now on, starting with the requests that have been waiting."""
        await self._use(app)
        self._is_complete = True
        self._complete_or_stopping.set()

    async def _use(self, app: web.Application) -> None:
        runner = web.AppRunner(app)
        await runner.setup()
        self._runners.push_async_callback(runner.cleanup)
        assert runner.server is not None
        self._routes = runner.server

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        assert isinstance(request, web.Request)
        if not self._is_complete and (await self._first_app.router.resolve(request)).http_exception:
            await self._complete_or_stopping.wait()
            if not self._is_complete:
                raise web.HTTPServiceUnavailable(text="The service is stopping.")
        with self._connections.answering(request):
            return await self._routes.request_handler(request)
