"""An httpx transport that connects by a `Route`."""

from collections.abc import Iterable

import anyio.abc
import httpcore
import httpx
from httpcore._backends.anyio import AnyIOStream

from botsvc.common.network.route import Route
from botsvc.common.network.tunnel import ProxyFailed
from botsvc.common.tls import tls_context


class RouteTransport(httpx.AsyncHTTPTransport):
    """A connection pool that follows a route and trusts the shared certificates.

    Besides httpx's errors, a request can raise OSError: ProxyFailed, or an `ssl.SSLError` for a bad TLS record.
    """

    def __init__(self, route: Route, *, idle_connections: int = 0, idle_seconds: float = 0) -> None:
        """Create the pool, which keeps up to `idle_connections` open for `idle_seconds` after their last use."""
        # httpx has no option for a network backend, so the pool that it would build is built here.
        self._pool = httpcore.AsyncConnectionPool(
            ssl_context=tls_context(),
            max_connections=None,
            max_keepalive_connections=idle_connections,
            keepalive_expiry=idle_seconds,
            network_backend=_RouteBackend(route),
        )


class _RouteBackend(httpcore.AsyncNetworkBackend):
    def __init__(self, route: Route) -> None:
        self._route = route

    async def connect_tcp(
        self,
        host: str,
        port: int,
        timeout: float | None = None,  # noqa: ASYNC109
        local_address: str | None = None,
        socket_options: Iterable[httpcore.SOCKET_OPTION] | None = None,
    ) -> httpcore.AsyncNetworkStream:
        try:
            sock = await self._route.connect(host, port, timeout)
        except ProxyFailed:
            raise
        except TimeoutError as error:
            raise httpcore.ConnectTimeout from error
        except OSError as error:
            raise httpcore.ConnectError(str(error)) from error
        try:
            stream = await anyio.abc.SocketStream.from_socket(sock)
        except ValueError as error:
            # anyio's error for a socket that the server has already reset.
            sock.close()
            raise httpcore.ConnectError(str(error)) from error
        # anyio does this for its own connections, but not here. Without it, a server could fill memory unasked.
        stream._transport.pause_reading()  # type: ignore[attr-defined]
        return AnyIOStream(stream)
