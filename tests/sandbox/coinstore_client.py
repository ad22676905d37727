"""A bare client for the simulated Coinstore. It shares no code with the simulator."""

import json
from contextlib import asynccontextmanager
from urllib.parse import urlencode

from botsvc.sandbox.exchanges import CoinstoreSim
from tests.sandbox.exchange_clients import exact, http_client, now_ms, sign

RESTING_BUY = {"side": "BUY", "ordType": "LIMIT", "ordPrice": "59000", "ordQty": "0.01"}


def signature(secret, expires, payload):
    return sign(sign(secret, str(expires // 30_000)), payload)


class CoinstoreClient:
    def __init__(self, sim, http):
        self.sim, self.http, self.account = sim, http, sim.open_account()

    async def send(self, method, path, query="", body="", signed=None):
        expires = now_ms()
        headers = {
            "Content-Type": "application/json",
            "X-CS-APIKEY": self.account.key,
            "X-CS-EXPIRES": str(expires),
            "X-CS-SIGN": signature(self.account.secret, expires, signed or query + body),
        }
        return await self.http.request(method, f"{path}?{query}" if query else path, content=body, headers=headers)

    async def get(self, path, **query):
        return exact(await self.send("GET", path, query=urlencode(query)))

    async def post(self, path, **fields):
        return exact(await self.send("POST", path, body=json.dumps(fields)))

    async def place(self, **changes):
        """By default, a buy that rests."""
        order = {"symbol": "BTCUSDT", "timestamp": now_ms()} | RESTING_BUY | changes
        return await self.post("/trade/order/place", **order)

    async def placed(self, **changes):
        assert int((await self.place(**changes))["code"]) == 0
        return self.account.orders[-1]

    async def info(self, order):
        data = (await self.get("/v2/trade/order/orderInfo", ordId=order.id))["data"]
        return data[0] if isinstance(data, list) else data


@asynccontextmanager
async def coinstore_client(style="notes", limited=False):
    async with CoinstoreSim(style).running() as sim, http_client(sim.settings["COINSTORE_API_URL"]) as http:
        if not limited:
            sim.rate_limit_per_second = 1000
        yield CoinstoreClient(sim, http)
