"""NULs and lone surrogates, which a database refuses, from exchanges, alerts and chat."""

# ruff: noqa: F811

import json

import pytest
from aiohttp import web
from hypothesis import given
from hypothesis import strategies as st

from botsvc.common.text import storable
from botsvc.exchanges import wire
from botsvc.exchanges.coindcx.stream import event_rows
from botsvc.exchanges.errors import Rejected
from tests.network.servers import network  # noqa: F401
from tests.world import trade

BAD = "a\ud83db\0c\udc00d"
REPAIRED = "a\ufffdb\ufffdc\ufffdd"


@given(st.lists(st.sampled_from(["\\", "u", "d83d", "0000", "\0", "\ud83d", "\ude00", "😀", "é", '"'])).map("".join))
def test_json_from_an_exchange_is_changed_only_where_it_cannot_be_stored(text):
    escaped = json.dumps({text: [text]})
    expected = storable(json.loads(json.dumps(text)))
    assert wire.loads(escaped) == wire.loads(escaped.encode("utf-16")) == {expected: [expected]}
    assert event_rows({"data": escaped}) == [{expected: [expected]}]
    assert wire.loads(json.dumps(text, ensure_ascii=False).encode(errors="surrogatepass")) == storable(text)


def test_raw_nul_upper_case_escape_and_an_adapters_own_error_are_repaired():
    assert wire.loads(b'"a\\uD83Db\0c\\uDC00d"') == str(Rejected(BAD)) == REPAIRED


async def rewrite_replies(world, net, setting, rewrite):
    """Start the service with `rewrite(request)` before an exchange. It returns a reply, or None to pass it on."""
    url = world.environment[f"BOTSVC_{setting}"]

    async def forward(request):
        if (response := rewrite(request)) is not None:
            return response
        reply = await world.http.request(
            request.method, url + request.path_qs, content=await request.read(), headers=dict(request.headers)
        )
        return web.Response(status=reply.status_code, body=reply.content)

    await world.start(**{setting: await net.serve(forward)})
    net.stack.push_async_callback(world.stop)


@pytest.mark.parametrize(
    ("exchange", "setting", "path", "status", "refusal"),
    [
        ("coindcx", "COINDCX_API_URL", "/orders/create", 422, {"message": BAD}),
        ("bitdax", "BITDAX_API_URL", "/order", 400, [{"message": BAD}]),
        ("coinstore", "COINSTORE_API_URL", "/order/place", 200, {"code": 3199, "message": BAD}),
        ("cobidex", "COBIDEX_SPOT_URL", "/create_order", 200, {"code": "2", "msg": BAD}),
    ],
    ids=["coindcx", "bitdax", "coinstore", "cobidex"],
)
async def test_order_refused_in_unstorable_words_is_rejected_and_told(
    idle_world,
    user,
    network,
    exchange,
    setting,
    path,
    status,
    refusal,
):
    def refuse(request):
        is_order = request.method == "POST" and request.path.endswith(path)
        return web.json_response(refusal, status=status) if is_order else None

    await rewrite_replies(idle_world, network, setting, refuse)
    await idle_world.link(exchange)
    await trade(user, "/buy BTCUSDT 0.01 @ 50000")
    await user.expect(REPAIRED)
    assert idle_world.query("select state from orders") == [("rejected",)]


async def test_alert_with_unstorable_text_anywhere_is_answered_and_told(world, user, coindcx):
    hook = await world.hook()
    assert (await world.fire(hook, note=BAD, signal_id=BAD)).status_code == 200
    await user.expect(REPAIRED)
    order = {"action": "buy", "symbol": "BTCUSDT", "quantity": "0.01"}
    bodies = [order | {field: BAD} for field in (*order, "stop_loss", "fired_at", "order_type")]
    bodies += [{BAD: 1}, order | {"quantity": {BAD: [BAD]}}, [BAD], BAD]
    for body in [*map(json.dumps, bodies), f"buy {BAD} 1".encode(errors="surrogatepass")]:
        assert (await world.fire(hook, body)).status_code in (200, 422), body
    for body in (order | {BAD: 1}, order | {"id": BAD, "comment": BAD}):
        assert (await world.fire(hook, json.dumps(body))).status_code in (200, 422), body
    await world.settle()
    assert len(world.query("select 1 from signals")) == len(bodies) + 4


async def test_chat_with_unstorable_text_is_answered(world, user, coindcx):
    # The simulator, like Telegram, cannot carry a lone surrogate in a message's text.
    for line in ("/buy a\0b 1", "/hook new a\0b", "/watch a\0b > 1", "/use a\0b", "/connect paper a\0b", "a\0b"):
        assert "went wrong" not in (await user.ask(line)).text
    await world.invite(77, BAD)
    assert REPAIRED in (await user.ask("/users")).text
