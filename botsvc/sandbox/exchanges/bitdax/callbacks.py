"""The order callbacks that BitDAX posts to an account's URL."""

import ipaddress
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import aiohttp
from yarl import URL

from botsvc.sandbox.exchanges.background import BackgroundTasks
from botsvc.sandbox.exchanges.bitdax.gateway import signature
from botsvc.sandbox.exchanges.bitdax.views import Views
from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.model import SimAccount, SimOrder, SimTrade, Style
from botsvc.sandbox.exchanges.wire import encode

TIMEOUT_SECONDS = 5


def is_loopback(url: str) -> bool:
    """Return whether the URL is HTTP(S) on localhost or a loopback address.

    The URL is parsed as aiohttp will parse it. Other host names are not resolved, since they could point anywhere.
    """
    try:
        parsed = URL(url)
        host = parsed.host or ""
        return parsed.scheme in ("http", "https") and (host == "localhost" or ipaddress.ip_address(host).is_loopback)
    except ValueError:
        return False


class Callbacks:
    """Posts a signed callback for each fill and cancellation, to loopback URLs only."""

    def __init__(self, style: Style, clock: Clock, views: Views) -> None:
        self.statuses: list[int] = []
        self._nonces_per_second = 1 if style == "notes" else 1000
        self._clock = clock
        self._views = views
        self._background = BackgroundTasks()
        self._session: aiohttp.ClientSession | None = None

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        # A callback is never retried, so it must not be lost on a stale keep-alive connection.
        connector = aiohttp.TCPConnector(force_close=True)
        timeout = aiohttp.ClientTimeout(total=TIMEOUT_SECONDS)
        async with aiohttp.ClientSession(connector=connector, timeout=timeout) as self._session:
            try:
                yield
            finally:
                self._session = None
                await self._background.stop()

    def headers(self, account: SimAccount, age_seconds: float = 0) -> dict[str, str]:
        nonce = str(int((self._clock.now() - age_seconds) * self._nonces_per_second))
        return {"APIKEY": account.key, "NONCE": nonce, "SIGNATURE": signature(account, nonce)}

    def publish(self, order: SimOrder, trade: SimTrade | None) -> None:
        url = order.account.callback_url
        if self._session and url and is_loopback(url) and (trade or order.status == "cancelled"):
            headers = self.headers(order.account) | {"Content-Type": "application/json"}
            self._background.start(self._post(self._session, url, headers, encode(self._views.callback(order))))

    async def _post(self, session: aiohttp.ClientSession, url: str, headers: dict[str, str], body: str) -> None:
        with suppress(aiohttp.ClientError, TimeoutError):
            # A redirect could lead off loopback.
            async with session.post(url, data=body, headers=headers, allow_redirects=False) as response:
                self.statuses.append(response.status)
