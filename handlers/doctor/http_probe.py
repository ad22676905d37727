"""Makes HTTP requests with a timeout, and explains in plain words why one got no answer."""

import asyncio
import socket
import ssl
from typing import Any
from urllib.parse import urlsplit

import httpx

from botsvc.common.network.body import ACCEPT_ENCODING, BodyTooLarge, read_body
from botsvc.common.network.http import RouteTransport
from botsvc.common.network.route import DIRECT, Route
from botsvc.common.network.tunnel import ProxyFailed
from botsvc.domain.amounts import duration
from botsvc.exchanges.transport import USER_AGENT

_HEADERS = {"User-Agent": USER_AGENT, "Accept-Encoding": ACCEPT_ENCODING}
_MAX_BYTES = 1024 * 1024


class ProbeFailed(Exception):
    """A request got no usable answer.

    The message completes a sentence that begins with the server's name. It never includes the URL, which may hold a
    token.
    """


class UnknownHost(ProbeFailed):
    """The host was not found in DNS, or the URL is not a valid HTTP address."""


class BadTls(ProbeFailed):
    """The TLS handshake failed, or the certificate was rejected."""


class HttpProbe:
    """An HTTP client that raises ProbeFailed when a request gets no answer within `seconds`."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._clients: dict[Route, httpx.AsyncClient] = {}

    async def request(self, url: str, method: str = "GET", route: Route = DIRECT) -> httpx.Response:
        """Return the response, with its body decompressed. Like TradingView and Telegram, this follows no redirect."""
        if route not in self._clients:
            self._clients[route] = httpx.AsyncClient(
                transport=RouteTransport(route), trust_env=False, headers=_HEADERS, timeout=None
            )
        try:
            async with asyncio.timeout(self.seconds), self._clients[route].stream(method, url) as response:
                body = await read_body(response, _MAX_BYTES)
        except BodyTooLarge:
            raise ProbeFailed("sent a reply that is too large to read") from None
        except ProxyFailed as error:
            raise ProbeFailed(f"could not be reached: {error}") from None
        except TimeoutError:
            raise ProbeFailed(f"did not answer in {duration(self.seconds)}") from None
        except httpx.ConnectError as error:
            raise _why_not_connected(error) from None
        except (httpx.UnsupportedProtocol, httpx.InvalidURL, UnicodeError):
            raise UnknownHost("is not an address that HTTP can call") from None
        except (httpx.HTTPError, OSError):
            raise ProbeFailed("broke the connection before it answered") from None
        response.headers.pop("Content-Encoding", None)
        return httpx.Response(response.status_code, headers=response.headers, content=body, request=response.request)

    async def close(self) -> None:
        for client in self._clients.values():
            await client.aclose()


def json_object(response: httpx.Response) -> dict[str, Any]:
    """Return the body if it is a JSON object, and an empty dict otherwise."""
    try:
        data = response.json()
    except (ValueError, RecursionError):
        return {}
    return data if isinstance(data, dict) else {}


def origin(url: str) -> str:
    """Return a URL's scheme, host and port. The password and the path are dropped, as either may be a secret."""
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"


def _why_not_connected(error: BaseException | None) -> ProbeFailed:
    while error:
        if isinstance(error, ssl.SSLCertVerificationError):
            return BadTls(f"has a certificate that is not accepted: {error.verify_message.rstrip('.')}")
        if isinstance(error, ssl.SSLError):
            return BadTls("offers no certificate for that name, or does not speak HTTPS")
        if isinstance(error, socket.gaierror):
            return UnknownHost("was not found in DNS")
        error = error.__cause__ or error.__context__
    return ProbeFailed("takes no connection")
