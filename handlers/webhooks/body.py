"""Reading a request's body, within limits."""

import asyncio

from aiohttp import web

_SECONDS = 10


async def read_body(request: web.Request, limit: int) -> bytes:
    """At most one byte more than the limit, so that the caller can tell a body that was too long."""
    try:
        async with asyncio.timeout(_SECONDS):
            return await request.content.readexactly(limit + 1)
    except asyncio.IncompleteReadError as whole:
        return whole.partial
    except TimeoutError:
        raise web.HTTPRequestTimeout(text=f"The body did not arrive within {_SECONDS} seconds.") from None
    except (web.RequestPayloadError, ConnectionError):
        raise web.HTTPBadRequest(text="The body was cut short, or is not encoded as its headers say.") from None
