"""Coinstore's WebSocket server: its connections, and their simulated failures."""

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
# How long flush() waits. It counts event loop iterations, because a wait in seconds could be too short on a busy
# machine.
HEAD_START_TURNS = 40


class SocketServer(ABC):
    """A WebSocket server that numbers its frames, and pins a client to a backend server by cookie.

    Tests simulate failures through its attributes: `silent` drops pushes, `repeat` sends each of them twice,
    `reordering` reverses their order, and `refusing` answers new connections with 503.
    """

    def __init__(self) -> None:
        self.url = ""
        self.silent = False
        self.repeat = False
        self.refusing = False
        self.reordering = Reordering()
        # The kinds of push to drop, such as "order". As with `silent`, this leaves no gap in the sequence numbers.
        self.muted: set[str] = set()
        # The backend server that each connection so far was assigned to.
        self.servers: list[str] = []
        # These four apply to connections made after they are set.
        self.ping_seconds: float = 180
        self.pong_timeout_seconds: float = 600
        self.lifetime_seconds: float = 24 * 3600
        self.refresh_seconds: float = 1
        self._connections: list[StreamConnection] = []
        self._server_names = (f"server{number}" for number in itertools.count(1))
        self._dead_servers: set[str] = set()
        self._dead_servers_to_assign = 0
        self._pushes_to_lose = 0
        self._kind_to_lose: str | None = None

    @property
    def connections(self) -> int:
        """The number of sockets that have logged in and subscribed to a private channel."""
        return sum(any(channel.private for channel in connection.channels) for connection in self._connections)

    @property
    def sockets(self) -> int:
        return len(self._connections)

    def lose(self, pushes: int = 1, kind: str | None = None) -> None:
        """Drop the next pushes, or the next of one kind, leaving a gap in the sequence numbers."""
        self._pushes_to_lose, self._kind_to_lose = pushes, kind

    def use_dead_servers(self, connections: int = 1) -> None:
        """Assign the next connections that have no cookie to servers that answer commands but never push."""
        self._dead_servers_to_assign = connections

    async def disconnect_all(self) -> None:
        """Drop every connection without a close frame, as a network failure does."""
        for connection in self._connections:
            connection.cut()
        await asyncio.sleep(0)

    def disconnect(self, account: SimAccount) -> None:
        for connection in self._connections_of(account):
            connection.cut()

    async def flush(self, account: SimAccount) -> None:
        """Yield to the event loop, so that the account's events are written and a client on this loop reads them."""
        if self._connections_of(account):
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
    def _on_text(self, connection: StreamConnection, text: str) -> None: ...

    @abstractmethod
    def _refresh(self, connection: StreamConnection) -> None:
        """Push the data that is sent at intervals, whether or not it has changed."""

    def _connections_of(self, account: SimAccount) -> list[StreamConnection]:
        return [connection for connection in self._connections if connection.account is account]

    def _push(self, connection: StreamConnection, kind: str, fields: Json) -> None:
        if self.silent or kind in self.muted or connection.server in self._dead_servers:
            return
        if self._pushes_to_lose and self._kind_to_lose in (None, kind):
            self._pushes_to_lose -= 1
            connection.skip_number()
            return
        for _ in range(2 if self.repeat else 1):
            self.reordering.send(partial(connection.send, kind, fields))

    def _server_for(self, request: web.Request) -> str:
        server = request.cookies.get(SERVER_COOKIE, "")
        if server not in self.servers:
            server = next(self._server_names)
            if self._dead_servers_to_assign:
                self._dead_servers_to_assign -= 1
                self._dead_servers.add(server)
        self.servers.append(server)
        return server

    async def _serve(self, request: web.Request) -> web.StreamResponse:
        if self.refusing:
            return html_reply("503 Service Unavailable", 503)
        # With autoping, aiohttp would consume the pongs.
        socket = web.WebSocketResponse(autoping=False)
        connection = StreamConnection(socket, request.transport, self._server_for(request))
        socket.set_cookie(SERVER_COOKIE, connection.server)
        await socket.prepare(request)
        tasks = BackgroundTasks()
        tasks.start(connection.write())
        tasks.start(connection.keep_alive(self.ping_seconds, self.pong_timeout_seconds))
        tasks.start(connection.expire(self.lifetime_seconds))
        tasks.start(self._refresh_periodically(connection, self.refresh_seconds))
        self._connections.append(connection)
        connection.answer(200, "established")
        try:
            await self._listen(socket, connection)
        finally:
            self._connections.remove(connection)
            await tasks.stop()
        return socket

    async def _listen(self, socket: web.WebSocketResponse, connection: StreamConnection) -> None:
        async for message in socket:
            if message.type is WSMsgType.TEXT:
                self._on_text(connection, message.data)
            elif message.type is WSMsgType.PING:
                await socket.pong(message.data)
            elif message.type is WSMsgType.PONG:
                connection.unanswered_pings = 0

    async def _refresh_periodically(self, connection: StreamConnection, seconds: float) -> None:
        while True:
            await asyncio.sleep(seconds)
            self._refresh(connection)
