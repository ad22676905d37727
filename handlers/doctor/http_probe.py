"""Makes HTTP requests with a timeout, and explains in plain words why one got no answer."""

import asyncio
import socket
import ssl
from typing import Any
from urllib.parse import urlsplit

import httpx

from botsvc.domain.amounts import duration
from botsvc.exchanges.transport import USER_AGENT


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
        # Like the service, it uses no proxy. Like TradingView and Telegram, it follows no redirect.
        self._client = httpx.AsyncClient(
            verify=httpx.create_ssl_context(), trust_env=False, headers={"User-Agent": USER_AGENT}, timeout=None
        )

    async def request(self, url: str, method: str = "GET") -> httpx.Response:
        try:
            async with asyncio.timeout(self.seconds):
                return await self._client.request(method, url)
        except TimeoutError:
            raise ProbeFailed(f"did not answer in {duration(self.seconds)}") from None
        except httpx.ConnectError as error:
            raise _why_not_connected(error) from None
        except (httpx.UnsupportedProtocol, httpx.InvalidURL, UnicodeError):
            raise UnknownHost("is not an address that HTTP can call") from None
        except httpx.HTTPError:
            raise ProbeFailed("broke the connection before it answered") from None

    async def close(self) -> None:
        await self._client.aclose()


def json_object(response: httpx.Response) -> dict[str, Any]:
    """Return the body if it is a JSON object, and an empty dict otherwise."""
    try:
        data = response.json()
    except ValueError:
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
