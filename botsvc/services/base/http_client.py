"""Opens the HTTP client for the few requests that go neither to an exchange nor through aiogram."""

import httpx
from pydantic import SecretStr

from botsvc.common.network.http import RouteTransport
from botsvc.common.network.proxy import Proxy
from botsvc.common.network.route import Route


def open_http_client(proxy_url: SecretStr | None = None) -> httpx.AsyncClient:
    """Return a client that ignores the environment's proxies. It has no timeout, so each caller sets a total one.

    Besides httpx's errors, a request can raise OSError.
    """
    transport = RouteTransport(Route(Proxy.of(proxy_url)), idle_connections=2, idle_seconds=5)
    return httpx.AsyncClient(transport=transport, trust_env=False, timeout=None)
