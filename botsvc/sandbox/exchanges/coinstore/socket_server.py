"""Coinstore's WebSocket host: its connections, and the ways in which they fail."""

import asyncio
import itertools
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from aiohttp import WSMsgType, web

from botsvc.sandbox.exchanges.background import BackgroundTasks
from botsvc.sandbox.exchanges.coinstore.stream_connection import StreamConnection
from botsvc.sandbox.exchanges.model import SimAccount
from botsvc.sandbox.exchanges.reordering import Reordering
from botsvc.sandbox.exchanges.wire import Json, html_reply
from botsvc.sandbox.loopback import serve_on_loopback

PATH = "/s/ws"
SERVER_COOKIE = "sid"
# In turns of the event loop, because a head start in seconds would be lost on a busy machine.
HEAD_START_TURNS = 40


class SocketServer(ABC):
    def __init__(self) -> None:
        self.url = ""
        self.silent = False
        self.repeat = False
        self.refusing = False
        self.reordering = Reordering()
        # Kinds of push, such as "order". Like silence, muting leaves no gap in the numbers.
        self.muted: set[str] = set()
        # The server that each connection so far came to.
        self.servers: list[str] = []
        # These four hold for connections made after they are set.
        self.ping_seconds: float = 180
        self.pong_timeout_seconds: float = 600
        self.lifetime_seconds: float = 24 * 3600
        self.refresh_seconds: float = 1
        self._links: list[StreamConnection] = []
        self._server_names = (f"server{number}" for number in itertools.count(1))
        self._dead_servers: set[str] = set()
        self._dead_servers_to_come = 0
        self._pushes_to_lose = 0
        self._kind_to_lose: str | None = None

    @property
    def connections(self) -> int:
        """Sockets that have logged in and subscribed to a private channel."""
        return sum(any(channel.private for channel in link.channels) for link in self._links)

    @property
    def sockets(self) -> int:
        return len(self._links)

    def lose(self, pushes: int = 1, kind: str | None = None) -> None:
        """The next pushes, or the next of one kind, get a number and are not sent."""
        self._pushes_to_lose, self._kind_to_lose = pushes, kind

    def use_dead_servers(self, connections: int = 1) -> None:
        """The next connections that bring no cookie come to servers that answer commands and never push."""
        self._dead_servers_to_come = connections

    async def disconnect_all(self) -> None:
        """Cuts every connection with no goodbye, as a network failure does."""
        for link in self._links:
            link.cut()
        await asyncio.sleep(0)

    def disconnect(self, account: SimAccount) -> None:
        for link in self._links_of(account):
            link.cut()

    async def flush(self, account: SimAccount) -> None:
        """Gives the account's events time to be written and, by a client on this event loop, read."""
        if self._links_of(account):
            for _ in range(HEAD_START_TURNS):
                await asyncio.sleep(0)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        app = web.Application()
        app.router.add_get(PATH, self._serve)
        async with serve_on_loopback(app) as url:
            self.url = url.replace("http", "ws", 1) + PATH
            try:
                yield
            finally:
                await self.disconnect_all()

    @abstractmethod
    def _on_text(self, link: StreamConnection, text: str) -> None: ...

    @abstractmethod
    def _refresh(self, link: StreamConnection) -> None:
        """Pushes what is due at intervals, whether or not it has changed."""

    def _links_of(self, account: SimAccount) -> list[StreamConnection]:
        return [link for link in self._links if link.account is account]

    def _push(self, link: StreamConnection, kind: str, fields: Json) -> None:
        if self.silent or kind in self.muted or link.server in self._dead_servers:
            return
        if self._pushes_to_lose and self._kind_to_lose in (None, kind):
            self._pushes_to_lose -= 1
            link.skip_number()
            return
        for _ in range(2 if self.repeat else 1):
            self.reordering.send(partial(link.send, kind, fields))

    def _server_for(self, request: web.Request) -> str:
        server = request.cookies.get(SERVER_COOKIE, "")
        if server not in self.servers:
            server = next(self._server_names)
            if self._dead_servers_to_come:
                self._dead_servers_to_come -= 1
                self._dead_servers.add(server)
        self.servers.append(server)
        return server

    async def _serve(self, request: web.Request) -> web.StreamResponse:
        if self.refusing:
            return html_reply("503 Service Unavailable", 503)
        # Left to itself, aiohttp would swallow the pongs.
        socket = web.WebSocketResponse(autoping=False)
        link = StreamConnection(socket, request.transport, self._server_for(request))
        socket.set_cookie(SERVER_COOKIE, link.server)
        await socket.prepare(request)
        chores = BackgroundTasks()
        chores.start(link.write())
        chores.start(link.keep_alive(self.ping_seconds, self.pong_timeout_seconds))
        chores.start(link.expire(self.lifetime_seconds))
        chores.start(self._keep_fresh(link, self.refresh_seconds))
        self._links.append(link)
        link.answer(200, "established")
        try:
            await self._listen(socket, link)
        finally:
            self._links.remove(link)
            await chores.stop()
        return socket

    async def _listen(self, socket: web.WebSocketResponse, link: StreamConnection) -> None:
        async for message in socket:
            if message.type is WSMsgType.TEXT:
                self._on_text(link, message.data)
            elif message.type is WSMsgType.PING:
                await socket.pong(message.data)
            elif message.type is WSMsgType.PONG:
                link.unanswered_pings = 0

    async def _keep_fresh(self, link: StreamConnection, seconds: float) -> None:
        while True:
            await asyncio.sleep(seconds)
            self._refresh(link)
