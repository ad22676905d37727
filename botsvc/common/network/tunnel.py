"""Asks a proxy for a tunnel to a server, with HTTP CONNECT or SOCKS5.

Plain HTTP is tunnelled too. If the proxy forwarded the request instead, its own error page could not be told from the
server's answer. The proxy resolves the server's name.
"""

import asyncio
import re
import socket

from socksio import SOCKSError, socks5

from botsvc.common.network.proxy import Proxy, host_and_port

_MAX_HEADER_BYTES = 16 * 1024
_LOGIN_REFUSED = "the proxy did not accept the user name and password"
# The length of the address in a SOCKS5 reply, by its type. A domain name gives its own length.
_SOCKS_ADDRESS_BYTES = {1: 4, 4: 16}


class ProxyFailed(OSError):
    """The proxy opened no tunnel, so nothing reached the server. The text is a clause that starts "the proxy"."""


async def open_tunnel(sock: socket.socket, proxy: Proxy, host: str, port: int) -> None:
    """Turn a socket that is connected to the proxy into one that reaches the server, or raise ProxyFailed."""
    try:
        await (_http_tunnel if proxy.scheme == "http" else _socks_tunnel)(sock, proxy, host, port)
    except ProxyFailed:
        raise
    except OSError:
        raise ProxyFailed("the proxy closed the connection") from None
    except (SOCKSError, ValueError):
        raise ProxyFailed(f"the proxy does not speak {proxy.scheme.upper()}") from None


async def _http_tunnel(sock: socket.socket, proxy: Proxy, host: str, port: int) -> None:
    target = host_and_port(host, port)
    login = f"Proxy-Authorization: Basic {proxy.basic_token}\r\n" if proxy.has_login else ""
    await _send(sock, f"CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n{login}\r\n".encode())
    # Read byte by byte, because whatever follows the headers belongs to the server.
    headers = bytearray()
    while not headers.endswith((b"\r\n\r\n", b"\n\n")):
        if len(headers) > _MAX_HEADER_BYTES:
            raise ValueError("endless headers")
        headers += await _receive(sock, 1)
    if (status_line := re.match(rb"HTTP/1\.[01] +([0-9]{3})", headers)) is None:
        raise ValueError("no status line")
    status = int(status_line[1])
    # tinyproxy answers a wrong password with 401.
    if status in (401, 407):
        raise ProxyFailed(_LOGIN_REFUSED)
    if status // 100 != 2:
        raise ProxyFailed(f"the proxy opened no tunnel (HTTP {status})")


async def _socks_tunnel(sock: socket.socket, proxy: Proxy, host: str, port: int) -> None:
    methods = socks5.SOCKS5AuthMethod
    offered = [methods.NO_AUTH_REQUIRED, *([methods.USERNAME_PASSWORD] if proxy.has_login else [])]
    await _send(sock, socks5.SOCKS5AuthMethodsRequest(offered).dumps())
    method = socks5.SOCKS5AuthReply.loads(await _receive(sock, 2)).method
    if method not in offered:
        raise ProxyFailed(_LOGIN_REFUSED)
    if method == methods.USERNAME_PASSWORD:
        await _send(sock, socks5.SOCKS5UsernamePasswordRequest(proxy.user.encode(), proxy.password.encode()).dumps())
        if not socks5.SOCKS5UsernamePasswordReply.loads(await _receive(sock, 2)).success:
            raise ProxyFailed(_LOGIN_REFUSED)
    await _send(sock, socks5.SOCKS5CommandRequest.from_address(socks5.SOCKS5Command.CONNECT, (host, port)).dumps())
    _, status, _, address_type = await _receive(sock, 4)
    if status != 0:
        raise ProxyFailed(f"the proxy opened no tunnel (SOCKS5 error {status})")
    address_bytes = _SOCKS_ADDRESS_BYTES.get(address_type) or (await _receive(sock, 1))[0]
    await _receive(sock, address_bytes + 2)


async def _send(sock: socket.socket, data: bytes) -> None:
    await asyncio.get_running_loop().sock_sendall(sock, data)


async def _receive(sock: socket.socket, count: int) -> bytes:
    data = b""
    while len(data) < count:
        if not (more := await asyncio.get_running_loop().sock_recv(sock, count - len(data))):
            raise ConnectionResetError
        data += more
    return data
