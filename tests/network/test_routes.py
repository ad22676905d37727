"""Proxy URLs, a proxy's failures, and the choice between IPv4 and IPv6."""

import errno
import select
import socket
from dataclasses import replace
from urllib.parse import urlsplit

import httpx
import pytest
from aiogram import Bot
from aiogram.exceptions import TelegramNetworkError

from botsvc.common.network import route
from botsvc.common.network.proxy import Proxy
from botsvc.common.redaction import redact, register_secrets
from botsvc.config import load_settings
from botsvc.errors import StartupError
from botsvc.exchanges import transport
from botsvc.exchanges.errors import NoAnswer, NotSent
from botsvc.exchanges.outbound_ip import OutboundIp
from botsvc.exchanges.sockets import socket_session
from handlers.telegram.session import telegram_session
from tests.network.servers import PASSWORD, USER, http_reply, read_request
from tests.network.test_size_limits import read_cobidex, read_coindcx, read_coinstore
from tests.world import QUICK

both_settings = pytest.mark.parametrize("name", ["PROXY_URL", "TELEGRAM_PROXY_URL"])
both_schemes = pytest.mark.parametrize("scheme", ["http", "socks5"])
with_and_without_tls = pytest.mark.parametrize("tls", [False, True])


@both_settings
@pytest.mark.parametrize(
    ("typed", "login", "address"),
    [
        ("http://proxy.example:3128", None, "http://proxy.example:3128"),
        (' "HTTP://Proxy.Example:3128/" ', None, "http://proxy.example:3128"),
        ("http://me:p@s/s#w:r?d é@10.0.0.1:8080", ("me", "p@s/s#w:r?d é"), "http://10.0.0.1:8080"),
        ("http://me%40home:p%40ss100%@proxy_1:8080", ("me@home", "p@ss100%"), "http://proxy_1:8080"),
        ("socks5h://token@[::1]:1080", ("token", ""), "socks5://[::1]:1080"),
    ],
)
def test_proxy_url_as_typed_becomes_one_that_httpx_reads_alike(name, typed, login, address):
    url = getattr(load_settings({f"BOTSVC_{name}": typed}), name.lower()).get_secret_value()
    ours, theirs = Proxy.parse(url), httpx.Proxy(url)
    assert (theirs.auth, str(theirs.url)) == (login, address)
    assert (ours.user, ours.password) == (login or ("", ""))
    httpx.AsyncHTTPTransport(proxy=url, verify=False)


@both_settings
@pytest.mark.parametrize(
    ("typed", "problem"),
    [
        ("me:hunter2@proxy.example:3128", "must be an address like"),
        ("proxy.example:3128:me:hunter2", "must be an address like"),
        ("http://me:hunter2@proxy.example:3128/proxy.pac", "must be an address like"),
        ("http://me:hunter2@10.0.0.999:3128", "must be an address like"),
        ("http://me:hunter2@[:::]:3128", "must be an address like"),
        ("http://me:hunter2@proxy.example", "must end with the proxy's port"),
        ("http://me:hunter2@proxy.example:70000", "must end with the proxy's port"),
        ("socks4://me:hunter2@proxy.example:1080", "socks4:// proxies are not supported"),
        ("https://me:hunter2@proxy.example:443", "https:// proxies are not supported"),
        (f"socks5://me:{'hunter2' * 40}@proxy.example:1080", "255 bytes"),
    ],
)
def test_bad_proxy_url_is_refused_by_name_without_its_password(name, typed, problem):
    with pytest.raises(StartupError, match=f"BOTSVC_{name} .*{problem}") as refusal:
        load_settings({f"BOTSVC_{name}": typed})
    assert "hunter2" not in str(refusal.value)


@both_settings
def test_proxy_password_is_redacted_in_each_form(name):
    settings = load_settings({f"BOTSVC_{name}": "http://me:first@Long-Enough@egress-gateway:3128"})
    register_secrets(settings, *settings.secrets())
    proxy = Proxy.of(getattr(settings, name.lower()))
    line = redact(f"{proxy!r} {proxy.url} {proxy.password} Basic {proxy.basic_token} http://me:pw1@other:1")
    assert [secret for secret in ("Long-Enough", proxy.basic_token[:12], "pw1") if secret in line] == []
    assert "egress-gateway" in line


@both_schemes
@with_and_without_tls
async def test_exchanges_own_refusal_comes_through_the_proxy(network, scheme, tls):
    proxy, url = await network.proxy(scheme), await network.answering(http_reply(b'{"message":"no"}', 403), tls=tls)
    reply = await network.order(url, proxy.url)
    assert (reply.status, reply.data, proxy.targets) == (403, {"message": "no"}, [("127.0.0.1", urlsplit(url).port)])


@both_schemes
async def test_proxy_resolves_the_name_and_the_exchange_never_sees_its_login(network, scheme):
    requests = []

    async def answer(reader, writer):
        requests.append(await read_request(reader))
        writer.write(http_reply())

    proxy, port = await network.proxy(scheme), urlsplit(await network.listen(answer)).port
    await network.order(f"http://localhost:{port}", proxy.url)
    assert proxy.targets == [("localhost", port)]
    assert "proxy" not in requests[0].lower()


@with_and_without_tls
@pytest.mark.parametrize(
    ("scheme", "fault", "reason"),
    [
        *(("http", http_reply(b'{"message":"no"}', status), f"HTTP {status}") for status in (400, 403, 429, 502, 504)),
        ("http", http_reply(b"", 407), "user name and password"),
        ("http", b"SSH-2.0\r\n\r\n", "does not speak HTTP"),
        ("http", b"HTTP/1.1 200 OK\r\n" + b"a" * 20_000, "does not speak HTTP"),
        ("socks5", http_reply(b"", 400), "does not speak SOCKS5"),
        ("socks5", b"\5\0\5\5\0\1" + bytes(6), "SOCKS5 error 5"),
        *((scheme, "close", "closed the connection") for scheme in ("http", "socks5")),
        *((scheme, "dead", "takes no connection") for scheme in ("http", "socks5")),
        *((scheme, "wrong password", "user name and password") for scheme in ("http", "socks5")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_proxy_that_opens_no_tunnel_means_not_sent_and_is_not_bypassed(network, scheme, fault, reason, tls):
    reached = []

    async def answer(*_):
        reached.append(True)

    proxy, url = await network.proxy(scheme), await network.listen(answer, tls=tls)
    if fault == "dead":
        proxy.port = network.closed_port()
    elif fault != "wrong password":
        proxy.fault = fault
    proxy_url = proxy.url.replace("42", "43", 1) if fault == "wrong password" else proxy.url
    with pytest.raises(NotSent, match=f"could not be reached: the proxy .*{reason}"):
        await network.order(url, proxy_url)
    for read in (read_coindcx, read_coinstore, read_cobidex):
        with pytest.raises(NotSent, match=f"could not be reached: the proxy .*{reason}"):
            await read(url)
    settings = load_settings({"BOTSVC_TELEGRAM_API_URL": url, "BOTSVC_TELEGRAM_PROXY_URL": proxy_url})
    with pytest.raises(TelegramNetworkError, match=reason):
        await Bot("1:a", session := telegram_session(settings, 15)).get_me()
    await (await session.create_session()).close()
    assert reached == []


@both_schemes
@pytest.mark.parametrize("limit", ["connecting", "whole request"])
async def test_proxy_that_hangs_means_not_sent_whichever_timeout_ends_the_wait(network, monkeypatch, scheme, limit):
    proxy = await network.proxy(scheme)
    proxy.fault = "hang"
    monkeypatch.setattr(transport, "_CONNECT_SECONDS", 0.05 if limit == "connecting" else 60)
    timings = replace(QUICK, placing_timeout_seconds=60 if limit == "connecting" else 0.05)
    with pytest.raises(NotSent):
        await network.order(await network.answering(http_reply()), proxy.url, timings)


@both_schemes
@with_and_without_tls
async def test_drop_after_the_request_left_is_no_answer(network, scheme, tls):
    with pytest.raises(NoAnswer, match="broke"):
        await network.order(await network.answering(b"", tls=tls), (await network.proxy(scheme)).url)


async def test_connection_that_is_reset_as_it_opens_means_not_sent(network, monkeypatch):
    real_connect = route.start_connection

    async def connect_and_be_reset(addresses, **options):
        sock = await real_connect(addresses, **options)
        # Closing a listener resets the connections that it has not accepted.
        listener.close()
        select.select([sock], [], [], 15)
        return sock

    monkeypatch.setattr(route, "start_connection", connect_and_be_reset)
    with socket.create_server(("127.0.0.1", 0)) as listener, pytest.raises(NotSent):
        await network.order(f"http://127.0.0.1:{listener.getsockname()[1]}")


async def test_password_with_odd_characters_works_unescaped(network):
    proxy = await network.proxy()
    url = f"http://{USER}:{PASSWORD}@127.0.0.1:{proxy.port}"
    assert (await network.order(await network.answering(http_reply()), url)).status == 200


# IPv4 and IPv6

IPV4, IPV6 = "192.0.2.1", "2001:db8::1"


@pytest.fixture
async def dual_stack(network, monkeypatch):
    """Make a name resolve to both families, and send connections to loopback, recording where they were meant for."""

    class Host:
        addresses = (IPV6, IPV4)
        ipv4_error = None

    host, real_connect, real_resolve = Host(), route.start_connection, socket.getaddrinfo
    host.tried, port = [], urlsplit(await network.answering(http_reply(b"203.0.113.7"))).port
    host.url = f"http://exchange.test:{port}"

    def resolve(name, port, family=0, kind=0, protocol=0, flags=0):
        if flags & socket.AI_NUMERICHOST:
            raise socket.gaierror
        return [real_resolve(address, port, 0, socket.SOCK_STREAM)[0] for address in host.addresses]

    async def connect(addresses, **_):
        host.tried += [address[4][0] for address in addresses]
        if host.ipv4_error and addresses[0][0] == socket.AF_INET:
            raise OSError(host.ipv4_error, "failed")
        return await real_connect(real_resolve("127.0.0.1", port, 0, socket.SOCK_STREAM))

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    monkeypatch.setattr(route, "start_connection", connect)
    return host


@pytest.mark.parametrize(
    ("addresses", "ipv4_error", "tried"),
    [((IPV6, IPV4), None, [IPV4]), ((IPV6,), None, [IPV6]), ((IPV6, IPV4), errno.ENETUNREACH, [IPV4, IPV6])],
    ids=["both", "the server has only IPv6", "this machine has only IPv6"],
)
async def test_rest_streams_and_the_address_look_up_use_the_same_family(
    network, dual_stack, addresses, ipv4_error, tried
):
    dual_stack.addresses, dual_stack.ipv4_error = addresses, ipv4_error
    await network.order(dual_stack.url)
    async with socket_session() as http:
        await http.get(dual_stack.url)
    assert (await OutboundIp(load_settings({"BOTSVC_OUTBOUND_IP_URL": dual_stack.url})).get()).ip
    assert dual_stack.tried == tried * 3


@pytest.mark.parametrize("error", [errno.ECONNREFUSED, errno.ETIMEDOUT, errno.EHOSTUNREACH])
async def test_failed_ipv4_connection_is_not_tried_again_over_ipv6(network, dual_stack, error):
    dual_stack.ipv4_error = error
    with pytest.raises(NotSent):
        await network.order(dual_stack.url)
    assert dual_stack.tried == [IPV4]
