"""Makes the floods that tests send to their own service."""

import asyncio
import selectors
import socket
import zlib
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from functools import cache
from urllib.parse import urlsplit

from handlers.server.open_files import raise_file_limit


@cache
def gzip_bomb():
    """Return the start of a gzip stream, about 2 MB long, that inflates to 2 GB."""
    compressor, zeros = zlib.compressobj(wbits=16 + zlib.MAX_WBITS), bytes(2**20)
    # After a full flush no block refers to an earlier one, so a block can be repeated.
    first, repeated = (compressor.compress(zeros) + compressor.flush(zlib.Z_FULL_FLUSH) for _ in range(2))
    return first + repeated * 2047


@contextmanager
def open_connections(url, count, sending=b""):
    """Open this many connections to the service, send the same bytes on each, and leave them open for the block."""
    raise_file_limit()
    with ExitStack() as stack:
        connections = []
        for _ in range(count):
            connections.append(stack.enter_context(socket.create_connection(("127.0.0.1", urlsplit(url).port), 30)))
            # The service may close it at any time.
            with suppress(ConnectionError):
                connections[-1].sendall(sending)
        yield connections


@asynccontextmanager
async def flood(url, count, sending=b""):
    """Like `open_connections`, but opens them in a thread, so that the service and the simulators keep running."""
    with ExitStack() as stack:
        yield await asyncio.to_thread(stack.enter_context, open_connections(url, count, sending))


def count_open(connections):
    """Count the connections that the service has neither answered nor closed."""
    with selectors.DefaultSelector() as selector:
        for connection in connections:
            selector.register(connection, selectors.EVENT_READ)
        return len(connections) - len(selector.select(0))
