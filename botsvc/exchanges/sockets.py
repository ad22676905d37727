"""The aiohttp session that a stream opens its WebSocket with."""

from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager

import aiohttp

from botsvc.common.network.connector import RouteConnector
from botsvc.common.network.tunnel import ProxyFailed
from botsvc.exchanges.errors import NotSent
from botsvc.exchanges.routing import current_route
from botsvc.exchanges.transport import USER_AGENT

# For `ws_connect`'s `max_msg_size`, which also holds for a fragmented or compressed message. It equals the default.
MAX_FRAME_BYTES = 4 * 1024 * 1024


@asynccontextmanager
async def socket_session() -> AsyncIterator[aiohttp.ClientSession]:
    """Open an HTTP session that takes the exchanges' route, keeps no cookies and closes all of its sockets on exit.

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
            connector=RouteConnector(current_route()),
            cookie_jar=aiohttp.DummyCookieJar(),
            headers={"User-Agent": USER_AGENT},
            middlewares=[close_on_exit],
        ) as http:
            yield http


def stream_unreachable(title: str, error: BaseException | None) -> NotSent:
    """Return the error for a stream that could not be opened, with the reason if the proxy caused it."""
    while error and not isinstance(error, ProxyFailed):
        error = error.__cause__ or error.__context__
    return NotSent(f"{title}'s stream could not be reached{f': {error}' if error else ''}.")
