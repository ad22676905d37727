"""Shows the IP address that API keys must be bound to."""

from botsvc.config import Settings
from botsvc.exchanges.outbound_ip import LookupFailed, OutboundAddress, fetch_outbound_ip
from botsvc.exchanges.routing import exchange_route
from handlers.doctor.findings import Finding, ok, warning
from handlers.doctor.http_probe import origin


async def check_outbound_ip(settings: Settings, seconds: float) -> Finding:
    route = exchange_route(settings)
    try:
        address = await fetch_outbound_ip(settings.outbound_ip_url, route, seconds)
    except LookupFailed as error:
        suspects = "BOTSVC_PROXY_URL" if route.proxy else "the firewall"
        how_to_find = OutboundAddress(None, is_proxied=route.proxy is not None).how_to_find
        return warning(
            f"Not known, so /connect cannot show it: {origin(settings.outbound_ip_url)} {error}.",
            f"Check {suspects}, or set BOTSVC_OUTBOUND_IP_URL to another service. {how_to_find}",
        )
    return ok(f"Exchanges see {address}{', through the proxy' if route.proxy else ''}. Bind API keys to that address.")
