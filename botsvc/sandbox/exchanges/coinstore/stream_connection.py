"""One client connection to Coinstore's stream."""

import asyncio
import uuid
from contextlib import suppress

from aiohttp import web

from botsvc.sandbox.exchanges.coinstore.channels import Channel
from botsvc.sandbox.exchanges.model import SimAccount
from botsvc.sandbox.exchanges.wire import Json, encode


class StreamConnection:
    """A socket with its login, subscriptions and queue of numbered outgoing frames."""

    def __init__(self, socket: web.WebSocketResponse, transport: asyncio.Transport | None, server: str) -> None:
        self.server = server
        self.account: SimAccount | None = None
        self.channels: list[Channel] = []
        # Counted rather than timed, so that a stall on a busy machine does not drop the connection.
        self.unanswered_pings = 0
        self._socket = socket
        self._transport = transport
        self._session = str(uuid.uuid4())
        self._sequence = 0
        # Frames are numbered in synchronous code, which cannot await the socket, so they are queued.
        self._outbox: asyncio.Queue[str] = asyncio.Queue()

    def send(self, kind: str, fields: Json) -> None:
        self._sequence += 1
        self._outbox.put_nowait(encode({"S": self._sequence, "T": kind} | fields))

    def answer(self, code: int, meaning: str, kind: str = "resp", **fields: object) -> None:
        self.send(kind, {"sid": self._session, "C": code, "M": meaning, **fields})

    def skip_number(self) -> None:
        """Use up a sequence number, as a lost frame would."""
        self._sequence += 1

    def cut(self) -> None:
        """Drop the connection without a close frame."""
        self.account = None
        self.channels.clear()
        if self._transport:
            self._transport.close()

    async def write(self) -> None:
        with suppress(ConnectionError):
            while True:
                await self._socket.send_str(await self._outbox.get())

    async def keep_alive(self, ping_seconds: float, pong_timeout_seconds: float) -> None:
        with suppress(ConnectionError):
            while True:
                await asyncio.sleep(ping_seconds)
                if self.unanswered_pings * ping_seconds >= pong_timeout_seconds:
                    break
                self.unanswered_pings += 1
                await self._socket.ping()
        self.cut()

    async def expire(self, seconds: float) -> None:
        await asyncio.sleep(seconds)
        self.cut()
