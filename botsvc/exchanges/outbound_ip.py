"""Finds the IP address that exchanges see this server's requests come from."""

import asyncio
import ipaddress
import math
import time
from dataclasses import dataclass

import httpx
import structlog

from botsvc.common.network.body import BodyTooLarge, read_body
from botsvc.common.network.http import RouteTransport
from botsvc.common.network.route import Route
from botsvc.common.network.tunnel import ProxyFailed
from botsvc.config import Settings
from botsvc.exchanges.routing import exchange_route
from botsvc.exchanges.transport import USER_AGENT

log = structlog.get_logger()

# Someone is waiting in the chat.
_TIMEOUT_SECONDS = 2.5
# Short, because a key is refused just when the address has changed.
_CACHE_SECONDS = 60
_MAX_BYTES = 1024


@dataclass(frozen=True)
class OutboundAddress:
    """The result of a look-up. `ip` is None if it failed."""

    ip: str | None
    is_proxied: bool

    @property
    def how_to_find(self) -> str:
        if self.is_proxied:
            return "Exchanges see the proxy's address: ask whoever runs the proxy."
        return "The server's hosting provider shows it, as does “curl -4 icanhazip.com” on the server."

    @property
    def sentence(self) -> str:
        """Text for the user that gives the address, or says how to find it."""
        if self.ip is None:
            return f"I could not look up this server's IP address. {self.how_to_find}"
        return f"This server's IP address is {self.ip}."


class LookupFailed(Exception):
    """The echo service gave no address. The message completes a sentence that begins with the service's name."""


async def fetch_outbound_ip(url: str, route: Route, seconds: float) -> str:
    """Ask a service that answers with the caller's IP address as plain text, or raise LookupFailed."""
    try:
        async with asyncio.timeout(seconds), RouteTransport(route) as transport:
            request = httpx.Request("GET", url, headers={"User-Agent": USER_AGENT, "Accept": "text/plain"})
            response = await transport.handle_async_request(request)
            body = await read_body(response, _MAX_BYTES)
    except TimeoutError:
        raise LookupFailed("did not answer in time") from None
    except ProxyFailed as error:
        raise LookupFailed(f"could not be reached: {error}") from None
    except (httpx.HTTPError, httpx.InvalidURL, OSError, UnicodeError):
        raise LookupFailed("could not be reached") from None
    except BodyTooLarge:
        body = b""
    if response.status_code != httpx.codes.OK:
        raise LookupFailed(f"answered HTTP {response.status_code}")
    try:
        # An IPv6 address may end in % and any text, which would reach the chat.
        return str(ipaddress.ip_address(body.decode().strip().replace("%", " ")))
    except ValueError:
        raise LookupFailed("answered with something other than an IP address") from None


class OutboundIp:
    """Looks the address up when it is first needed, by the exchanges' route, and caches the result briefly."""

    def __init__(self, settings: Settings) -> None:
        self._url = settings.outbound_ip_url
        self._route = exchange_route(settings)
        self._lock = asyncio.Lock()
        self._address: str | None = None
        self._expires_at = -math.inf

    async def get(self) -> OutboundAddress:
        """Return the address, waiting a few seconds at most. A failure is cached too, so that callers wait once."""
        async with self._lock:
            if time.monotonic() >= self._expires_at:
                try:
                    self._address = await fetch_outbound_ip(self._url, self._route, _TIMEOUT_SECONDS)
                except LookupFailed as error:
                    self._address = None
                    log.warning("outbound IP address not found", reason=f"BOTSVC_OUTBOUND_IP_URL {error}")
                self._expires_at = time.monotonic() + _CACHE_SECONDS
            return OutboundAddress(self._address, is_proxied=self._route.proxy is not None)
