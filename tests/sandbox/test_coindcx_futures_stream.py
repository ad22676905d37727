import json

from botsvc.sandbox.exchanges import CoinDcxSim
from tests.sandbox.exchange_clients import coindcx_client, until

PRICES = {"channelName": "currentPrices@futures@rt"}


async def test_liquidation_comes_in_parts_and_then_the_position(dcx):
    dcx.sim.perps.liquidation_parts = 2
    position = dcx.sim.perps.open_elsewhere(dcx.account, "BTCUSDT", "short", "0.01")
    async with dcx.socket(stream=dcx.sim.futures_stream) as (_, events):
        dcx.sim.set_price("BTCUSDT", position.liquidation_price - 1)
        assert position.quantity
        dcx.sim.set_price("BTCUSDT", position.liquidation_price)
        await until(lambda: len(events) == 6)
    assert [event for event, _ in events] == ["df-order-update"] * 4 + ["df-position-update", "balance-update"]
    *orders, flat, wallet = (json.loads(argument["data"])[0] for _, argument in events)
    assert {(each["stage"], each["total_quantity"], each["group_id"]) for each in orders} == {
        ("liquidate", 0.005, orders[0]["group_id"])
    }
    assert (flat["active_pos"], wallet["balance"], wallet["locked_balance"]) == (0, "9940.006", "0")


async def test_prices_are_partial_and_have_a_silence_of_their_own(dcx):
    stream = dcx.sim.futures_stream
    assert dcx.sim.settings["COINDCX_FUTURES_STREAM_URL"] == stream.url != dcx.sim.stream.url
    async with dcx.socket(stream=stream) as (socket, events):
        await socket.emit("join", PRICES)
        await until(lambda: stream.price_listeners == 1)
        stream.silent = stream.prices_silent = True
        dcx.sim.perps.fund(dcx.account, 5)
        dcx.sim.set_price("BTCUSDT", 59000)
        stream.prices_silent = False
        dcx.sim.set_price("ETHUSDT", 2600)
        await until(lambda: len(events) == 2)
        await stream.disconnect_all()
        assert (stream.price_listeners, stream.connections, stream.joins) == (0, 0, 1)
        await until(lambda: not socket.connected)
    change, repeat = (json.loads(argument["data"])["prices"] for _, argument in events)
    assert (change["B-ETH_USDT"]["mp"], "mp" in change["B-BTC_USDT"]) == (2600, False)
    assert repeat["B-BTC_USDT"]["mp"] == 59000


async def test_reference_style_sends_ready_lists_without_the_inr_rate():
    async with coindcx_client(CoinDcxSim("reference")) as dcx, dcx.socket(stream=dcx.sim.futures_stream) as (_, events):
        dcx.sim.perps.open_elsewhere(dcx.account, "ETHUSDT", "long", 1, currency="INR")
        await until(lambda: len(events) == 4)
    [position] = dict(events)["df-position-update"]
    assert (position["avg_price"], position["margin_currency_short_name"]) == (2500.25, "INR")
    assert "settlement_currency_avg_price" not in position
