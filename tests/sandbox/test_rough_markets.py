"""Wide, thin and hollow books, stray prints, halts, minimums and late requests, on every simulated market."""

import asyncio
import gzip
import json
from decimal import Decimal as D

import aiohttp
import pytest

from botsvc.sandbox.exchanges import CobidexSim, CoinDcxSim, Fault
from tests.sandbox.exchange_clients import exact, until
from tests.sandbox.rough_clients import MARKETS, open_market

BTC = "BTCUSDT"
PERPETUALS = ["coindcx-futures", "cobidex-futures"]


def on(*names):
    return pytest.mark.parametrize("market", names, indirect=True)


@pytest.fixture(params=MARKETS)
async def market(request):
    async with open_market(request.param) as market:
        yield market


def fills(order):
    return [(trade.price, trade.quantity) for trade in order.trades]


async def sold(market, quantity, price=None):
    """Place a sale, and return its order once BitDAX's queue has had time to match it."""
    await market.sell(quantity, price)
    await asyncio.sleep(getattr(market.sim, "match_delay_seconds", 0) * 2)
    return market.orders()[-1]


async def test_a_wide_spread_is_quoted_and_traded(market):
    market.sim.set_spread(BTC, 5)
    bids, asks = await market.book()
    assert (bids[0][0], asks[0][0], await market.last()) == (58500, 61500, 60000)
    assert await market.quote() in (None, (58500, 61500))
    assert fills(await sold(market, "0.01", 58000)) == [(58500, D("0.01"))]
    resting = await sold(market, "0.01", 59000)
    assert not resting.trades
    market.sim.set_spread(BTC, None)
    assert fills(resting) == [(59000, D("0.01"))]


async def test_a_limit_takes_only_the_levels_of_a_thin_book_within_its_price(market):
    market.sim.set_spread(BTC, 0)
    market.sim.set_depth(BTC, "0.01", 1)
    bids, asks = await market.book()
    assert (bids[:2], asks[1]) == ([(60000, D("0.01")), (59400, D("0.01"))], (60600, D("0.01")))
    order = await sold(market, "0.05", 59000)
    assert (fills(order), order.status) == (bids[:2], "open")
    market.sim.set_depth(BTC, None)
    assert order.status == "filled"


@on(*(name for name in MARKETS if name != "bitdax"))
async def test_a_market_order_walks_a_thin_book_and_the_rest_is_cancelled(market):
    market.sim.set_depth(BTC, "0.01")
    bids, _ = await market.book()
    assert fills(await sold(market, "0.025")) == [*bids[:2], (bids[2][0], D("0.005"))]
    order = await sold(market, "0.3")
    assert (order.filled, order.status) == (D("0.2"), "cancelled")


async def test_a_market_buy_of_an_amount_spends_no_more_in_a_thin_book(store):
    store.sim.set_depth(BTC, "0.01", 2)
    order = await store.placed(ordType="MARKET", ordAmt="3000")
    assert len(order.trades) == 5
    assert 2999 < order.filled_value <= 3000


async def test_an_empty_side_fills_nothing_until_it_is_restored(market):
    _, asks = await market.book()
    market.sim.pull_side(BTC, "bid")
    assert (await market.book(), await market.last()) == (([], asks), 60000)
    assert await market.quote() in (None, (0, 60006))
    order = await sold(market, "0.01", 59000)
    assert (order.status, order.filled) == ("open", 0)
    market.sim.restore_book(BTC)
    assert order.status == "filled"


async def test_a_hollow_side_holds_one_far_order(market):
    market.sim.pull_side(BTC, "bid", 56000)
    market.sim.pull_side(BTC, "ask", 90000)
    assert [[price for price, _ in side] for side in await market.book()] == [[56000], [90000]]
    assert abs((await market.newest_trade() or 60000) - 60000) < 30
    assert not (await sold(market, "0.01", 58000)).trades
    assert fills(await sold(market, "0.01", 55500)) == [(56000, D("0.01"))]


async def test_a_stray_print_is_the_last_price_until_a_trade_or_a_new_price(market):
    book = await market.book()
    market.sim.stray_print(BTC, 54000)
    assert (await market.last(), await market.book()) == (54000, book)
    assert await market.newest_trade() in (None, 54000)
    market.sim.set_price(BTC, 60000)
    assert await market.last() == 60000
    assert await market.newest_trade() != 54000
    market.sim.stray_print(BTC, 66000)
    await sold(market, "0.01", 59000)
    assert await market.last() == 60000


@on(*PERPETUALS)
async def test_the_mark_ignores_a_stray_print_and_a_pulled_side(market):
    market.sim.stray_print(BTC, 30000)
    market.sim.pull_side(BTC, "bid", 30000)
    assert (await market.mark(), market.position.quantity) == (60000, D("0.5"))


async def test_a_halted_market_is_listed_as_inactive_and_neither_takes_nor_fills_orders(market):
    resting = await sold(market, "0.01", 61000)
    market.sim.halt(BTC)
    assert not (await market.rules())[0]
    await market.sell("0.01", 59000)
    market.sim.set_price(BTC, 62000)
    assert (market.orders(), resting.status) == ([resting], "open")
    market.sim.reopen(BTC)
    assert (await market.rules())[0] in (None, True)
    assert (resting.status, (await sold(market, "0.01", 61000)).status) == ("filled", "filled")


@on("coindcx-futures")
async def test_an_exit_and_the_exchanges_own_stop_wait_for_a_halt_and_walk_a_thin_book(market):
    [position] = await market.positions()
    stop = {"order_type": "stop_market", "stop_price": "59000"}
    await market.client.futures("positions/create_tpsl", id=position["id"], stop_loss=stop)
    market.sim.halt(BTC)
    market.sim.set_price(BTC, 58900)
    assert (await market.client.futures("positions/exit", id=position["id"])).status_code == 400
    market.sim.set_depth(BTC, "0.02", "0.01")
    assert market.position.quantity == D("0.5")
    market.sim.reopen(BTC)
    assert market.position.quantity == D("0.1")
    market.sim.set_price(BTC, 58900)
    assert market.position.quantity == 0


async def test_a_raised_minimum_is_listed_and_enforced(market):
    market.sim.set_minimum(BTC, 1000)
    assert (await market.rules())[1] in (None, 1000)
    await market.sell("0.01", 59000)
    assert not market.orders()
    assert (await sold(market, "0.02", 59000)).status == "filled"


@on(*PERPETUALS)
async def test_positions_are_hidden_from_the_next_replies(market):
    market.sim.perps.hide_positions(2)
    assert [len(await market.positions()) for _ in range(3)] == [0, 0, 1]


@on(*PERPETUALS)
async def test_a_listener_sees_a_position_just_before_it_is_liquidated(market):
    sizes = []
    market.sim.perps.follow_liquidations(lambda position: sizes.append(position.quantity))
    market.sim.set_price(BTC, 50000)
    assert (sizes, market.position.quantity) == ([D("0.5")], 0)


async def test_a_late_request_is_carried_out_after_its_error_reply(market):
    market.sim.fail(market.place_operation, Fault.LATE, seconds=0.3)
    await market.sell("0.01", 59000)
    market.sim.heal()
    assert not market.orders()
    await until(lambda: market.orders() and market.orders()[0].status == "filled")


@on(*PERPETUALS)
async def test_a_late_request_that_has_become_too_old_is_refused(market):
    market.sim.fail("perp_place", Fault.LATE, seconds=0.2)
    await market.sell("0.01", 59000)
    market.sim.clock_offset_seconds = 11
    await asyncio.sleep(0.4)
    assert not market.orders()


async def test_a_late_request_whose_client_id_was_used_meanwhile_is_refused(dcx):
    dcx.sim.fail("place", Fault.LATE, seconds=0.2)
    assert [(await dcx.place(client_order_id="once")).status_code for _ in range(2)] == [500, 200]
    await asyncio.sleep(0.4)
    assert len(dcx.account.orders) == 1


async def test_conditions_belong_to_one_simulator(dcx):
    other = CoinDcxSim()
    other.halt(BTC)
    other.set_minimum(BTC, 1000)
    other.set_spread(BTC, 5)
    assert exact(await dcx.place())["orders"]
    assert dcx.sim.bid(BTC) == 59994


async def test_coindcx_streams_a_stray_print(dcx):
    async with dcx.socket() as (socket, events):
        await socket.emit("join", {"channelName": "currentPrices@spot@10s"})
        await until(lambda: dcx.sim.stream.price_listeners)
        dcx.sim.stray_print(BTC, 54000)
        await until(lambda: events)
    assert json.loads(events[0][1]["data"])["prices"] == {BTC: 54000}


async def test_cobidex_streams_a_pulled_side_and_a_stray_print():
    async def tick_where(socket, name, value):
        while json.loads(gzip.decompress(await socket.receive_bytes())).get("tick", {}).get(name) != value:
            pass

    async with (
        CobidexSim().running() as sim,
        aiohttp.ClientSession() as session,
        asyncio.timeout(5),
        session.ws_connect(sim.stream.url) as socket,
    ):
        for kind in ("ticker", "depth_step0"):
            await socket.send_json({"event": "sub", "params": {"channel": f"market_btcusdt_{kind}"}})
        sim.pull_side(BTC, "bid")
        await tick_where(socket, "buys", [])
        sim.stray_print(BTC, 54000)
        await tick_where(socket, "close", 54000)


async def test_coinstore_streams_a_pulled_side_and_a_stray_print(store):
    async def frame_where(socket, name, value):
        while (await socket.receive_json()).get(name) != value:
            pass

    async with (
        aiohttp.ClientSession() as session,
        asyncio.timeout(5),
        session.ws_connect(store.sim.stream.url) as socket,
    ):
        await socket.send_json({"op": "SUB", "id": 1, "channel": ["btcusdt@trade", "btcusdt@depth@5"]})
        await frame_where(socket, "T", "depth")
        store.sim.pull_side(BTC, "ask")
        await frame_where(socket, "a", [])
        store.sim.stray_print(BTC, 54000)
        await frame_where(socket, "price", "54000")


@pytest.mark.parametrize(
    ("method", "arguments"),
    [("set_spread", [-1]), ("set_depth", [0]), ("pull_side", ["buy"]), ("stray_print", [0]), ("set_minimum", [-5])],
)
def test_a_meaningless_condition_is_refused(method, arguments):
    with pytest.raises(ValueError, match=r"not|neither"):
        getattr(CoinDcxSim(), method)(BTC, *arguments)
