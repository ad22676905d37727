"""Opens a socket to a server, directly or through a proxy."""

import asyncio
import errno
import ipaddress
import socket
from collections.abc import Sequence
from dataclasses import dataclass

from aiohappyeyeballs import AddrInfoType, start_connection

from botsvc.common.network.proxy import Proxy
from botsvc.common.network.tunnel import ProxyFailed, open_tunnel

# The wait for one of a server's addresses before the next is tried beside it.
_NEXT_ADDRESS_SECONDS = 0.25
# These mean that this machine has no IPv4, and not that the server is down.
_NO_IPV4 = (errno.ENETUNREACH, errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL)


@dataclass(frozen=True)
class Route:
    """How connections leave this machine.

    With `prefer_ipv4`, a direct connection uses IPv6 only if the server or this machine has no IPv4. A slow or refused
    IPv4 connection is not tried again over IPv6, where it would come from an address that an API key is not bound to.
    """

    proxy: Proxy | None = None
    prefer_ipv4: bool = False

    async def connect(self, host: str, port: int, seconds: float | None = None) -> socket.socket:
        """Return a connected, non-blocking socket, or raise OSError. With a proxy, the error is ProxyFailed."""
        try:
            async with asyncio.timeout(seconds):
                if self.proxy:
                    return await _connect_through(self.proxy, host, port)
                addresses = await _resolve(host, port)
                return await (_connect_ipv4_first if self.prefer_ipv4 else _connect)(addresses)
        except TimeoutError:
            if self.proxy:
                raise ProxyFailed("the proxy opened no tunnel in time") from None
            raise


DIRECT = Route()


async def _connect_through(proxy: Proxy, host: str, port: int) -> socket.socket:
    try:
        sock = await _connect(await _resolve(proxy.host, proxy.port))
    except socket.gaierror:
        raise ProxyFailed("the proxy was not found in DNS") from None
    except OSError:
        raise ProxyFailed("the proxy takes no connection") from None
    try:
        await open_tunnel(sock, proxy, host, port)
    except BaseException:
        sock.close()
        raise
    return sock


async def _connect_ipv4_first(addresses: Sequence[AddrInfoType]) -> socket.socket:
    # Loopback stays with IPv4, since "localhost" may be served on either.
    first = [each for each in addresses if each[0] == socket.AF_INET or ipaddress.ip_address(each[4][0]).is_loopback]
    ipv6 = [each for each in addresses if each not in first]
    if first:
        try:
            return await _connect(first)
        except OSError as error:
            if not ipv6 or error.errno not in _NO_IPV4:
                raise
    return await _connect(ipv6)


async def _resolve(host: str, port: int) -> Sequence[AddrInfoType]:
    try:
        # A literal address needs no thread.
        return socket.getaddrinfo(host, port, socket.AF_UNSPEC, socket.SOCK_STREAM, 0, socket.AI_NUMERICHOST)
    except socket.gaierror:
        return await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)


async def _connect(addresses: Sequence[AddrInfoType]) -> socket.socket:
    return await start_connection(addresses, happy_eyeballs_delay=_NEXT_ADDRESS_SECONDS)
