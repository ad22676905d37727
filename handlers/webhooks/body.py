"""Reads a request's body with limits on size and time, and decompresses it no further than its limit."""

import asyncio
import zlib

from aiohttp import hdrs, web

_SECONDS = 10
# Compression makes random data slightly longer.
_COMPRESSION_OVERHEAD = 1024
# A gzip body may be several compressed parts in a row. Each costs a copy of what follows it.
_MAX_PARTS = 32
_UNREADABLE = "The body was cut short, or is not encoded as its headers say."


async def read_body(request: web.Request, limit: int) -> bytes:
    """Return up to `limit` + 1 bytes of the body. The extra byte lets the caller detect a body that is too long.

    The server must have `auto_decompress` off: aiohttp would inflate the whole body, even one that nobody reads.
    """
    encoding = request.headers.get(hdrs.CONTENT_ENCODING, "").strip().lower()
    if encoding in ("br", "zstd"):
        raise web.HTTPBadRequest(text="Send the body uncompressed, or with gzip or deflate.")
    if encoding not in ("gzip", "x-gzip", "deflate"):
        return await _read(request, limit + 1)
    compressed = await _read(request, limit + _COMPRESSION_OVERHEAD)
    try:
        return _inflate(compressed, _window_bits(encoding, compressed), limit + 1)
    except zlib.error:
        raise web.HTTPBadRequest(text=_UNREADABLE) from None


async def _read(request: web.Request, size: int) -> bytes:
    # aiohttp raises a bare RuntimeError if the connection closed before the handler began.
    if request.transport is None and not request.content.is_eof():
        raise web.HTTPBadRequest(text=_UNREADABLE)
    try:
        async with asyncio.timeout(_SECONDS):
            return await request.content.readexactly(size)
    except asyncio.IncompleteReadError as end_of_body:
        return end_of_body.partial
    except TimeoutError:
        raise web.HTTPRequestTimeout(text=f"The body did not arrive within {_SECONDS} seconds.") from None
    except (web.RequestPayloadError, ConnectionError):
        raise web.HTTPBadRequest(text=_UNREADABLE) from None


def _window_bits(encoding: str, compressed: bytes) -> int:
    """Return zlib's name for the format. Some clients send "deflate" without the header that it should have."""
    if encoding != "deflate":
        return 16 + zlib.MAX_WBITS
    return zlib.MAX_WBITS if compressed and compressed[0] & 0xF == zlib.DEFLATED else -zlib.MAX_WBITS


def _inflate(compressed: bytes, window_bits: int, size: int) -> bytes:
    """Return the first `size` bytes of the decompressed data, or all of it. Raise zlib.error if it is incomplete."""
    body = b""
    for _ in range(_MAX_PARTS):
        if not compressed:
            return body
        part = zlib.decompressobj(window_bits)
        body += part.decompress(compressed, size - len(body))
        if len(body) == size:
            return body
        # Half an alert can still be a valid one, with another size.
        if not part.eof:
            break
        compressed = part.unused_data
    raise zlib.error
