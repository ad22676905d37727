"""Loopback servers for testing outgoing connections: scripted servers, TLS fronts and a proxy that can fail."""

import asyncio
import base64
import ipaddress
import socket
import ssl
from contextlib import AsyncExitStack, suppress
from datetime import UTC, datetime, timedelta
from urllib.parse import quote, urlsplit

import pytest
from aiohttp import web
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from botsvc.common.clock import system_clock
from botsvc.common.network.proxy import Proxy
from botsvc.common.network.route import Route
from botsvc.common.throttle import Priority
from botsvc.common.tls import tls_context
from botsvc.exchanges.routing import use_route
from botsvc.exchanges.server_clock import ServerClock
from botsvc.exchanges.transport import Transport
from botsvc.sandbox.loopback import HOST, serve_on_loopback
from tests.world import QUICK

USER, PASSWORD = "trader", "Tunnel-Secret-42@/#:é"


def http_reply(body=b"{}", status=200, **headers):
    lines = [f"HTTP/1.1 {status} X", f"Content-Length: {len(body)}"]
    lines += [f"{name.replace('_', '-')}: {value}" for name, value in headers.items()]
    return "\r\n".join([*lines, "", ""]).encode() + body


async def read_request(reader):
    """Read an HTTP request that has no body, and return its headers."""
    return (await reader.readuntil(b"\r\n\r\n")).decode()


async def relay(client, server):
    """Copy bytes both ways between two (reader, writer) pairs, until either side closes."""

    async def copy(reader, writer):
        try:
            with suppress(OSError):
                while data := await reader.read(65536):
                    writer.write(data)
                    await writer.drain()
        finally:
            writer.close()

    await asyncio.gather(copy(client[0], server[1]), copy(server[0], client[1]))


class Network:
    """Starts servers, and stops them after the test. `peers` holds the address of each client of a TLS front."""

    def __init__(self, stack, folder, monkeypatch):
        self.stack = stack
        self.peers = []
        self.certificate = folder / "certificate.pem"
        self.tls = _self_signed(self.certificate)
        self._monkeypatch = monkeypatch

    def trust(self, **variables):
        """Trust the test's certificate, or else set these variables in place of any that the machine has."""
        for name in ("SSL_CERT_FILE", "SSL_CERT_DIR"):
            self._monkeypatch.delenv(name, raising=False)
        for name, value in (variables or {"SSL_CERT_FILE": self.certificate}).items():
            self._monkeypatch.setenv(name, str(value))
        tls_context.cache_clear()

    async def listen(self, handler, *, tls=False, host=HOST, port=0):
        """Call `handler(reader, writer)` for each connection, and return the server's URL."""
        tasks = []

        async def serve(reader, writer):
            try:
                with suppress(OSError, EOFError):
                    await handler(reader, writer)
            finally:
                writer.close()

        async def stop():
            server.close()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

        server = await asyncio.start_server(
            lambda *streams: tasks.append(asyncio.create_task(serve(*streams))),
            host,
            port,
            ssl=self.tls if tls else None,
        )
        self.stack.push_async_callback(stop)
        return f"http{'s' * tls}://{HOST}:{server.sockets[0].getsockname()[1]}"

    async def answering(self, reply, **options):
        async def answer(reader, writer):
            await read_request(reader)
            writer.write(reply)
            await writer.drain()

        return await self.listen(answer, **options)

    async def silent(self):
        return await self.listen(lambda reader, _: reader.read())

    async def serve(self, handler):
        """Serve an aiohttp handler on every path."""
        app = web.Application()
        app.router.add_route("*", "/{path:.*}", handler)
        return await self.stack.enter_async_context(serve_on_loopback(app))

    def closed_port(self):
        reserved = self.stack.enter_context(socket.socket())
        reserved.bind((HOST, 0))
        return reserved.getsockname()[1]

    async def behind_tls(self, url):
        """Put a TLS front before a loopback server, and return the URL that replaces `url`."""
        parts = urlsplit(url)

        async def forward(reader, writer):
            self.peers.append(writer.get_extra_info("peername"))
            await relay((reader, writer), await asyncio.open_connection(HOST, parts.port))

        front = urlsplit(await self.listen(forward, tls=True))
        return parts._replace(scheme=f"{parts.scheme}s", netloc=front.netloc).geturl()

    async def proxy(self, scheme="http"):
        proxy = FaultyProxy(scheme)
        proxy.port = urlsplit(await self.listen(proxy.handle)).port
        return proxy

    def transport(self, proxy_url=None, timings=QUICK):
        """Return an adapter's transport. Streams that are opened afterwards use the proxy too."""
        use_route(Route(proxy_url and Proxy.parse(proxy_url), prefer_ipv4=True))
        transport = Transport("Acme", [], ServerClock(system_clock, asyncio.Event().wait), timings)
        self.stack.push_async_callback(transport.close)
        return transport

    async def order(self, url, *transport_options):
        """Send one request as an adapter sends an order, and return the reply."""
        return await self.transport(*transport_options).request("POST", url, Priority.LOOKUP, place_within=5)


class FaultyProxy:
    """An HTTP or SOCKS5 proxy that needs a login, and reaches only loopback.

    `fault` is None, "hang", "close", or the bytes to answer with. `targets` holds the host and port of each tunnel, and
    `sources` the address that it left from.
    """

    def __init__(self, scheme):
        self.scheme = scheme
        self.port = None
        self.fault = None
        self.connections = 0
        self.targets = []
        self.sources = []
        self._clients = []

    async def close_tunnels(self):
        for writer in self._clients:
            writer.close()
        await asyncio.gather(*(writer.wait_closed() for writer in self._clients), return_exceptions=True)

    @property
    def url(self):
        return f"{self.scheme}://{USER}:{quote(PASSWORD, safe='')}@{HOST}:{self.port}"

    async def handle(self, reader, writer):
        self.connections += 1
        if self.fault is not None:
            await reader.read(-1 if self.fault == "hang" else 4096)
            writer.write(self.fault if isinstance(self.fault, bytes) else b"")
            return
        if target := await (self._http if self.scheme == "http" else self._socks)(reader, writer):
            self.targets.append(target)
            self._clients.append(writer)
            server = await asyncio.open_connection(HOST, target[1])
            self.sources.append(server[1].get_extra_info("sockname"))
            success = b"HTTP/1.1 200 OK\r\nVia: test\r\n\r\n" if self.scheme == "http" else b"\5\0\0\1" + bytes(6)
            # In two parts, as a network may deliver it.
            writer.write(success[:-2])
            await asyncio.sleep(0.001)
            writer.write(success[-2:])
            await relay((reader, writer), server)

    async def _http(self, reader, writer):
        headers = await read_request(reader)
        method, target, _ = headers.split(maxsplit=2)
        token = base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()
        if method != "CONNECT" or f"Proxy-Authorization: Basic {token}\r\n" not in headers:
            writer.write(http_reply(status=407))
            return None
        host, _, port = target.rpartition(":")
        return host, int(port)

    async def _socks(self, reader, writer):
        async def counted():
            return await reader.readexactly((await reader.readexactly(1))[0])

        await reader.readexactly(1)
        if 2 not in await counted():
            writer.write(b"\5\xff")
            return None
        writer.write(b"\5\2")
        await reader.readexactly(1)
        if (await counted(), await counted()) != (USER.encode(), PASSWORD.encode()):
            writer.write(b"\1\1")
            return None
        writer.write(b"\1\0")
        is_name = (await reader.readexactly(4))[3] == 3
        host = (await counted()).decode() if is_name else socket.inet_ntoa(await reader.readexactly(4))
        return host, int.from_bytes(await reader.readexactly(2))


@pytest.fixture
async def network(tmp_path, monkeypatch):
    async with AsyncExitStack() as stack:
        stack.callback(tls_context.cache_clear)
        stack.callback(use_route, Route(prefer_ipv4=True))
        network = Network(stack, tmp_path, monkeypatch)
        network.trust()
        yield network


def _self_signed(path):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=test")
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(days=1), now + timedelta(days=1))
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(HOST))]), critical=False)
        .sign(key, hashes.SHA256())
    )
    path.write_bytes(certificate.public_bytes(Encoding.PEM))
    key_file = path.with_name("key.pem")
    key_file.write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(path, key_file)
    return context
