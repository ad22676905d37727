"""An aiohttp connector that connects by a `Route`."""

import asyncio
import ssl

import aiohttp
from aiohttp.client_proto import ResponseHandler
from aiohttp.tracing import Trace

from botsvc.common.network.route import Route
from botsvc.common.tls import tls_context


class RouteConnector(aiohttp.BaseConnector):
    """A connection pool that follows a route and trusts the shared certificates."""

    allowed_protocol_schema_set = aiohttp.TCPConnector.allowed_protocol_schema_set

    def __init__(self, route: Route) -> None:
        super().__init__()
        self._route = route

    async def _create_connection(
        self,
        req: aiohttp.ClientRequest,
        traces: list[Trace],
        timeout: aiohttp.ClientTimeout,  # noqa: ASYNC109
    ) -> ResponseHandler:
        host, port = req.url.raw_host or "", req.port or 0
        context = (req.ssl if isinstance(req.ssl, ssl.SSLContext) else tls_context()) if req.is_ssl() else None
        try:
            sock = await self._route.connect(host, port, timeout.sock_connect)
            _, protocol = await asyncio.get_running_loop().create_connection(
                self._factory, sock=sock, ssl=context, server_hostname=host.rstrip(".") if context else None
            )
        except OSError as error:
            # aiohttp's message shows only `strerror`.
            cause = error if error.strerror else OSError(None, str(error) or type(error).__name__)
            raise aiohttp.ClientConnectorError(req.connection_key, cause) from error
        return protocol
