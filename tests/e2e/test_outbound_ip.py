"""The steps for making a key, and the server's address wherever a key is to be bound to it."""

# ruff: noqa: F811

import asyncio
from dataclasses import replace

import pytest

from botsvc.config import load_settings
from botsvc.exchanges import outbound_ip
from botsvc.exchanges.outbound_ip import OutboundIp
from tests.e2e.web_client import Tab, link_from
from tests.network.servers import http_reply, network  # noqa: F401
from tests.world import QUICK

ADDRESS = "203.0.113.7"


async def test_each_exchange_has_its_own_steps_in_chat_and_form_with_one_look_up(world, user):
    echo = world.exchanges["coindcx"].ip_echo
    assert echo.requests == 0
    for exchange, words in {
        "coindcx": ["Create API key", "no rights to choose", "Bind IP Address to API key", "SMS"],
        "coinstore": ["API management", "no withdrawal right", "five addresses"],
        "bitdax": ["no way to bind", "no other program"],
        "cobidex": ["API management", "no withdrawal right", "passphrase"],
    }.items():
        form = await Tab(world).text(await link_from(world, f"/connect {exchange}"))
        chat = user.received[-1].text
        for text in (chat, form):
            assert [word for word in (*words, ADDRESS) if word not in text] == []
            assert ("withdrawal" in text) == (exchange != "coindcx")
        assert [line[0] for line in chat.splitlines() if line[1:3] == ". "] == list("12345")
    assert echo.requests == 1


async def test_address_is_given_when_a_key_is_refused_linked_and_refused_later(idle_world, user):
    await idle_world.start(replace(QUICK, refusal_doubt_seconds=0.01))
    account = idle_world.open_account("coindcx")
    refusal = await user.ask(f"/connect coindcx main {account.key} {account.secret[::-1]}")
    assert "Nothing was stored" in refusal.text
    assert ADDRESS in refusal.text
    linked = (await user.ask(f"/connect coindcx main {account.key} {account.secret}")).text
    assert ADDRESS in linked
    assert "withdrawal" not in linked
    idle_world.exchanges["coindcx"].revoke(account)
    await user.expect("is refused", ADDRESS)


async def test_silent_echo_service_is_given_up_on_and_connect_says_how_to_find_the_address(
    idle_world,
    user,
    network,
    monkeypatch,
):
    monkeypatch.setattr(outbound_ip, "_TIMEOUT_SECONDS", 0.05)
    await idle_world.start(OUTBOUND_IP_URL=await network.silent())
    steps = (await user.ask("/connect coinstore")).text
    assert "could not look up this server's IP address" in steps
    assert "hosting provider" in steps
    await idle_world.link("coinstore")
    assert "no withdrawal right" in user.received[-1].text
    assert idle_world.log.getvalue().count("BOTSVC_OUTBOUND_IP_URL did not answer in time") == 1


@pytest.mark.parametrize(
    ("reply", "expected"),
    [
        (http_reply(b" 198.51.100.4\r\n"), "198.51.100.4"),
        (http_reply(b"2001:DB8:0::1"), "2001:db8::1"),
        (http_reply(b"198.51.100.4", 503), None),
        (http_reply(b"<html>198.51.100.4</html>"), None),
        (http_reply(b"fe80::1%send your key to me"), None),
        (http_reply(b"\xff\0\1\2"), None),
        (http_reply(b"198.51.100.4" + b" " * 5000), None),
        (http_reply(b""), None),
        (b"", None),
    ],
    ids=range(9),
)
async def test_only_an_ip_address_is_believed(network, reply, expected):
    look_up = OutboundIp(load_settings({"BOTSVC_OUTBOUND_IP_URL": await network.answering(reply)}))
    assert (await look_up.get()).ip == expected


async def test_callers_share_a_look_up_and_a_new_address_shows_once_it_expires(idle_world, monkeypatch):
    echo, settings = idle_world.exchanges["coindcx"].ip_echo, load_settings(idle_world.environment)
    look_up = OutboundIp(settings)
    assert {each.ip for each in await asyncio.gather(look_up.get(), look_up.get())} == {ADDRESS}
    assert echo.requests == 1
    monkeypatch.setattr(outbound_ip, "_CACHE_SECONDS", 0)
    look_up = OutboundIp(settings)
    await look_up.get()
    echo.reply = "203.0.113.8"
    assert (await look_up.get()).ip == "203.0.113.8"


async def test_behind_a_dead_proxy_the_servers_own_address_is_not_offered(idle_world, network):
    idle_world.configure(PROXY_URL=f"http://127.0.0.1:{network.closed_port()}")
    address = await OutboundIp(load_settings(idle_world.environment)).get()
    assert (address.ip, idle_world.exchanges["coindcx"].ip_echo.requests) == (None, 0)
    assert "proxy's address" in address.sentence
