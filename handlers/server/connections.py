"""Caps the number of inbound connections and the bytes that they can make the process hold.

Past a cap, connections that have no complete request are closed, so a flood of them cannot keep an alert out.
"""

import asyncio
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

import structlog
from aiohttp import web

from botsvc.common import metrics
from botsvc.common.rate_counter import RateCounter

log = structlog.get_logger()

MAX_UNANSWERED_BYTES = 16 * 2**20


class InboundConnections:
    """The open inbound connections, with the one that has been idle longest first."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._open: OrderedDict[web.RequestHandler, _Connection] = OrderedDict()
        self._unanswered_bytes = 0
        self._warnings = RateCounter(1)

    def track(self, handler: web.RequestHandler) -> asyncio.Protocol:
        """Return the protocol for a new connection. It counts the connection, and passes everything on to `handler`."""
        return _Connection(self, handler)

    @contextmanager
    def answering(self, request: web.BaseRequest) -> Iterator[None]:
        """Keep a request's connection open while the block runs, once its whole body has arrived."""
        connection = self._open.get(request.protocol)
        if connection:
            connection.request = request
        try:
            yield
        finally:
            if connection and request.protocol in self._open:
                connection.request = None
                self._release_bytes(connection)
                self._open.move_to_end(request.protocol)

    def add(self, connection: "_Connection") -> None:
        """Count a new connection. Past the cap, close the one idle longest, which is the new one if all are busy."""
        self._open[connection.handler] = connection
        if len(self._open) > self._limit:
            self._close(next(each for each in self._open.values() if not each.is_being_answered))

    def remove(self, connection: "_Connection") -> None:
        self._open.pop(connection.handler, None)
        self._release_bytes(connection)

    def count_bytes(self, connection: "_Connection", size: int) -> None:
        """Count received bytes. Past the cap, close the connections that have sent most, until half of it is free."""
        connection.unanswered_bytes += size
        self._unanswered_bytes += size
        if self._unanswered_bytes <= MAX_UNANSWERED_BYTES:
            return
        for each in sorted(self._open.values(), key=lambda each: each.unanswered_bytes, reverse=True):
            if self._unanswered_bytes <= MAX_UNANSWERED_BYTES / 2 or not each.unanswered_bytes:
                return
            if not each.is_being_answered:
                self._close(each)

    def _release_bytes(self, connection: "_Connection") -> None:
        self._unanswered_bytes -= connection.unanswered_bytes
        connection.unanswered_bytes = 0

    def _close(self, connection: "_Connection") -> None:
        self.remove(connection)
        # Not `close`, which would keep the file open for a client that reads nothing.
        connection.transport.abort()
        metrics.CONNECTIONS_DROPPED.inc()
        if self._warnings.admits(None):
            log.warning("too many inbound connections or unfinished requests; closing idle ones", limit=self._limit)


class _Connection(asyncio.Protocol):
    """One inbound connection, which reports to `InboundConnections` and passes each event on to aiohttp."""

    transport: asyncio.Transport

    def __init__(self, connections: InboundConnections, handler: web.RequestHandler) -> None:
        self._connections = connections
        self.handler = handler
        self.request: web.BaseRequest | None = None
        # Received since its last request was answered.
        self.unanswered_bytes = 0

    @property
    def is_being_answered(self) -> bool:
        return self.request is not None and self.request.content.is_eof()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.handler.connection_made(transport)
        self._connections.add(self)

    def connection_lost(self, error: Exception | None) -> None:
        self._connections.remove(self)
        self.handler.connection_lost(error)

    def data_received(self, data: bytes) -> None:
        self.handler.data_received(data)
        self._connections.count_bytes(self, len(data))

    def pause_writing(self) -> None:
        self.handler.pause_writing()

    def resume_writing(self) -> None:
        self.handler.resume_writing()
