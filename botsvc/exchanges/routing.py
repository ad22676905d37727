"""The route that all connections to exchanges take.

It is set once for the process and not passed to each adapter, so that an adapter cannot leave the proxy out, and one
that was written before there was a proxy uses it too.
"""

from botsvc.common.network.proxy import Proxy
from botsvc.common.network.route import Route
from botsvc.config import Settings

_route = Route(prefer_ipv4=True)


def exchange_route(settings: Settings) -> Route:
    """Return the route to exchanges under these settings."""
    return Route(Proxy.of(settings.proxy_url), prefer_ipv4=True)


def use_route(route: Route) -> None:
    """Set the route of every `Transport` and `socket_session` that is created from now on."""
    global _route
    _route = route


def current_route() -> Route:
    return _route
