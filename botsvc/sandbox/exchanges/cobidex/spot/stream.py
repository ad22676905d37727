"""Cobidex's public price stream: gzip frames over a plain WebSocket."""

import asyncio
import gzip
import json
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from decimal import Decimal

from aiohttp import WSMsgType, web

from botsvc.sandbox.exchanges.background import BackgroundTasks
from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.cobidex.spot.market_routes import DAILY_VOLUME, daily_stats
from botsvc.sandbox.exchanges.cobidex.spot.markets import MARKETS, SpotMarket
from botsvc.sandbox.exchanges.prices import Prices
from botsvc.sandbox.exchanges.wire import Json, encode, html_reply, plain
from botsvc.sandbox.loopback import serve_on_loopback

PATH = "/kline-api/ws"
CHANNELS = {f"market_{name}_{kind}": market for name, market in MARKETS.items() for kind in ("ticker", "depth_step0")}
REPEAT_SECONDS = 1
MAX_UNANSWERED_PINGS = 3


@dataclass(eq=False)
class Client:
    """One connection, with its subscriptions and the pings that it has not answered."""

    socket: web.WebSocketResponse
    transport: asyncio.Transport
    channels: set[str] = field(default_factory=set)
    unanswered: list[int] = field(default_factory=list)


class PriceStream:
    """The WebSocket server for tickers and order books, with switches that simulate failures."""

    def __init__(self, prices: Prices, clock: Clock) -> None:
        self.url = ""
        # If set, connections stay open but receive nothing, not even pings.
        self.silent = False
        # If set, prices stop but pings continue, so the connection still seems healthy.
        self.prices_silent = False
        # If set, new connections get HTTP 503.
        self.refusing = False
        # A change takes effect after a connection's next ping.
        self.ping_seconds: float = 5
        self.connects = 0
        self.pongs = 0
        self._prices = prices
        self._clock = clock
        self._clients: set[Client] = set()
        self._background = BackgroundTasks()

    @property
    def connections(self) -> int:
        return len(self._clients)

    @property
    def subscriptions(self) -> set[str]:
        """The symbols that any client subscribes to, spelt as `set_price()` takes them."""
        return {CHANNELS[channel].symbol for client in self._clients for channel in client.channels}

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        app = web.Application()
        app.router.add_get(PATH, self._serve)
        async with serve_on_loopback(app) as base_url:
            self.url = base_url.replace("http", "ws", 1) + PATH
            self._background.start(self._repeat_prices())
            try:
                yield
            finally:
                await self.disconnect_all()
                await self._background.stop()

    async def disconnect_all(self) -> None:
        """Drop every connection without a close frame, as a network failure does."""
        for client in list(self._clients):
            self._drop(client)
        await asyncio.sleep(0)

    def publish_price(self, symbol: str, mid: Decimal) -> None:
        for client in self._clients:
            for channel in client.channels:
                if CHANNELS[channel].symbol == symbol:
                    self._send_tick(client, channel)

    async def _serve(self, request: web.Request) -> web.StreamResponse:
        if self.refusing or request.transport is None:
            return html_reply("503 Service Unavailable", 503)
        client = Client(web.WebSocketResponse(compress=False), request.transport)
        await client.socket.prepare(request)
        self.connects += 1
        self._clients.add(client)
        self._background.start(self._keep_pinging(client))
        try:
            async for frame in client.socket:
                if frame.type in (WSMsgType.TEXT, WSMsgType.BINARY):
                    with suppress(ValueError):
                        self._receive(client, json.loads(frame.data))
        finally:
            self._clients.discard(client)
        return client.socket

    def _receive(self, client: Client, message: object) -> None:
        match message:
            case {"pong": number} if number in client.unanswered:
                self.pongs += 1
                client.unanswered.clear()
            case {"ping": _}:
                # Only the server may ping.
                self._drop(client)
            case {"event": "req", "params": {"channel": "review"}}:
                self._send(client, {"event_rep": "rep", "channel": "review", "data": self._review()})
            case {"event": "sub", "params": {"channel": str(channel), **rest}}:
                self._subscribe(client, channel, rest.get("cb_id"))
            case {"event": "unsub", "params": {"channel": str(channel)}}:
                client.channels.discard(channel)

    def _subscribe(self, client: Client, channel: str, callback_id: object) -> None:
        reply = {"event_rep": "subed", "channel": channel, "cb_id": callback_id, "ts": self._now()}
        if channel not in CHANNELS:
            self._send(client, reply | {"status": "error"})
            return
        client.channels.add(channel)
        self._send(client, reply | {"status": "ok", "lower_frame": "0"})
        self._send_tick(client, channel)

    async def _keep_pinging(self, client: Client) -> None:
        while client in self._clients:
            await asyncio.sleep(self.ping_seconds)
            if self.silent:
                continue
            if len(client.unanswered) >= MAX_UNANSWERED_PINGS:
                self._drop(client)
            else:
                client.unanswered.append(self._now())
                self._send(client, {"ping": client.unanswered[-1]})

    async def _repeat_prices(self) -> None:
        while True:
            await asyncio.sleep(REPEAT_SECONDS)
            for symbol, mid in self._prices.mids.items():
                self.publish_price(symbol, mid)

    def _send_tick(self, client: Client, channel: str) -> None:
        if self.prices_silent:
            return
        market, now = CHANNELS[channel], self._now()
        if channel.endswith("_ticker"):
            tick = self._daily_stats(market) | {"id": now // 1000, "ts": now, "lower_frame": "0"}
        else:
            # Always a full snapshot of the book. The stream calls bids "buys".
            levels = self._prices.levels
            tick = {"asks": levels(market.symbol, "sell"), "buys": levels(market.symbol, "buy")}
        self._send(client, {"channel": channel, "ts": now, "tick": tick})

    def _review(self) -> Json:
        """Return every market's daily statistics for the "review" channel, where amounts are text."""
        return {
            name: {figure: plain(Decimal(value)) for figure, value in self._daily_stats(market).items()}
            for name, market in MARKETS.items()
        }

    def _daily_stats(self, market: SpotMarket) -> Json:
        last = self._prices.last(market.symbol)
        return daily_stats(market, last) | {"open": market.opening_price, "close": last, "amount": DAILY_VOLUME * last}

    def _send(self, client: Client, message: Json) -> None:
        if not self.silent:
            # Tasks start in creation order, so frames stay in order.
            self._background.start(_write(client.socket, gzip.compress(encode(message).encode())))

    def _drop(self, client: Client) -> None:
        self._clients.discard(client)
        client.transport.close()

    def _now(self) -> int:
        return self._clock.milliseconds(time.time())


async def _write(socket: web.WebSocketResponse, frame: bytes) -> None:
    with suppress(ConnectionError):
        await socket.send_bytes(frame)
