"""Reads an HTTP reply's body up to a size limit, however it is compressed."""

import zlib

import httpx

ACCEPT_ENCODING = "gzip, deflate"
# The zlib formats to try for each encoding. Some servers send "deflate" without its header.
_FORMATS = {"gzip": (zlib.MAX_WBITS | 16,), "deflate": (zlib.MAX_WBITS, -zlib.MAX_WBITS)}
_MAX_ENCODINGS = 3


class BodyTooLarge(Exception):
    """A body is over the limit, as sent or after decompression."""


async def read_body(response: httpx.Response, max_bytes: int) -> bytes:
    """Read and decompress a streamed response, then close it. Raise BodyTooLarge, or one of httpx's errors.

    httpx's own reading has no limit, and inflates each chunk whole: a thousandfold for every layer of compression.
    """
    chunks = bytearray()
    try:
        async for chunk in response.aiter_raw():
            chunks += chunk
            if len(chunks) > max_bytes:
                raise BodyTooLarge
    finally:
        await response.aclose()
    names = response.headers.get_list("Content-Encoding", split_commas=True)
    encodings = [name.lower() for name in names if name.lower() in _FORMATS]
    if len(encodings) > _MAX_ENCODINGS:
        raise httpx.DecodingError("The body is compressed too many times.")
    body = bytes(chunks)
    for encoding in reversed(encodings):
        body = _inflate(body, encoding, max_bytes)
    return body


def _inflate(data: bytes, encoding: str, max_bytes: int) -> bytes:
    for wbits in _FORMATS[encoding]:
        try:
            inflated = zlib.decompressobj(wbits).decompress(data, max_bytes + 1)
        except zlib.error:
            continue
        if len(inflated) > max_bytes:
            raise BodyTooLarge
        return inflated
    raise httpx.DecodingError(f"The body is not valid {encoding}.")
