"""The aiohttp session that a stream opens its WebSocket with."""

from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager

import aiohttp

from botsvc.exchanges.transport import USER_AGENT


@asynccontextmanager
async def socket_session() -> AsyncIterator[aiohttp.ClientSession]:
    """Open an HTTP session that keeps no cookies and closes all of its sockets on exit.

    That includes a socket that a cancellation left half open.
    """
    with ExitStack() as opened:

        async def close_on_exit(
            request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
        ) -> aiohttp.ClientResponse:
            response = await send(request)
            opened.callback(response.close)
            return response

        async with aiohttp.ClientSession(
            cookie_jar=aiohttp.DummyCookieJar(), headers={"User-Agent": USER_AGENT}, middlewares=[close_on_exit]
        ) as http:
            yield http
