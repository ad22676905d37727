"""The HTTP session under one stream's WebSocket."""

from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager

import aiohttp

from botsvc.exchanges.transport import USER_AGENT


@asynccontextmanager
async def socket_session() -> AsyncIterator[aiohttp.ClientSession]:
    """It keeps no cookie. Leaving it closes every socket, also one that was dropped half open by a cancellation."""
    with ExitStack() as opened:

        async def close_at_the_end(
            request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
        ) -> aiohttp.ClientResponse:
            response = await send(request)
            opened.callback(response.close)
            return response

        async with aiohttp.ClientSession(
            cookie_jar=aiohttp.DummyCookieJar(), headers={"User-Agent": USER_AGENT}, middlewares=[close_at_the_end]
        ) as http:
            yield http
