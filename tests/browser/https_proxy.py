"""Serves HTTPS on loopback under two names: a fake Telegram web client, and a reverse proxy to the service."""

import html
import ssl
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta

from aiohttp import web
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

HOSTS = CLIENT, SERVICE = ("web.telegram.org", "bot.example.com")
PATH = "/trade"
_CLIENT_PAGE = """<script>heard = []; onmessage = ({data}) => heard.push(JSON.parse(data).eventType)</script>
<iframe src="%s" width="340" height="600"></iframe>"""


@asynccontextmanager
async def serve_https(listener, world, folder):
    """Serve both hosts on `listener` with a self-signed certificate.

    The client's page shows the URL in its `app` query parameter in an iframe.
    """

    async def answer(request):
        if request.host == CLIENT:
            return web.Response(text=_CLIENT_PAGE % html.escape(request.query.get("app", "")), content_type="text/html")
        if not request.path.startswith(f"{PATH}/"):
            raise web.HTTPNotFound
        reply = await world.http.request(
            request.method,
            world.url + request.raw_path.removeprefix(PATH),
            headers={"Cookie": ""} | {name.title(): value for name, value in request.headers.items()},
            content=await request.read(),
        )
        return web.Response(status=reply.status_code, headers=dict(reply.headers), body=reply.content)

    runner = web.ServerRunner(web.Server(answer), shutdown_timeout=0.1)
    await runner.setup()
    try:
        await web.SockSite(runner, listener.dup(), ssl_context=_self_signed(folder / "front.pem")).start()
        yield
    finally:
        await runner.cleanup()


def _self_signed(path):
    key, name, now = (
        ec.generate_private_key(ec.SECP256R1()),
        x509.Name.from_rfc4514_string("CN=test"),
        datetime.now(UTC),
    )
    certificate = x509.CertificateBuilder(name, name, key.public_key(), 1, now, now + timedelta(days=1))
    path.write_bytes(
        key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        + certificate.sign(key, hashes.SHA256()).public_bytes(Encoding.PEM)
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(path)
    return context
