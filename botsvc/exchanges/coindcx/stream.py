"""The client for CoinDCX's Socket.IO streams."""

import asyncio
import json
from collections.abc import AsyncGenerator
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import aiohttp
import socketio

from botsvc.exchanges import wire
from botsvc.exchanges.coindcx.rest import TITLE, signature
from botsvc.exchanges.errors import NoAnswer
from botsvc.exchanges.ports import Credentials
from botsvc.exchanges.sockets import MAX_FRAME_BYTES, socket_session, stream_unreachable

JOINED = "joined"
_CHANNEL = "coindcx"
_CONNECT_SECONDS = 15
_PING_SECONDS = 25
# CoinDCX never acknowledges a join. After a bad one, it drops the connection in about 100 ms.
_JOIN_SECONDS = 0.3
# The limit on unread events, in characters. Each counts for a little more than its text, so that empty ones add up.
_MAX_BACKLOG = 4 * MAX_FRAME_BYTES
_EVENT_OVERHEAD = 256


class _DecimalPacket(socketio.packet.Packet):  # type: ignore[misc]
    """A Socket.IO packet that decodes fractional numbers as Decimal."""

    # The client's own json= option would change every socket in the process.
    json = SimpleNamespace(loads=wire.loads, dumps=json.dumps)


class _Inbox:
    """Keeps events in order, which the client's concurrent handlers do not.

    The client reads its socket however far behind the consumer is. So a backlog that outgrows its limit ends the
    stream, after which polls find what was missed.
    """

    def __init__(self) -> None:
        self._queue: asyncio.Queue[tuple[tuple[str, Any] | None, int]] = asyncio.Queue()
        self._size = 0

    def put(self, event: str, argument: Any = None, *_: Any) -> None:
        if self._size <= _MAX_BACKLOG:
            size = len(str((event, argument))) + _EVENT_OVERHEAD
            self._size += size
            self._queue.put_nowait(((event, argument), size))

    def end(self, *_: Any) -> None:
        self._queue.put_nowait((None, 0))

    def is_empty(self) -> bool:
        return self._queue.empty()

    async def get(self) -> tuple[str, Any] | None:
        """Return the next event, or None at the end of the stream. Raise NoAnswer if the backlog is over its limit."""
        item, size = await self._queue.get()
        if self._size > _MAX_BACKLOG:
            raise NoAnswer(f"{TITLE}'s stream sent more than could be read.")
        self._size -= size
        return item


def private_events(url: str, credentials: Credentials) -> AsyncGenerator[tuple[str, Any]]:
    """Yield the events of one API key's private channel.

    Each key needs its own socket, because events do not name their account.
    """
    auth_signature = signature(credentials, wire.dumps({"channel": _CHANNEL}))
    return channel_events(url, {"channelName": _CHANNEL, "authSignature": auth_signature, "apiKey": credentials.key})


async def channel_events(url: str, channel: dict[str, str]) -> AsyncGenerator[tuple[str, Any]]:
    """Join a channel, yield (JOINED, None), then yield each event's name and argument until the connection ends."""
    inbox = _Inbox()
    # Closing the HTTP session closes the socket, which ends the client. The client's own disconnect() is not used: if
    # cancelled, it would leave the client in a global list for ever.
    async with socket_session() as http:
        client = socketio.AsyncClient(
            reconnection=False,
            handle_sigint=False,
            serializer=_DecimalPacket,
            http_session=http,
            websocket_extra_options={"max_msg_size": MAX_FRAME_BYTES},
        )
        client.on("*", inbox.put)
        client.on("disconnect", inbox.end)
        await _join(client, url, channel)
        await asyncio.sleep(_JOIN_SECONDS)
        if not client.connected:
            raise NoAnswer(f"{TITLE} closed the stream as soon as it was joined.")
        yield JOINED, None
        loop = asyncio.get_running_loop()
        ping_at = loop.time() + _PING_SECONDS
        while client.connected or not inbox.is_empty():
            try:
                async with asyncio.timeout_at(ping_at):
                    item = await inbox.get()
            except TimeoutError:
                ping_at = loop.time() + _PING_SECONDS
                with suppress(socketio.exceptions.SocketIOError):
                    await client.emit("ping", {"data": "ping"})
                continue
            if item is None:
                return
            yield item


async def _join(client: Any, url: str, channel: dict[str, str]) -> None:
    answered = asyncio.Event()
    for event in ("connect", "connect_error"):
        client.on(event, lambda *_: answered.set())
    try:
        async with asyncio.timeout(_CONNECT_SECONDS):
            # On Python 3.11 the client's own wait can swallow a cancellation, which would leave the stream running.
            # There is no fall-back to polling, whose replies the client reads without a limit.
            await client.connect(url, transports=["websocket"], wait=False)
            await answered.wait()
            await client.emit("join", channel)
    # The client does not check its first frame, which may be oversized or malformed.
    except (socketio.exceptions.SocketIOError, aiohttp.ClientError, OSError, *wire.MALFORMED) as error:
        raise stream_unreachable(TITLE, error) from None


def event_rows(argument: Any) -> list[Any]:
    """Return the payload of an event as a list of rows.

    The argument is usually `{"event": …, "data": "<JSON text>"}`, but CoinDCX also sends plain lists and objects.
    """
    if isinstance(argument, str):
        argument = wire.loads(argument)
    if isinstance(argument, dict) and "data" in argument:
        return event_rows(argument["data"])
    return argument if isinstance(argument, list) else [argument]
