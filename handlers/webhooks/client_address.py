"""Finds the IP address of a request's client, behind trusted proxies."""

from collections.abc import Sequence
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address

from aiohttp import web


def client_ip(request: web.Request, proxies: Sequence[IPv4Network | IPv6Network]) -> IPv4Address | IPv6Address | str:
    """Return the address of the nearest hop that is not a trusted proxy, or a description if it is malformed.

    Anyone can write X-Forwarded-For, so it is read from its end, and only as far as trusted proxies wrote it.
    """
    forwarded = [hop for header in request.headers.getall("X-Forwarded-For", ()) for hop in header.split(",")]
    hops = [*forwarded, request.remote or ""]
    while True:
        try:
            address = ip_address(hops.pop().strip())
        except ValueError:
            return "an unknown address"
        address = getattr(address, "ipv4_mapped", None) or address
        if not hops or not any(address in network for network in proxies):
            return address
