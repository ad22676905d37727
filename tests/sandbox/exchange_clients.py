"""Bare clients for the simulated exchanges. They share no code with the simulators or the adapters."""

import asyncio
import hmac
import json
import ssl
import time
from contextlib import asynccontextmanager
from decimal import Decimal
from urllib.parse import urlencode

import httpx
import socketio

# Loading the certificate store for each client would take longer than the tests.
NO_CERTIFICATES = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


def http_client(base_url):
    return httpx.AsyncClient(base_url=base_url, verify=NO_CERTIFICATES, trust_env=False)


def exact(response):
    return json.loads(response.text, parse_float=Decimal)


def sign(secret, text):
    return hmac.digest(secret.encode(), text.encode(), "sha256").hex()


def now_ms():
    return time.time_ns() // 1_000_000


async def until(condition):
    for _ in range(600):
        if condition():
            return
        await asyncio.sleep(0.005)
    raise AssertionError("it never happened")


class CoinDcxClient:
    def __init__(self, sim, http):
        self.sim, self.http, self.account = sim, http, sim.open_account()

    async def send(self, route, text, signed_text=None, method="POST", **options):
        headers = {
            "Content-Type": "application/json",
            "X-AUTH-APIKEY": self.account.key,
            "X-AUTH-SIGNATURE": sign(self.account.secret, signed_text or text),
        }
        return await self.http.request(method, f"/exchange/v1/{route}", content=text, headers=headers, **options)

    async def call(self, route, **fields):
        return await self.send(route, json.dumps({"timestamp": now_ms()} | fields))

    async def futures(self, route, method="POST", **fields):
        text = json.dumps({"timestamp": now_ms()} | fields)
        return await self.send(f"derivatives/futures/{route}", text, method=method)

    async def place(self, **changes):
        """By default, a buy that rests."""
        order = {"market": "BTCUSDT", "side": "buy", "order_type": "limit_order"}
        return await self.call("orders/create", **order | {"total_quantity": 0.01, "price_per_unit": 59000} | changes)

    async def status(self, order):
        return exact(await self.call("orders/status", id=order.id))

    @asynccontextmanager
    async def socket(self, secret=None, stream=None):
        """Yields the Socket.IO client and a growing list of (event, argument)."""
        stream = stream or self.sim.stream
        socket, events, joins = socketio.AsyncClient(reconnection=False, handle_sigint=False), [], stream.joins
        socket.on("*", lambda event, argument: events.append((event, argument)))
        await socket.connect(stream.url, transports=["websocket"])
        try:
            signature = sign(secret or self.account.secret, '{"channel":"coindcx"}')
            await socket.emit(
                "join", {"channelName": "coindcx", "apiKey": self.account.key, "authSignature": signature}
            )
            await until(lambda: stream.joins > joins)
            yield socket, events
        finally:
            await socket.disconnect()


class BitdaxClient:
    def __init__(self, sim, http):
        self.sim, self.http, self.account = sim, http, sim.open_account()

    async def call(self, method, route, body=None, nonce=None, secret=None):
        key, nonce = self.account.key, str(nonce or now_ms())
        headers = {"APIKEY": key, "NONCE": nonce, "SIGNATURE": sign(secret or self.account.secret, key + nonce).upper()}
        return await self.http.request(method, route, json=body, headers=headers)

    async def place(self, **changes):
        """By default, a buy that rests."""
        order = {"type": 0, "pair": "BTC-USDT", "operation": 0, "quantity": 0.01, "price": 59000}
        return await self.call("POST", "order", order | changes)

    async def details(self, order):
        return exact(await self.call("GET", f"order/{order.id}"))


class CobidexClient:
    def __init__(self, sim, http):
        self.sim, self.http, self.account = sim, http, sim.open_account()

    async def call(self, method, route, secret=None, **fields):
        path, body, stamp = f"/fapi/v1/{route}", "", str(now_ms())
        if method == "POST":
            body = json.dumps(fields)
        elif fields:
            path += f"?{urlencode(fields)}"
        headers = {
            "Content-Type": "application/json",
            "X-CH-APIKEY": self.account.key,
            "X-CH-TS": stamp,
            "X-CH-SIGN": sign(secret or self.account.secret, stamp + method + path + body),
        }
        return await self.http.request(method, path, content=body, headers=headers)

    async def get(self, route, **fields):
        return exact(await self.call("GET", route, **{"contractName": "E-BTC-USDT"} | fields))

    async def post(self, route, **fields):
        return exact(await self.call("POST", route, **{"contractName": "E-BTC-USDT"} | fields))

    async def place(self, **changes):
        """By default, an isolated buy that opens 0.01 BTC at once."""
        order = {"side": "BUY", "type": "LIMIT", "open": "OPEN", "positionType": 2, "volume": 10, "price": 60100}
        return await self.post("order", **order | changes)


@asynccontextmanager
async def cobidex_client(sim):
    async with sim.running(), http_client(sim.settings["COBIDEX_FUTURES_URL"]) as http:
        yield CobidexClient(sim, http)


@asynccontextmanager
async def coindcx_client(sim):
    async with sim.running(), http_client(sim.settings["COINDCX_API_URL"]) as http:
        yield CoinDcxClient(sim, http)


@asynccontextmanager
async def bitdax_client(sim):
    async with sim.running(), http_client(sim.settings["BITDAX_API_URL"]) as http:
        yield BitdaxClient(sim, http)
