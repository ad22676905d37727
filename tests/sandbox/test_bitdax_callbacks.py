import time

import pytest
from aiohttp import web

from botsvc.sandbox.exchanges import BitdaxSim
from botsvc.sandbox.exchanges.bitdax.callbacks import is_loopback
from botsvc.sandbox.loopback import serve_on_loopback
from tests.sandbox.exchange_clients import sign, until


@pytest.fixture
async def receiver():
    """Yields a base URL and the (headers, body) of each callback that reaches its /hook."""
    received = []

    async def hook(request):
        received.append((request.headers, await request.json()))
        return web.Response(status=202)

    async def moved(request):
        raise web.HTTPTemporaryRedirect("/hook")

    app = web.Application()
    app.add_routes([web.post("/hook", hook), web.post("/moved", moved)])
    async with serve_on_loopback(app) as url:
        yield url, received


@pytest.mark.parametrize(
    ("style", "price_field", "per_second"), [("notes", "price", 1), ("reference", "order_price", 1000)]
)
async def test_each_match_and_the_cancel_are_posted_once_and_signed(receiver, style, price_field, per_second):
    url, received = receiver
    async with BitdaxSim(style).running() as sim:
        account = sim.open_account()
        account.callback_url = f"{url}/hook"
        order = sim.place_elsewhere(account, "BTCUSDT", "buy", "0.01", 59000)
        sim.fill(order, "0.002")
        sim.fill(order, "0.003")
        sim.cancel_elsewhere(order)
        await until(lambda: len(sim.callback_statuses) >= 3)

    assert sim.callback_statuses == [202] * 3
    assert sorted((body["state"], len(body["matches"])) for _, body in received) == [(0, 1), (0, 2), (2, 2)]
    headers, body = received[0]
    assert float(body["matches"][0][price_field]) == 59000
    assert headers["SIGNATURE"] == sign(account.secret, headers["APIKEY"] + headers["NONCE"]).upper()
    assert int(headers["NONCE"]) / per_second == pytest.approx(time.time(), abs=5)


async def test_callback_does_not_follow_a_redirect(receiver):
    url, received = receiver
    async with BitdaxSim().running() as sim:
        account = sim.open_account()
        account.callback_url = f"{url}/moved"
        sim.place_elsewhere(account, "BTCUSDT", "buy", "0.01")
        await until(lambda: sim.callback_statuses)
    assert (sim.callback_statuses, received) == ([307], [])


def test_headers_can_be_signed_for_the_past():
    sim = BitdaxSim()
    account = sim.open_account()
    headers = sim.callback_headers(account, age_seconds=600)
    assert int(headers["NONCE"]) == pytest.approx(time.time() - 600, abs=5)
    assert headers["SIGNATURE"] == sign(account.secret, account.key + headers["NONCE"]).upper()


def test_only_loopback_urls_qualify_for_callbacks():
    assert all(map(is_loopback, ["http://127.0.0.1:8080/hook", "http://localhost/hook", "https://[::1]/hook"]))
    others = [
        "https://bot.invalid/",
        "http://127.0.0.1.invalid/",
        "http://127.0.0.1@bot.invalid/",
        "ftp://127.0.0.1",
        "",
    ]
    assert not any(map(is_loopback, others))
