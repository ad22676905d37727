"""Stubs of CoinDCX and Telegram that use almost no CPU.

They check no signatures, and fill every order as it arrives.
"""

import asyncio
import json
import time
from collections import Counter, defaultdict
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any

import aiohttp
from aiohttp import web

from botsvc.config import Settings
from botsvc.sandbox.exchanges import CoinDcxSim

PRICE = 60_000
_PING_SECONDS = 25
_BOT = {"id": 1, "is_bot": True, "first_name": "Bench", "username": "bench_bot"}


class StubServer:
    """Answers the service's CoinDCX and Telegram requests, counts them, and records when they arrive."""

    def __init__(self, public_urls: dict[str, str], http: aiohttp.ClientSession) -> None:
        self._public_urls = public_urls
        self._http = http
        self._public_replies: dict[str, bytes] = {}
        self._updates: asyncio.Queue[dict[str, Any]] = asyncio.Queue()
        self.messages = 0
        self.url = self.futures_url = ""
        # Counts of exchange requests by path, of orders, and of orders that were the first request on a connection.
        self.requests: Counter[str] = Counter()
        self.orders = 0
        self.orders_on_new_connections = 0
        self._connections: set[object] = set()
        self._next_order: dict[str, asyncio.Future[float]] = {}
        self._next_message: dict[int, asyncio.Future[float]] = {}
        self.sockets: dict[str, dict[str, web.WebSocketResponse]] = defaultdict(dict)

    @property
    def settings(self) -> dict[str, str]:
        """Settings that point every external URL at this server, so that nothing real is called."""
        urls = {name.upper(): self.url for name, field in Settings.model_fields.items() if "://" in str(field.default)}
        return urls | {"TELEGRAM_TOKEN": "1:bench", "COINDCX_FUTURES_STREAM_URL": self.futures_url}

    def next_order(self, key: str) -> asyncio.Future[float]:
        """Return a future for the `time.perf_counter()` at which this API key's next order arrives."""
        return self._next_order.setdefault(key, asyncio.get_running_loop().create_future())

    def next_message(self, user_id: int) -> asyncio.Future[float]:
        """Return a future for the `time.perf_counter()` at which the next Telegram message to this user arrives."""
        return self._next_message.setdefault(user_id, asyncio.get_running_loop().create_future())

    def send_user_message(self, user_id: int, text: str) -> None:
        """Queue a message from a user, for the bot's next getUpdates call."""
        user = {"id": user_id, "is_bot": False, "first_name": "Trader"}
        self._updates.put_nowait(
            {"update_id": time.time_ns() // 1000, "message": self._message(user_id) | {"from": user, "text": text}}
        )

    async def push_fill(self, key: str) -> None:
        """Send a filled order on this API key's spot stream."""
        order = self._filled(
            {"market": "BTCUSDT", "side": "buy", "order_type": "market_order", "total_quantity": 0.001}
        )
        event = ["order-update", {"event": "order-update", "data": json.dumps([order])}]
        await self.sockets["spot"][key].send_str(f"42{json.dumps(event)}")

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        now, path = time.perf_counter(), request.path
        if path.startswith("/bot"):
            return web.json_response({"ok": True, "result": await self._telegram(request, now)})
        if path.startswith("/socket.io"):
            return await self._stream(request)
        self.requests[path] += 1
        key, is_new = request.headers.get("X-AUTH-APIKEY"), request.protocol not in self._connections
        self._connections.add(request.protocol)
        if key is None:
            return web.Response(body=await self._public(request), content_type="application/json")
        try:
            body = await request.read()
        except ConnectionResetError:
            # The service was killed at the end of its run.
            return web.Response()
        if not path.endswith("/orders/create"):
            return web.json_response([])
        self.orders += 1
        self.orders_on_new_connections += is_new
        if waiter := self._next_order.pop(key, None):
            waiter.set_result(now)
        return web.json_response({"orders": [self._filled(json.loads(body))]})

    def _filled(self, order: dict[str, Any]) -> dict[str, Any]:
        millis = int(time.time() * 1000)
        fill = {"status": "filled", "remaining_quantity": 0, "avg_price": PRICE, "fee_amount": 0.06, "fee": 0.1}
        return order | fill | {"id": str(time.time_ns()), "created_at": millis, "updated_at": millis}

    async def _public(self, request: web.BaseRequest) -> bytes:
        """Answer a request for rules or prices with the simulator's reply, which is fetched only once."""
        if request.path_qs not in self._public_replies:
            host = self._public_urls["COINDCX_PUBLIC_URL" if "market_data" in request.path else "COINDCX_API_URL"]
            async with self._http.get(host + request.path_qs) as reply:
                self._public_replies[request.path_qs] = await reply.read()
        return self._public_replies[request.path_qs]

    async def _stream(self, request: web.BaseRequest) -> web.WebSocketResponse:
        """Serve one Socket.IO connection, and register it under the API key that joins on it."""
        socket, kind = web.WebSocketResponse(), "futures" if self.futures_url.endswith(request.host) else "spot"
        await socket.prepare(request)
        hello = {"sid": "s", "upgrades": [], "pingInterval": _PING_SECONDS * 1000, "pingTimeout": 60_000}
        await socket.send_str(f"0{json.dumps(hello)}")
        key, ping_at = "", time.monotonic() + _PING_SECONDS
        while not socket.closed:
            try:
                text = str((await socket.receive(max(0.01, ping_at - time.monotonic()))).data)
            except TimeoutError:
                ping_at += _PING_SECONDS
                with suppress(ConnectionResetError):
                    await socket.send_str("2")
                continue
            if text.startswith("40"):
                await socket.send_str('40{"sid":"s"}')
            elif text.startswith('42["join"') and (key := json.loads(text[2:])[1].get("apiKey", "")):
                self.sockets[kind][key] = socket
        if self.sockets[kind].get(key) is socket:
            del self.sockets[kind][key]
        return socket

    async def _telegram(self, request: web.BaseRequest, now: float) -> object:
        method, fields = request.path.rpartition("/")[2], await request.post()
        if method == "getUpdates":
            try:
                return [await asyncio.wait_for(self._updates.get(), 1)]
            except TimeoutError:
                return []
        if not method.startswith("send"):
            return _BOT if method == "getMe" else True
        user_id = int(str(fields["chat_id"]))
        if waiter := self._next_message.pop(user_id, None):
            waiter.set_result(now)
        return self._message(user_id)

    def _message(self, user_id: int) -> dict[str, Any]:
        self.messages += 1
        return {"message_id": self.messages, "date": int(time.time()), "chat": {"id": user_id, "type": "private"}}


@asynccontextmanager
async def open_stub_server() -> AsyncIterator[StubServer]:
    """Run the stubs on two loopback ports. The second one identifies the futures stream."""
    async with AsyncExitStack() as stack:
        simulator = await stack.enter_async_context(CoinDcxSim().running())
        stubs = StubServer(simulator.settings, await stack.enter_async_context(aiohttp.ClientSession()))
        runner = web.ServerRunner(web.Server(stubs.handle, access_log=None), shutdown_timeout=0.1)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        for _ in range(2):
            await web.TCPSite(runner, "127.0.0.1", 0, backlog=4096).start()
        stubs.url, stubs.futures_url = (f"http://127.0.0.1:{port}" for _, port in runner.addresses)
        yield stubs
