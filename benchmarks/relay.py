"""The baseline to compare with: a bare relay that signs and forwards each alert, and stores nothing."""

import hashlib
import hmac
import json
import sys
import time
from collections.abc import AsyncIterator

import aiohttp
from aiohttp import web

_HTTP = web.AppKey("http", aiohttp.ClientSession)


def build(exchange_url: str) -> web.Application:
    async def client(app: web.Application) -> AsyncIterator[None]:
        async with aiohttp.ClientSession() as app[_HTTP]:
            yield

    async def relay(request: web.Request) -> web.Response:
        alert, key = json.loads(await request.read()), request.match_info["token"]
        order = {"market": alert["symbol"], "side": alert["action"], "total_quantity": alert["quantity"]}
        body = json.dumps(order | {"order_type": "market_order", "timestamp": int(time.time() * 1000)}).encode()
        headers = {"X-AUTH-APIKEY": key, "X-AUTH-SIGNATURE": hmac.new(key.encode(), body, hashlib.sha256).hexdigest()}
        async with request.app[_HTTP].post(
            f"{exchange_url}/exchange/v1/orders/create", data=body, headers=headers
        ) as reply:
            await reply.read()
        return web.json_response({"status": "accepted"})

    app = web.Application()
    app.cleanup_ctx.append(client)
    app.add_routes([web.post("/hooks/tradingview/{token}", relay)])
    return app


if __name__ == "__main__":
    web.run_app(build(sys.argv[1]), host="127.0.0.1", port=int(sys.argv[2]), access_log=None, print=None)
