"""Reads a request's body with limits on size and time."""

import asyncio

from aiohttp import web

_SECONDS = 10


async def read_body(request: web.Request, limit: int) -> bytes:
    """Return up to `limit` + 1 bytes of the body. The extra byte lets the caller detect a body that is too long."""
    try:
        async with asyncio.timeout(_SECONDS):
            return await request.content.readexactly(limit + 1)
    except asyncio.IncompleteReadError as end_of_body:
        return end_of_body.partial
    except TimeoutError:
        raise web.HTTPRequestTimeout(text=f"The body did not arrive within {_SECONDS} seconds.") from None
    except (web.RequestPayloadError, ConnectionError):
        raise web.HTTPBadRequest(text="The body was cut short, or is not encoded as its headers say.") from None
