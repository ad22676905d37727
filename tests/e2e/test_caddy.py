"""deploy/Caddyfile in the real Caddy, on loopback, with a certificate from Caddy's own authority."""

import asyncio
import json
import socket
import ssl
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path

import httpx
import pytest

from botsvc.config import load_settings
from botsvc.errors import StartupError
from tests.programs import require_program
from tests.world import until

pytestmark = pytest.mark.slow

CADDYFILE = Path(__file__).parents[2] / "deploy/Caddyfile"
HOST = "bot.example.com"
ALERT = json.dumps({"action": "buy", "symbol": "BTCUSDT", "quantity": "0.01"})
# Only these differ from production: no public authority, no root installed, and only loopback ports.
TEST_OPTIONS = """admin off
    local_certs
    skip_install_trust
    default_bind 127.0.0.1
    http_port {0}
    https_port {1}"""


class Caddy:
    def __init__(self, folder):
        self.folder, self.log = folder, folder / "log"
        with ExitStack() as stack:
            sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(2)]
            self.http_port, self.https_port = (each.getsockname()[1] for each in sockets)

    async def request(self, method, path, *, scheme="https", host=HOST, source="127.0.0.1", headers=None, body=ALERT):
        trust = ssl.create_default_context(cafile=self.folder / "caddy/pki/authorities/local/root.crt")
        port = self.https_port if scheme == "https" else self.http_port
        transport = httpx.AsyncHTTPTransport(verify=trust, local_address=source)
        async with httpx.AsyncClient(transport=transport, trust_env=False, timeout=30) as client:
            return await client.request(
                method,
                f"{scheme}://127.0.0.1:{port}{path}",
                content=body if method == "POST" else None,
                headers={"Host": host} | (headers or {}),
                extensions={"sni_hostname": HOST},
            )

    async def wait_for(self, path, status, scheme="https"):
        async with asyncio.timeout(60):
            while True:
                with suppress(httpx.TransportError, OSError):
                    if (await self.request("GET", path, scheme=scheme)).status_code == status:
                        return
                await asyncio.sleep(0.05)


@asynccontextmanager
async def caddy_for(world, tmp_path, domain=HOST):
    program, caddy = require_program("caddy"), Caddy(tmp_path / "caddy")
    caddy.folder.mkdir()
    text = CADDYFILE.read_text()
    assert text.count("admin off") == 1
    (caddy.folder / "Caddyfile").write_text(
        text.replace("admin off", TEST_OPTIONS.format(caddy.http_port, caddy.https_port))
    )
    environment = dict.fromkeys(("HOME", "XDG_DATA_HOME", "XDG_CONFIG_HOME"), str(caddy.folder))
    environment |= {"DOMAIN": domain.replace(":443", f":{caddy.https_port}"), "UPSTREAMS": world.url[len("http://") :]}
    with caddy.log.open("w") as log:
        process = await asyncio.create_subprocess_exec(
            program, "run", cwd=caddy.folder, env=environment, stdout=log, stderr=log
        )
    try:
        yield caddy
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


def as_compose_sets_them(domain):
    return {"BOTSVC_DOMAIN": domain, "BOTSVC_PUBLIC_URL": f"https://{domain}"}


@pytest.mark.parametrize("domain", [HOST, f"{HOST}/", f"https://{HOST}/", f"{HOST}:443", " Bot.Example.COM "])
async def test_alert_trades_with_each_accepted_form_of_the_domain(world, coindcx, tmp_path, domain):
    assert load_settings(as_compose_sets_them(domain)).public_url == f"https://{HOST}"
    path = (await world.hook()).removeprefix(world.url)
    async with caddy_for(world, tmp_path, domain) as caddy:
        await caddy.wait_for("/readyz", 200)
        assert (await caddy.request("POST", path)).text == '{"status": "accepted"}'
        assert (await caddy.request("POST", "/hooks/tradingview/x", host="other.example")).status_code == 404
        assert (await caddy.request("POST", path, scheme="http")).status_code == 308
    await until(lambda: coindcx.orders)


@pytest.mark.parametrize(
    ("domain", "scheme", "status"), [(f"{HOST}/bot", "https", 503), (f"http://{HOST}/", "http", 308)]
)
async def test_refused_domain_never_gets_an_alert_a_200(idle_world, tmp_path, domain, scheme, status):
    with pytest.raises(StartupError, match="BOTSVC_DOMAIN"):
        load_settings(as_compose_sets_them(domain))
    async with caddy_for(idle_world, tmp_path, domain) as caddy:
        await caddy.wait_for("/readyz", status, scheme)
        for path in ("/hooks/tradingview/x", "/bot/hooks/tradingview/x"):
            assert (await caddy.request("POST", path, scheme=scheme)).status_code == status


async def test_sender_is_known_monitoring_outlives_readiness_and_no_token_is_logged(idle_world, tmp_path):
    world = idle_world
    world.errors_expected = True
    await world.start(TRUSTED_PROXIES="127.0.0.1", METRICS_TOKEN="for-the-scraper")
    await world.link("coindcx")
    path = (await world.hook("trend", "senders tradingview")).removeprefix(world.url)
    bearer = {"Authorization": "Bearer for-the-scraper"}
    async with caddy_for(world, tmp_path) as caddy:
        await caddy.wait_for("/readyz", 200)
        reply = await caddy.request("POST", path, source="127.0.0.9", headers={"X-Forwarded-For": "52.89.214.238"})
        assert (reply.status_code, "It came from 127.0.0.9" in reply.text) == (403, True)

        with world.database.locked():
            # An empty 503 is Caddy's own, once its health check has failed.
            async with asyncio.timeout(60):
                while (reply := await caddy.request("GET", "/readyz")).content:
                    assert reply.status_code == 503
            assert (await caddy.request("POST", path)).status_code == 503
            assert (await caddy.request("GET", "/healthz")).json() == {"status": "ok"}
            assert "botsvc_database_up" in (await caddy.request("GET", "/metrics", headers=bearer)).text

        await world.stop()
        assert (await caddy.request("GET", "/metrics", headers=bearer)).status_code == 502
        await until(lambda: '"status":502' in caddy.log.read_text())
    assert [secret for secret in (*world.secrets, "for-the-scraper") if secret in caddy.log.read_text()] == []
