"""A simulated service that tells its caller their public IP address."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from botsvc.sandbox.loopback import serve_on_loopback


class IpEcho:
    """Answers every GET with `reply`, which starts as an address that is reserved for documentation."""

    def __init__(self) -> None:
        self.reply = "203.0.113.7"
        self.requests = 0
        self.url = ""

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        app = web.Application()
        app.router.add_get("/", self._answer)
        async with serve_on_loopback(app) as self.url:
            yield

    async def _answer(self, _: web.Request) -> web.Response:
        self.requests += 1
        return web.Response(text=f"{self.reply}\n")
