"""The route that all connections to exchanges take.

It is set once for the process and not passed to each adapter, so that an adapter cannot leave the proxy out, and one
that was written before there was a proxy uses it too.
"""

from collections.abc import Container

import httpx

from botsvc.common.network.proxy import Proxy
from botsvc.common.network.route import Route
from botsvc.common.network.tunnel import ProxyFailed
from botsvc.config import Settings

_TUNNEL_SECONDS = 5
_PORTS = {"http": 80, "ws": 80, "https": 443, "wss": 443}

_route = Route(prefer_ipv4=True)


def exchange_route(settings: Settings) -> Route:
    """Return the route to exchanges under these settings."""
    return Route(Proxy.of(settings.proxy_url), prefer_ipv4=True)


async def proxy_failure(settings: Settings, exchange_names: Container[str]) -> str | None:
    """Return why the proxy opens a tunnel to none of these exchanges. Return None if it opens one, or none is set."""
    route, failure = exchange_route(settings), None
    if route.proxy is None:
        return None
    urls = [httpx.URL(url) for name, url in settings if name.endswith("_url") and name.split("_")[0] in exchange_names]
    for host, port in dict.fromkeys((url.raw_host, url.port or _PORTS[url.scheme]) for url in urls):
        try:
            (await route.connect(host.decode(), port, _TUNNEL_SECONDS)).close()
        except ProxyFailed as error:
            failure = str(error)
        else:
            return None
    return failure


def use_route(route: Route) -> None:
    """Set the route of every `Transport` and `socket_session` that is created from now on."""
    global _route
    _route = route


def current_route() -> Route:
    return _route
