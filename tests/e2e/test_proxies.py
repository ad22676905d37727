"""The whole service, and `botsvc doctor`, behind proxies."""

# ruff: noqa: F811

import asyncio
import importlib
import socket
from contextlib import aclosing
from urllib.parse import urlsplit

import pytest

from botsvc.config import load_settings
from botsvc.domain.markets import Pair
from botsvc.exchanges import registry
from botsvc.exchanges.ports import StreamsMarks, Subscribed
from botsvc.sandbox.exchanges import Fault
from botsvc.services.notifications.direct import DirectMessages
from handlers.doctor.all_checks import run_checks
from handlers.doctor.findings import report
from tests.network.servers import PASSWORD, http_reply, network  # noqa: F401
from tests.programs import require_program
from tests.world import NO_POLLS, OUTSIDE_ADDRESSES, SIMULATORS, trade, until


@pytest.fixture
async def net(network, idle_world):
    idle_world.secrets.add(PASSWORD.partition("@")[0])
    yield network
    await idle_world.stop()


async def put_behind_tls(world, net):
    """Move every outside address behind a TLS front, and return the new URLs by setting."""
    urls = {name: await net.behind_tls(world.environment[f"BOTSVC_{name}"]) for name in OUTSIDE_ADDRESSES}
    world.configure(**urls)
    return urls


async def run_doctor(world, tmp_path):
    findings = await run_checks(world.environment, tmp_path / ".env", world.now, 15)
    assert [secret for secret in world.secrets if secret in report(findings)] == []
    return findings


async def use_everything(world, tmp_path):
    """Trade on each exchange, open each stream, and run the doctor."""
    user = world.admin
    assert "203.0.113.7" in (await user.ask("/connect coindcx")).text
    for name in SIMULATORS:
        linked = await world.link(name, name)
        await trade(user, f"/buy BTCUSDT 0.01 @ 50000 on {name}")
        await user.expect("Placed", f"{name} (")
        if name in ("coindcx", "coinstore"):
            [(account_id,)] = world.query(f"select id from accounts where name = '{name}'")
            syncs = await until(lambda at=account_id: world.service.runtime.sync_supervisor.of(at))
            await until(lambda at=syncs: all(sync.stream.is_up for sync in at if sync.stream), "the private streams")
            linked.sim.fill(linked.orders[0])
            await user.expect("Filled", f"{name} (")
        for kind, venue in world.service.runtime.context.exchanges[name].venues.items():
            if isinstance(venue, StreamsMarks):
                async with aclosing(venue.mark_stream([Pair("BTC", "USDT", kind)])) as marks:
                    assert await anext(marks) == Subscribed()
    findings = await run_doctor(world, tmp_path)
    assert [subject for subject, finding in findings.items() if finding.level == "failure"] == []
    assert "203.0.113.7, through the proxy" in findings["Outbound IP"].text


@pytest.mark.parametrize("schemes", [("http", "socks5"), pytest.param(("socks5", "http"), marks=pytest.mark.slow)])
async def test_every_connection_goes_through_its_own_proxy(idle_world, net, tmp_path, schemes):
    ports = {name: urlsplit(url).port for name, url in (await put_behind_tls(idle_world, net)).items()}
    for_exchanges, for_telegram = await net.proxy(schemes[0]), await net.proxy(schemes[1])
    await idle_world.start(NO_POLLS, PROXY_URL=for_exchanges.url, TELEGRAM_PROXY_URL=for_telegram.url)
    await use_everything(idle_world, tmp_path)
    assert {port for _, port in for_telegram.targets} == {ports.pop("TELEGRAM_API_URL")}
    assert {port for _, port in for_exchanges.targets} == set(ports.values())
    assert set(net.peers) <= {*for_exchanges.sources, *for_telegram.sources}


@pytest.mark.slow
async def test_every_connection_goes_through_tinyproxy(idle_world, net, tmp_path):
    program, password = require_program("tinyproxy"), "Tinyproxy-Secret"
    idle_world.secrets.add(password)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    # Its connections leave from a second loopback address, which tells them from any that bypass it.
    lines = [f"Port {port}", "Listen 127.0.0.1", "Bind 127.0.0.2", "MaxClients 200", f"BasicAuth trader {password}"]
    (config := tmp_path / "tinyproxy.conf").write_text("\n".join([*lines, "Timeout 60", "LogLevel Critical", ""]))
    process = await asyncio.create_subprocess_exec(program, "-d", "-c", config)
    net.stack.push_async_callback(process.wait)
    net.stack.callback(process.kill)

    def is_listening():
        with socket.socket() as client:
            return client.connect_ex(("127.0.0.1", port)) == 0

    await until(is_listening, "tinyproxy to listen")
    await put_behind_tls(idle_world, net)
    url = f"http://trader:{password}@127.0.0.1:{port}"
    await idle_world.start(NO_POLLS, PROXY_URL=url, TELEGRAM_PROXY_URL=url)
    await use_everything(idle_world, tmp_path)
    assert {host for host, _ in net.peers} == {"127.0.0.2"}

    idle_world.configure(PROXY_URL=url.replace(password, "wrong"))
    assert "did not accept the user name and password" in (await run_doctor(idle_world, tmp_path))["CoinDCX"].text


@pytest.mark.filterwarnings("ignore:.*the old name still works:DeprecationWarning")
async def test_adapter_written_for_the_release_goes_through_the_proxy(idle_world, user, net, monkeypatch):
    monkeypatch.setattr(registry, "Bitdax", importlib.import_module("tests.compat.released_adapter.exchange").Bitdax)
    proxy, url = await net.proxy(), await net.behind_tls(idle_world.environment["BOTSVC_BITDAX_API_URL"])
    await idle_world.start(PROXY_URL=proxy.url, BITDAX_API_URL=url)
    assert "no withdrawal right" in (await user.ask("/connect bitdax")).text
    await idle_world.link("bitdax")
    await trade(user, "/buy BTCUSDT 0.01 @ 50000")
    await user.expect("Placed")
    assert net.peers
    assert set(net.peers) <= set(proxy.sources)


async def test_order_waits_out_a_refusing_proxy_and_is_placed_once(idle_world, user, net):
    proxy = await net.proxy()
    await idle_world.start(NO_POLLS, PROXY_URL=proxy.url)
    linked = await idle_world.link("bitdax")
    await idle_world.settle(linked)
    preview = await user.ask("/buy BTCUSDT 0.01 @ 50000")
    proxy.fault, before = http_reply(b'{"detail": "Forbidden"}', 403), proxy.connections
    await proxy.close_tunnels()
    user.tap("Confirm", preview)
    await until(lambda: idle_world.query("select 1 from orders") and proxy.connections > before + 2, "refused tunnels")
    assert linked.orders == []
    proxy.fault = None
    await user.expect("Placed")
    assert len(linked.orders) == 1
    assert [message.text for message in user.received if "unknown" in message.text or "Forbidden" in message.text] == []


async def test_order_whose_tunnel_drops_after_it_left_is_found_and_not_sent_again(idle_world, user, net):
    await idle_world.start(PROXY_URL=(await net.proxy()).url)
    linked = await idle_world.link("bitdax")
    linked.sim.fail("place", Fault.DROP_AFTER)
    await trade(user, "/buy BTCUSDT 0.01 @ 50000")
    await until(lambda: idle_world.query("select 1 from orders where exchange_id is not null"), "the order to be found")
    assert (len(linked.orders), linked.sim.count("place")) == (1, 1)


async def test_doctor_blames_a_dead_proxy_and_does_not_go_around_it(idle_world, net, tmp_path):
    await put_behind_tls(idle_world, net)
    url = f"http://trader:{PASSWORD}@127.0.0.1:{net.closed_port()}"
    idle_world.configure(PROXY_URL=url, TELEGRAM_PROXY_URL=url)
    findings = await run_doctor(idle_world, tmp_path)
    for subject in ("Telegram", "Outbound IP", "CoinDCX", "Coinstore", "BitDAX", "Cobidex"):
        assert "the proxy takes no connection" in findings[subject].text
        assert "PROXY_URL" in findings[subject].fix
    assert net.peers == []


async def test_doctor_names_an_unusable_ssl_cert_file(idle_world, net, tmp_path):
    net.trust(SSL_CERT_FILE=tmp_path / "missing.pem")
    assert "SSL_CERT_FILE" in (await run_doctor(idle_world, tmp_path))["Settings"].text


@pytest.mark.parametrize("scheme", ["http", "socks5"])
async def test_direct_message_goes_through_the_telegram_proxy(idle_world, user, net, scheme):
    proxy = await net.proxy(scheme)
    settings = load_settings(idle_world.environment | {"BOTSVC_TELEGRAM_PROXY_URL": proxy.url})
    user.say("/start")
    messages = DirectMessages(settings, NO_POLLS)
    messages.send(user.id, "<b>as typed</b>")
    await until(lambda: not messages.is_waiting(user.id))
    await messages.close()
    assert [message.text for message in user.received] == ["<b>as typed</b>"]
    assert [port for _, port in proxy.targets] == [urlsplit(settings.telegram_api_url).port]
