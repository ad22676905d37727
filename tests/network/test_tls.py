"""TLS failures are classified by whether the request left, and every client trusts the same certificates."""

import os
import shutil
import subprocess
from contextlib import suppress

import aiohttp
import certifi
import pytest
from aiogram import Bot
from aiogram.exceptions import TelegramNetworkError
from aiohttp import web

from botsvc.common.tls import tls_context
from botsvc.config import Settings
from botsvc.errors import StartupError
from botsvc.exchanges.errors import NoAnswer, NotSent
from botsvc.exchanges.sockets import socket_session
from handlers.doctor.http_probe import BadTls, HttpProbe, ProbeFailed
from handlers.telegram.session import telegram_session
from tests.network.servers import read_request
from tests.network.test_size_limits import accept_websocket, read_cobidex, read_coindcx, read_coinstore
from tests.programs import require_program

BAD_RECORD = b"\x17\x03\x03\x00\x20" + bytes(32)


def send_bad_record(writer):
    os.write(writer.get_extra_info("socket").fileno(), BAD_RECORD)


async def rest(network, url):
    await network.order(url)


async def stream(_, url):
    async with socket_session() as http:
        await http.get(url)


async def telegram(_, url):
    async with Bot("1:a", telegram_session(Settings(telegram_api_url=url), 15)) as bot:
        await bot.delete_webhook()


async def doctor(network, url):
    probe = HttpProbe(15)
    network.stack.push_async_callback(probe.close)
    await probe.request(url)


@pytest.mark.parametrize("is_proxied", [False, True])
async def test_bad_record_in_the_handshake_is_not_sent(network, is_proxied):
    async def answer(reader, writer):
        await reader.read(4096)
        writer.write(BAD_RECORD)
        await reader.read()

    url = (await network.listen(answer)).replace("http", "https")
    with pytest.raises(NotSent):
        await network.order(url, (await network.proxy()).url if is_proxied else None)


@pytest.mark.parametrize(
    "sent_before", [b"", b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n{"], ids=["headers", "body"]
)
@pytest.mark.parametrize(("call", "error"), [(rest, NoAnswer), (telegram, TelegramNetworkError), (doctor, ProbeFailed)])
async def test_bad_record_after_the_request_is_no_answer(network, sent_before, call, error):
    async def answer(reader, writer):
        await read_request(reader)
        writer.write(sent_before)
        await writer.drain()
        send_bad_record(writer)

    with pytest.raises(error):
        await call(network, await network.listen(answer, tls=True))


@pytest.mark.parametrize("read", [read_coindcx, read_coinstore, read_cobidex])
async def test_bad_record_ends_a_stream_with_no_raw_error(network, read):
    sent = []

    async def answer(reader, writer):
        await accept_websocket(reader, writer, as_socket_io=read is read_coindcx)
        send_bad_record(writer)
        sent.append(True)
        await reader.read()

    with suppress(NoAnswer, NotSent):
        await read(await network.listen(answer, tls=True))
    assert sent


@pytest.fixture
async def https_url(network):
    async def answer(_):
        return web.json_response({"ok": True, "result": True})

    return await network.behind_tls(await network.serve(answer))


@pytest.mark.parametrize(
    ("call", "error"),
    [(rest, NotSent), (stream, aiohttp.ClientError), (telegram, TelegramNetworkError), (doctor, BadTls)],
)
async def test_every_client_trusts_the_bundle_or_else_ssl_cert_file(network, https_url, monkeypatch, call, error):
    await call(network, https_url)
    network.trust(SSL_CERT_FILE="")
    with pytest.raises(error):
        await call(network, https_url)
    # Only the bundle has the certificate now, as on a system with no store of its own.
    monkeypatch.setattr(certifi, "where", lambda: str(network.certificate))
    tls_context.cache_clear()
    await call(network, https_url)


async def test_certificate_for_another_name_is_refused(network, https_url):
    url = https_url.replace("127.0.0.1", "localhost")
    with pytest.raises(NotSent):
        await rest(network, url)
    with pytest.raises(aiohttp.ClientError, match="mismatch"):
        await stream(network, url)


@pytest.mark.slow
async def test_ssl_cert_dir_is_trusted(network, https_url, tmp_path):
    (folder := tmp_path / "authorities").mkdir()
    shutil.copy(network.certificate, folder)
    subprocess.run([require_program("openssl"), "rehash", folder], check=True)  # noqa: ASYNC221
    network.trust(SSL_CERT_DIR=folder)
    for call in (rest, stream, telegram, doctor):
        await call(network, https_url)


@pytest.mark.parametrize(("name", "cause"), [("missing.pem", "cannot be read"), ("key.pem", "holds no certificate")])
async def test_unusable_ssl_cert_file_is_named(network, tmp_path, name, cause):
    network.trust(SSL_CERT_FILE=tmp_path / name)
    with pytest.raises(StartupError, match=f"SSL_CERT_FILE names .*{name}, which {cause}"):
        tls_context()
