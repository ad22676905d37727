"""The base of CoinDCX's two Socket.IO servers: the private channel, and its simulated failures."""

import asyncio
import json
from collections import defaultdict
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

import socketio
from aiohttp import web
from aiohttp.typedefs import Handler

from botsvc.sandbox.exchanges.background import BackgroundTasks
from botsvc.sandbox.exchanges.coindcx.gateway import verified_account
from botsvc.sandbox.exchanges.model import SimAccount, Style
from botsvc.sandbox.exchanges.reordering import Reordering
from botsvc.sandbox.exchanges.wire import Json, encode, html_reply
from botsvc.sandbox.loopback import serve_on_loopback

PRIVATE_CHANNEL = "coindcx"
SIGNED_TEXT = encode({"channel": PRIVATE_CHANNEL}).encode()
BAD_JOIN_DELAY_SECONDS = 0.1
# How long flush() waits. It counts event loop iterations, because a wait in seconds could be too short on a busy
# machine.
HEAD_START_TURNS = 40


def channel_of(message: object) -> object:
    return message.get("channelName") if isinstance(message, dict) else None


class SocketServer:
    """A Socket.IO server with an authenticated private channel.

    Tests simulate failures through its attributes: `silent` drops private events, `repeat` sends each of them twice,
    `reordering` reverses their order, `muted` drops events by name, and `refusing` answers new connections with 503.
    """

    def __init__(self, style: Style, accounts: Mapping[str, SimAccount]) -> None:
        self.url = ""
        self.joins = 0
        self.silent = False
        self.repeat = False
        self.refusing = False
        self.reordering = Reordering()
        self.muted: set[str] = set()
        self._style = style
        self._accounts = accounts
        self._background = BackgroundTasks()
        self._transports: dict[str, asyncio.Transport] = {}
        self._joined: dict[str, SimAccount] = {}
        self._sockets: defaultdict[SimAccount, set[str]] = defaultdict(set)
        self._server = socketio.AsyncServer(async_mode="aiohttp", transports=["websocket"], cors_allowed_origins="*")
        self._server.on("connect", self._on_connect)
        self._server.on("disconnect", self._on_disconnect)
        self._server.on("join", self._on_join)
        self._server.on("leave", self._on_leave)

    @property
    def connections(self) -> int:
        """The number of sockets that have joined the private channel."""
        return len(self._joined)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        app = web.Application(middlewares=[self._middleware])
        self._server.attach(app)
        async with serve_on_loopback(app) as self.url:
            try:
                yield
            finally:
                await self._background.stop()
                await self.disconnect_all()
                await self._server.shutdown()

    async def disconnect_all(self) -> None:
        """Drop every connection without a close frame, as a network failure does."""
        for sid, transport in self._transports.items():
            self._leave(sid)
            transport.close()
        await asyncio.sleep(0)

    def disconnect(self, account: SimAccount) -> None:
        for sid in list(self._sockets[account]):
            self._leave(sid)
            self._background.start(self._server.disconnect(sid))

    async def flush(self, account: SimAccount) -> None:
        """Yield to the event loop, so that the account's events are written and a client on this loop reads them."""
        if self._sockets[account]:
            for _ in range(HEAD_START_TURNS):
                await asyncio.sleep(0)

    def _should_push(self, account: SimAccount) -> bool:
        return not self.silent and bool(self._sockets[account])

    def _send(self, account: SimAccount, event: str, rows: list[Json]) -> None:
        for _ in range(2 if self.repeat else 1):
            self.reordering.send(partial(self._emit, self._sockets[account], event, rows))

    def _emit(self, sids: Collection[str], event: str, payload: object) -> None:
        # python-socketio treats an empty recipient list as a broadcast.
        if event in self.muted or not sids:
            return
        text = encode(payload)
        argument = {"event": event, "data": text} if self._style == "notes" else json.loads(text)
        # Tasks start in creation order, so events stay in order.
        self._background.start(self._server.emit(event, argument, to=list(sids)))

    def _connected(self, sid: str) -> bool:
        """Return whether the socket is still open.

        Handlers run as tasks, so it may have closed since it asked to join.
        """
        return sid in self._transports and not self._transports[sid].is_closing()

    @web.middleware
    async def _middleware(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        return html_reply("503 Service Unavailable", 503) if self.refusing else await handler(request)

    async def _on_connect(self, sid: str, environ: dict[str, Any], auth: object = None) -> None:
        if transport := environ["aiohttp.request"].transport:
            self._transports[sid] = transport

    async def _on_disconnect(self, sid: str, reason: str) -> None:
        self._transports.pop(sid, None)
        self._leave(sid)

    async def _on_join(self, sid: str, message: object = None) -> None:
        self.joins += 1
        if not isinstance(message, dict) or message.get("channelName") != PRIVATE_CHANNEL:
            return
        self._leave(sid)
        account = verified_account(self._accounts, message.get("apiKey"), message.get("authSignature"), SIGNED_TEXT)
        if account is None:
            self._background.start(self._reject_join(sid))
        elif self._connected(sid):
            self._joined[sid] = account
            self._sockets[account].add(sid)

    async def _on_leave(self, sid: str, message: object = None) -> None:
        if channel_of(message) == PRIVATE_CHANNEL:
            self._leave(sid)

    async def _reject_join(self, sid: str) -> None:
        await asyncio.sleep(BAD_JOIN_DELAY_SECONDS)
        await self._server.disconnect(sid)

    def _leave(self, sid: str) -> None:
        if account := self._joined.pop(sid, None):
            self._sockets[account].discard(sid)
