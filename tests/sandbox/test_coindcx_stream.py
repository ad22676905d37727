import json

from botsvc.sandbox.exchanges import CoinDcxSim
from tests.sandbox.exchange_clients import coindcx_client, http_client, until

HANDSHAKE = "/socket.io/?EIO=4&transport=polling"


def rows(events, name):
    return [row for event, argument in events if event == name for row in json.loads(argument["data"])]


async def test_double_encoded_events_report_a_fill_before_the_placing_reply(dcx):
    async with dcx.socket() as (_, events):
        await dcx.place(order_type="market_order", client_order_id="mine")
        assert [order["status"] for order in rows(events, "order-update")] == ["open", "filled"]
    [trade] = rows(events, "trade-update")
    assert (trade["c"], trade["p"], trade["q"]) == ("mine", "60006", "0.01")
    assert not {"f", "e", "x"} & trade.keys()
    assert rows(events, "order-update")[-1]["trades"] == []
    assert rows(events, "balance-update")[-1]["balance"] == "9399.33994"


async def test_reference_style_sends_ready_lists_with_the_fee():
    async with coindcx_client(CoinDcxSim("reference")) as dcx, dcx.socket() as (_, events):
        dcx.sim.place_elsewhere(dcx.account, "BTCUSDT", "buy", "0.01")
        await until(lambda: len(events) == 5)
    [trade], [order] = dict(events)["trade-update"], dict(events)["order-update"]
    assert (trade["f"], trade["e"], trade["x"]) == ("0.60006", "B", "filled")
    assert (order["client_order_id"], order["total_quantity"]) == (None, 0.01)


async def test_socket_hears_only_its_own_account_and_nothing_while_silent(dcx):
    async with dcx.socket() as (_, events):
        dcx.sim.place_elsewhere(dcx.sim.open_account(), "BTCUSDT", "buy", "0.01")
        dcx.sim.stream.silent = True
        await dcx.place()
        dcx.sim.stream.silent = False
        await dcx.place()
        assert [order["id"] for order in rows(events, "order-update")] == [dcx.account.orders[1].id]


async def test_events_can_be_repeated_and_muted(dcx):
    dcx.sim.stream.repeat = True
    dcx.sim.stream.muted = {"order-update", "balance-update"}
    async with dcx.socket() as (_, events):
        await dcx.place(order_type="market_order")
    first, second = events
    assert first == second
    assert first[0] == "trade-update"


async def test_bad_join_is_disconnected_a_moment_later(dcx):
    async with dcx.socket(secret="wrong") as (socket, events):
        assert dcx.sim.stream.connections == 0
        await until(lambda: not socket.connected)
    assert events == []


async def test_revoking_a_key_drops_its_socket(dcx):
    async with dcx.socket() as (socket, _):
        assert dcx.sim.stream.connections == 1
        dcx.sim.revoke(dcx.account)
        await until(lambda: not socket.connected)
    assert dcx.sim.stream.connections == 0


async def test_socket_can_join_again_after_all_are_cut(dcx):
    async with dcx.socket() as (socket, _):
        await dcx.sim.stream.disconnect_all()
        assert dcx.sim.stream.connections == 0
        await until(lambda: not socket.connected)
    async with dcx.socket():
        assert (dcx.sim.stream.connections, dcx.sim.stream.joins) == (1, 2)


async def test_polling_is_never_served_and_a_refusing_stream_serves_nothing(dcx):
    async with http_client(dcx.sim.settings["COINDCX_SPOT_STREAM_URL"]) as http:
        assert (await http.get(HANDSHAKE)).status_code == 400
        dcx.sim.stream.refusing = True
        assert (await http.get(HANDSHAKE.replace("polling", "websocket"))).status_code == 503
