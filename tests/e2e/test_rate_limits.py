"""Limits on the requests and resources of one sender or one user."""

import asyncio
from collections import Counter

import pytest

from botsvc.sandbox.exchanges import Fault
from botsvc.services.market_data import price_alerts
from botsvc.services.users import accounts
from botsvc.services.webhooks import intake, settings
from handlers.server import http_server
from handlers.telegram import access_middleware
from handlers.webhooks import body
from tests.world import count_told, until


async def test_guessing_tokens_is_refused_and_shuts_out_no_real_alert_from_that_address(world, user, coindcx):
    url = await world.hook()
    guesses = [(await world.fire(f"{world.url}/hooks/tradingview/guess{n}")).status_code for n in range(35)]
    assert guesses == [404] * intake.MISSES_A_MINUTE + [429] * 5
    assert (await world.fire(url)).status_code == 200


async def test_one_users_flood_is_cut_off_and_leaves_anothers_alerts_alone(idle_world, user, monkeypatch):
    world = idle_world
    monkeypatch.setattr(intake, "REQUESTS_A_MINUTE", 20)
    monkeypatch.setattr(intake, "USERS_REQUESTS_A_MINUTE", 30)
    await world.start()
    flooder = await world.invite(77)
    stuck = await world.link("bitdax", user=flooder)
    urls = [await world.hook(name, user=flooder) for name in ("one", "two")]
    await world.link("coindcx")
    url = await world.hook()
    stuck.sim.fail("*", Fault.HANG_BEFORE, times=None)
    for each, taken in zip(urls, (20, 10), strict=True):
        responses = await asyncio.gather(*(world.fire(each, signal_id=f"n{number}") for number in range(25)))
        assert Counter(response.status_code for response in responses) == {200: taken, 429: 25 - taken}
    await flooder.expect("Your hooks together got more than 30 requests")
    await world.fire(url)
    await user.expect("Filled")
    assert stuck.orders == []
    await flooder.ask("/pause")
    stuck.sim.heal()


@pytest.mark.parametrize(
    ("sent", "answer"),
    [
        (b"POST /hooks/tradingview/x HTTP/1.1\r\nHost: x\r\nContent-", b""),
        (b"POST /hooks/tradingview/x HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\nbuy", b"408"),
    ],
)
async def test_slow_sender_is_cut_off(idle_world, monkeypatch, sent, answer):
    monkeypatch.setattr(http_server, "_IDLE_SECONDS", 0.2)
    monkeypatch.setattr(body, "_SECONDS", 0.2)
    await idle_world.start()
    reader, writer = await asyncio.open_connection("127.0.0.1", idle_world.service.port)
    writer.write(sent)
    async with asyncio.timeout(10):
        assert (await reader.readline())[9:12] == answer
    writer.close()


async def test_each_user_has_only_so_many_accounts_hooks_and_price_alerts(world, user, coindcx, monkeypatch):
    for module, name in ((accounts, "MAX_ACCOUNTS"), (settings, "MAX_HOOKS"), (price_alerts, "MAX_PRICE_ALERTS")):
        monkeypatch.setattr(module, name, 2)
    lines = ["/connect paper a", "/hook new a main", "/hook new b main", "/watch BTCUSDT 5%", "/watch BTCUSDT 6%"]
    for line in lines:
        assert "the most" not in (await user.ask(line)).text
    for line in ("/connect paper b", "/hook new c main", "/watch BTCUSDT 7%"):
        assert "which is the most" in (await user.ask(line)).text


async def test_flood_of_commands_is_reported_once_and_does_not_block_pause(idle_world, user, monkeypatch):
    monkeypatch.setattr(access_middleware, "UPDATES_A_MINUTE", 3)
    await idle_world.start()
    await user.ask("/resume")
    for _ in range(8):
        user.say("/help")
    user.say("/pause")
    await user.expect("Paused")
    await until(lambda: count_told(user, "Trading\n/buy") == 3 and count_told(user, "too many commands") == 1)
