"""Behaviour specific to the Cobidex adapter."""

import asyncio
import gzip
import json
import traceback
import tracemalloc
from contextlib import aclosing, asynccontextmanager
from dataclasses import replace
from datetime import timedelta
from decimal import Decimal as D

import pytest
from aiohttp import web

from botsvc.common.clock import system_clock
from botsvc.domain.funds import MovementStatus
from botsvc.domain.intents import TimeInForce
from botsvc.domain.markets import MarketKind, Pair, Side
from botsvc.domain.orders import OrderStatus, OrderType
from botsvc.domain.plans import OrderPlan
from botsvc.exchanges.cobidex.spot import stream
from botsvc.exchanges.data_ports import HasCandles, ListsPrices, ShowsBook, ShowsTrades
from botsvc.exchanges.errors import ExchangeError, KeyRefused, NoAnswer, NotSent, Rejected
from botsvc.exchanges.funds_ports import ListsDepositsByUser
from botsvc.exchanges.ports import CancelsBatches, Credentials, HasMarks, OrderRef, StreamsMarks, Subscribed
from botsvc.sandbox.exchanges import Fault
from botsvc.sandbox.exchanges.cobidex.spot.fields import Fields
from botsvc.sandbox.exchanges.cobidex.spot.gateway import SpotGateway
from botsvc.sandbox.exchanges.cobidex.spot.replies import require
from botsvc.sandbox.exchanges.cobidex.spot.views import SpotViews
from botsvc.sandbox.loopback import serve_on_loopback
from tests.world import QUICK, until

BTC, ETH, XRP, LUNA = (Pair(coin, "USDT") for coin in ("BTC", "ETH", "XRP", "LUNA"))
PERPETUAL = Pair("BTC", "USDT", MarketKind.PERPETUAL)

one_dialect = pytest.mark.parametrize("style", ["notes"])
perpetuals = pytest.mark.parametrize("kind", [MarketKind.PERPETUAL])


@pytest.fixture
def exchange():
    return "cobidex"


@pytest.fixture
def kind():
    return MarketKind.SPOT


async def place(rig, side=Side.BUY, quantity="0.01", price="50000", pair=BTC, **terms):
    style = OrderType.LIMIT if price else OrderType.MARKET
    return await rig.session.place(
        OrderPlan(pair, side, style, D(quantity), price and D(price), None, **terms), "id", 5
    )


async def read(rig, order):
    [report] = await rig.session.read_orders([OrderRef(BTC, Side(order.side), order.id)])
    return report


def age(*orders):
    """Backdate orders beyond the ten minutes that the list of all orders covers."""
    for order in orders:
        order.created_at -= 3600


class Poller:
    def __init__(self, rig, cursor):
        self.rig, self.cursor = rig, cursor

    async def __call__(self):
        activity = await self.rig.session.activity(self.cursor)
        self.cursor = activity.cursor
        return {report.exchange_id: report for report in activity.reports}


@pytest.fixture
async def poll(rig):
    return Poller(rig, (await rig.session.activity(None)).cursor)


@one_dialect
async def test_spot_comes_first_and_offers_its_ports(rig):
    assert list(rig.exchange.venues) == [MarketKind.SPOT, MarketKind.PERPETUAL]
    for port in (StreamsMarks, HasMarks, ShowsBook, ShowsTrades, HasCandles, ListsPrices):
        assert isinstance(rig.venue, port)
    assert isinstance(rig.session, ListsDepositsByUser)
    assert not isinstance(rig.session, CancelsBatches)


async def test_market_buy_sends_what_it_spends_and_has_no_size_until_it_ends(rig):
    placed = await place(rig, price=None, spend=D(600))
    assert (placed.state, placed.quantity, placed.spend) == (OrderStatus.OPEN, 0, 600)
    [order] = rig.account.orders
    assert order.filled == D("0.00999")
    for _ in ("from a list", "from its own page"):
        report = await read(rig, order)
        assert (report.style, report.state, report.price, report.spend) == (
            OrderType.MARKET,
            OrderStatus.FILLED,
            None,
            600,
        )
        assert (report.quantity, report.filled, report.average_price) == (order.filled, order.filled, 60006)
        assert (report.coin_fee, report.fee) == (D("0.00000999"), None)
        age(order)


async def test_market_buy_that_runs_out_of_sellers_is_as_large_as_what_filled(rig):
    rig.sim.set_liquidity("BTCUSDT", "0.004")
    await place(rig, price=None, spend=D(600))
    report = await read(rig, rig.account.orders[0])
    assert (report.state, report.quantity, report.filled) == (OrderStatus.CANCELLED, D("0.004"), D("0.004"))


async def test_market_sell_names_coins_and_pays_its_fee_in_the_currency(rig):
    await place(rig, Side.SELL, price=None)
    report = await read(rig, rig.account.orders[0])
    assert (report.state, report.quantity, report.spend) == (OrderStatus.FILLED, D("0.01"), None)
    assert (report.fee, report.coin_fee) == (D("0.59994"), None)


@one_dialect
@pytest.mark.parametrize(
    "terms", [{"price": None}, {"trigger": D(61000)}, {"time_in_force": TimeInForce.IOC}, {"peg": D(0)}]
)
async def test_order_that_would_be_read_as_another_is_not_sent(rig, terms):
    with pytest.raises(Rejected):
        await place(rig, **terms)
    assert rig.sim.count("place") == 0


async def test_fee_in_a_third_coin_is_not_taken_for_either(rig, monkeypatch):
    order = rig.sim.place_elsewhere(rig.account, "BTCUSDT", "buy", "0.01")
    monkeypatch.setattr(type(order.trades[0]), "fee_asset", "YLB")
    report = await read(rig, order)
    assert (report.filled, report.fee, report.coin_fee) == (D("0.01"), None, None)


async def test_fee_is_whole_when_the_first_fills_are_past_the_first_page(rig):
    order = rig.sim.place_elsewhere(rig.account, "BTCUSDT", "buy", "0.02", 50000)
    for _ in range(110):
        rig.sim.fill(order, "0.0001")
    assert (await read(rig, order)).coin_fee == D("0.000011")
    requests = rig.sim.count()
    assert (await read(rig, order)).coin_fee == D("0.000011")
    assert rig.sim.count() == requests + 1


async def test_time_of_creation_is_by_our_clock_or_is_left_out(rig, style):
    rig.sim.clock_offset_seconds = 300
    await place(rig, price="70000")
    [order] = rig.account.orders
    report = await read(rig, order)
    assert report.client_id is None
    assert abs(report.created_at - system_clock()) < timedelta(seconds=30)
    age(order)
    assert ((await read(rig, order)).created_at is None) == (style == "reference")


async def test_old_order_that_we_cancelled_is_cancelled_at_once(rig):
    await place(rig)
    [order] = rig.account.orders
    age(order)
    await rig.session.cancel(OrderRef(BTC, Side.BUY, order.id))
    assert (await read(rig, order)).state is OrderStatus.CANCELLED


@pytest.mark.parametrize("style", ["reference"])
@pytest.mark.parametrize("pace", [replace(QUICK, polling_idle_seconds=0.05)])
async def test_order_with_no_status_is_not_called_cancelled_the_first_time_that_no_list_has_it(rig, pace):
    rig.sim.rate_limit_per_second = 10_000
    order = rig.sim.place_elsewhere(rig.account, "BTCUSDT", "buy", "0.01", 50000)
    rig.sim.fill(order, "0.004")
    rig.sim.cancel_elsewhere(order)
    age(order)
    assert (await read(rig, order)).state is OrderStatus.OPEN
    await asyncio.sleep(pace.polling_idle_seconds)
    report = await read(rig, order)
    assert (report.state, report.filled) == (OrderStatus.CANCELLED, D("0.004"))


async def test_order_with_no_id_is_looked_for_among_those_made_since_linking(rig):
    rig.sim.place_elsewhere(rig.account, "BTCUSDT", "buy", "0.01")
    await rig.session.activity(None)
    resting, cancelled = (rig.sim.place_elsewhere(rig.account, "BTCUSDT", "buy", "0.01", 50000) for _ in range(2))
    rig.sim.cancel_elsewhere(cancelled)
    reports = await rig.session.read_orders([OrderRef(BTC, Side.BUY, None, "id")])
    assert [(each.exchange_id, each.state) for each in reports] == [
        (resting.id, OrderStatus.OPEN),
        (cancelled.id, OrderStatus.CANCELLED),
    ]


async def test_quiet_poll_is_one_request_and_a_deposit_is_searched_out_once(rig, poll):
    rig.sim.users.add_deposit(rig.account, "USDT", 100)
    assert [await poll(), await poll()] == [{}, {}]
    assert rig.sim.count("trades") == 4
    requests = rig.sim.count()
    assert await poll() == {}
    assert rig.sim.count() == requests + 1


async def test_fill_in_a_market_never_traded_is_found_at_the_next_poll_and_once(rig, poll):
    order = rig.sim.place_elsewhere(rig.account, "XRPUSDT", "buy", "100")
    report = (await poll())[order.id]
    assert (report.pair, report.filled, report.coin_fee) == (XRP, 100, D("0.1"))
    assert await poll() == {}


async def test_coin_bought_and_all_sold_between_polls_is_found_from_its_currency(rig, poll):
    bought = rig.sim.place_elsewhere(rig.account, "XRPUSDT", "buy", "100")
    sold = rig.sim.place_elsewhere(rig.account, "XRPUSDT", "sell", rig.account.free("XRP"))
    assert (await poll() | await poll()).keys() == {bought.id, sold.id}


async def test_trade_that_is_listed_after_its_balance_moved_is_still_found(rig, poll):
    order = rig.sim.place_elsewhere(rig.account, "ETHUSDT", "buy", "1")
    late = rig.account.trades.pop()
    assert [await poll(), await poll()] == [{}, {}]
    rig.account.trades.append(late)
    assert (await poll())[order.id].filled == 1


async def test_order_that_lags_its_trade_is_read_again(rig, poll):
    order = rig.sim.place_elsewhere(rig.account, "ETHUSDT", "buy", "1", 2000)
    rig.sim.fill(order, "0.5")
    late = order.trades.pop()
    assert (await poll())[order.id].filled == 0
    order.trades.append(late)
    assert (await poll())[order.id].filled == D("0.5")


async def test_market_is_left_alone_once_it_has_been_quiet(rig, poll):
    rig.sim.place_elsewhere(rig.account, "ETHUSDT", "buy", "1")
    await poll()
    rig.sim.clock_offset_seconds = 20
    await poll()
    rig.sim.clock_offset_seconds = 40
    for _ in range(4):
        await poll()
    searches = rig.sim.count("trades")
    await poll()
    assert rig.sim.count("trades") == searches


async def test_backlog_of_many_pages_and_old_orders_is_worked_off_over_polls(rig, poll):
    orders = [rig.sim.place_elsewhere(rig.account, "BTCUSDT", "buy", "0.0002") for _ in range(130)]
    age(*orders[:15])
    first = await poll()
    assert len(first) == rig.sim.count("order") == 10
    found = first | await poll()
    assert {(each.exchange_id, each.state) for each in found.values()} == {
        (each.id, OrderStatus.FILLED) for each in orders
    }


async def test_failed_poll_loses_nothing(rig, poll):
    order = rig.sim.place_elsewhere(rig.account, "ETHUSDT", "buy", "1")
    rig.sim.fail("history", Fault.ERROR_BEFORE)
    with pytest.raises(NoAnswer):
        await poll()
    assert order.id in await poll()


@pytest.mark.parametrize("pace", [replace(QUICK, polling_idle_seconds=0)])
async def test_market_that_refuses_its_lists_hides_no_other_and_ends_no_order(rig, poll, monkeypatch):
    def page_unless_bitcoin(fields, rows):
        require(fields.text("symbol") != "btcusdt")
        return rows

    rig.sim.rate_limit_per_second = 10_000
    monkeypatch.setattr(Fields, "page_of", page_unless_bitcoin)
    resting = rig.sim.place_elsewhere(rig.account, "BTCUSDT", "buy", "0.01", 50000)
    rig.sim.fill(resting, "0.004")
    order = rig.sim.place_elsewhere(rig.account, "ETHUSDT", "buy", "1")
    assert (await poll()).keys() == {order.id}
    report = await read(rig, resting)
    assert (report.state, report.filled) == (OrderStatus.OPEN, D("0.004"))


async def test_trade_with_oneself_reports_both_orders(rig, poll, monkeypatch):
    bought, sold = (rig.sim.place_elsewhere(rig.account, "BTCUSDT", side, "0.01") for side in ("buy", "sell"))
    rig.account.trades.pop()
    row = SpotViews.trade
    both = {"ask_id": int(sold.id), "ask_user_id": rig.sim.users.uid(rig.account)}
    monkeypatch.setattr(SpotViews, "trade", lambda views, trade: row(views, trade) | both)
    found = await poll()
    assert (found[bought.id].coin_fee, found[sold.id].filled, found[sold.id].fee) == (D("0.00001"), D("0.01"), None)


@one_dialect
@pytest.mark.parametrize("pace", [replace(QUICK, rate_window_share=100)])
async def test_polls_leave_room_for_orders_in_a_limit_that_spot_and_futures_share(rig):
    sessions = rig.exchange.sessions(Credentials(rig.account.key, rig.account.secret))
    spot, futures = sessions.values()
    polls = [asyncio.create_task(spot.activity(None)) for _ in range(8)]
    await until(lambda: rig.sim.count("balances") >= 4)
    for _ in range(2):
        await spot.place(OrderPlan(BTC, Side.BUY, OrderType.LIMIT, D("0.01"), D(50000), None), "id", 1)
    with pytest.raises(NotSent, match="limiting"):
        await futures.place(OrderPlan(PERPETUAL, Side.BUY, OrderType.LIMIT, D("0.01"), D(50000), None), "id", 0)
    assert rig.sim.rate_limited == 0
    for task in polls:
        task.cancel()
    await asyncio.wait(polls)
    await spot.close()


async def test_revoked_key_and_foreign_address_are_refused_keys(rig):
    rig.sim.bind_elsewhere(rig.account)
    with pytest.raises(KeyRefused, match="IP address"):
        await rig.session.balances()
    rig.sim.revoke(rig.account)
    with pytest.raises(KeyRefused):
        await rig.session.balances()


@one_dialect
async def test_spot_works_while_futures_cannot_give_the_server_time(rig):
    rig.sim.fail("time", Fault.ERROR_BEFORE, times=None)
    rig.sim.clock_offset_seconds = 3600
    assert await rig.session.balances()


@one_dialect
@pytest.mark.parametrize(
    "fault", [Fault.DROP_BEFORE, Fault.HANG_BEFORE, Fault.HTML_FORBIDDEN, Fault.RATE_LIMIT, Fault.ERROR_BEFORE]
)
@pytest.mark.parametrize("pace", [replace(QUICK, request_timeout_seconds=0.3)])
async def test_no_failure_shows_the_signed_url(rig, fault, monkeypatch):
    def echo(gateway):
        return web.json_response({"code": "7", "msg": f"Failed: {urls[-1]} with key {rig.account.key}"})

    def key_of(gateway, request, body):
        urls.append(request.url)

    urls = []
    monkeypatch.setattr(SpotGateway, "key_of", key_of)
    monkeypatch.setattr(SpotGateway, "server_error", echo)
    rig.sim.fail("balances", fault, times=None)
    with pytest.raises(ExchangeError) as caught:
        await rig.session.balances()
    shown = "".join(traceback.format_exception(caught.value))
    assert [part for part in (rig.account.key, urls[-1].query["sign"], "127.0.0.1") if part in shown] == []


@one_dialect
@pytest.mark.parametrize("reply", [{}, [], {"code": "-1", "msg": "?"}, {"code": "0", "data": None}])
async def test_reply_to_placing_that_is_no_clear_refusal_leaves_it_unknown(rig, reply, monkeypatch):
    monkeypatch.setattr(SpotGateway, "server_error", lambda gateway: web.json_response(reply))
    rig.sim.fail("place", Fault.ERROR_AFTER)
    with pytest.raises(NoAnswer):
        await place(rig)


@one_dialect
async def test_book_and_trades(rig):
    book = await rig.venue.book(BTC)
    assert [price for price, _ in book.bids[:2] + book.asks[:2]] == [59994, 59982, 60006, 60018]
    trades = await rig.venue.recent_trades(BTC)
    assert {trade.side for trade in trades} == set(Side)
    assert all(abs(trade.price - 60000) < 30 and trade.quantity < 1 and trade.at is None for trade in trades)


@perpetuals
async def test_book_of_a_perpetual_is_in_coins(rig):
    book = await rig.venue.book(PERPETUAL)
    # The simulator counts these as 1,000 and 2,000 contracts.
    assert (book.bids[:2], book.asks[:2]) == ([(59994, 1), (59982, 2)], [(60006, 1), (60018, 2)])


@pytest.mark.parametrize("kind", [MarketKind.SPOT, MarketKind.PERPETUAL])
async def test_candles_are_the_latest_and_oldest_first_at_every_interval(rig, kind):
    pair = replace(BTC, kind=kind)
    for interval in rig.venue.intervals:
        *_, before, last = candles = await rig.venue.candles(pair, interval, 5)
        assert (len(candles), last.opened_at - before.opened_at, last.close) == (5, interval, 60000)
        assert timedelta() <= system_clock() - last.opened_at < 2 * interval
        assert before.low <= min(before.open, before.close) <= max(before.open, before.close) <= before.high
    with pytest.raises(Rejected, match="candles of 4 hours"):
        await rig.venue.candles(pair, timedelta(hours=4), 5)


@perpetuals
@pytest.mark.parametrize(
    ("time_in_force", "price", "state"),
    [
        (None, "50000", OrderStatus.OPEN),
        (TimeInForce.IOC, "50000", OrderStatus.CANCELLED),
        (TimeInForce.FOK, "60100", OrderStatus.FILLED),
        (TimeInForce.POST_ONLY, "50000", OrderStatus.OPEN),
    ],
)
async def test_perpetual_takes_a_time_in_force(rig, time_in_force, price, state):
    assert rig.venue.traits.times_in_force == set(TimeInForce)
    placed = await place(rig, price=price, pair=PERPETUAL, time_in_force=time_in_force)
    assert json.loads(rig.sim.requests[-1].body).get("timeInForce") == (time_in_force and time_in_force.name)
    [report] = await rig.session.read_orders([OrderRef(PERPETUAL, Side.BUY, placed.exchange_id)])
    assert report.state is state


@one_dialect
async def test_prices_and_marks_of_all_markets_take_one_request(rig):
    rig.sim.set_price("XRPUSDT", "0.51237")
    marks = await rig.venue.marks([XRP, LUNA, Pair("NO", "USDT")])
    assert marks == {XRP: (rig.sim.bid("XRPUSDT") + rig.sim.ask("XRPUSDT")) / 2, LUNA: D("0.4")}
    prices = await rig.venue.last_prices(60)
    assert (len(prices), prices[XRP], prices[Pair("ETH", "BTC")]) == (5, D("0.5123"), D("0.04166"))
    assert rig.sim.count("ticker") == 1


async def test_deposits_are_found_by_any_name_of_the_account(rig):
    users = rig.sim.users
    users.add_deposit(rig.account, "ETH", 2, fee="0.01").created_at -= 86400
    one, twin = (users.add_deposit(rig.account, "USDT", 50) for _ in range(2))
    twin.created_at = one.created_at
    users.add_deposit(rig.account, "BTC", 1, "pending")
    found = await rig.session.deposits_of(str(users.uid(rig.account)))
    assert [(each.asset, each.amount, each.fee) for each in found] == [("USDT", 50, None)] * 2 + [("ETH", 2, D("0.01"))]
    assert {(each.is_deposit, each.progress) for each in found} == {(True, MovementStatus.DONE)}
    assert len({each.id for each in found}) == 3
    assert found[0].at.timestamp() == int(one.created_at)
    phone = users.mobile_number(rig.account)
    for name in (users.email(rig.account), phone, f"+{phone[:3]} {phone[3:]}"):
        assert await rig.session.deposits_of(name) == found


@one_dialect
async def test_deposits_have_no_time_when_the_zone_cannot_be_learnt(rig):
    rig.sim.users.add_deposit(rig.account, "ETH", 2)
    rig.sim.fail("time", Fault.ERROR_BEFORE, times=None)
    assert [each.at for each in await rig.session.deposits_of(rig.sim.users.email(rig.account))] == [None]


@one_dialect
async def test_deposits_of_the_wrong_user_are_refused_and_the_key_is_not_blamed(rig):
    users, stranger = rig.sim.users, rig.sim.open_account()
    for name, words in [
        ("1", "no such user"),
        (str(users.uid(stranger)), "may not read"),
        (users.mobile_number(stranger), "may not read"),
        ("", "needs the account's number"),
        ("a&uid=1", "needs the account's number"),
    ]:
        with pytest.raises(Rejected, match=words) as caught:
            await rig.session.deposits_of(name)
        assert not isinstance(caught.value, KeyRefused)


async def next_marks(marks, unless=lambda item: False):
    async with asyncio.timeout(15):
        while unless(item := await anext(marks)):
            pass
    return item


@one_dialect
async def test_stream_follows_the_wanted_pairs_as_they_change(rig):
    wanted = {BTC: None, Pair("NO", "USDT"): None}
    async with aclosing(rig.venue.mark_stream(wanted.keys())) as marks:
        assert [await next_marks(marks), await next_marks(marks)] == [Subscribed(), {BTC: 60000}]
        del wanted[BTC]
        wanted[ETH] = None
        rig.sim.set_price("BTCUSDT", 59000)
        assert await next_marks(marks) == {ETH: 2500}
        wanted[BTC] = None
        rig.sim.set_price("BTCUSDT", 58000)
        assert await next_marks(marks, unless=lambda item: item != {BTC: 58000})
    assert rig.sim.stream.connects == 1
    await until(lambda: not rig.sim.stream.connections)


@one_dialect
async def test_stream_answers_pings_and_ends_with_its_connection(rig):
    async def listen():
        return [item async for item in rig.venue.mark_stream([])]

    rig.sim.stream.ping_seconds = 0.02
    listening = asyncio.create_task(listen())
    await until(lambda: rig.sim.stream.pongs)
    await rig.sim.stream.disconnect_all()
    await asyncio.wait([listening], timeout=15)
    assert isinstance(listening.exception(), NoAnswer) or listening.result() == [Subscribed()]
    rig.sim.stream.refusing = True
    with pytest.raises(NotSent, match="could not be reached"):
        await listen()


@asynccontextmanager
async def marks_from(rig, frames):
    """Yield a function that collects marks from a server that answers with these frames and then closes."""

    async def serve(request):
        socket = web.WebSocketResponse()
        await socket.prepare(request)
        await socket.receive(), await socket.receive()
        for frame in frames:
            await socket.send_bytes(frame if isinstance(frame, bytes) else gzip.compress(json.dumps(frame).encode()))
        await socket.close()
        return socket

    async def collect():
        return [item[BTC] async for item in stream.marks(url, [BTC], rig.venue.catalogue) if item != Subscribed()]

    app = web.Application()
    app.router.add_get("/", serve)
    async with serve_on_loopback(app) as url:
        yield collect


def depth(**tick):
    return {"channel": "market_btcusdt_depth_step0", "tick": tick}


LAST = {"channel": "market_btcusdt_ticker", "tick": {"close": 7}}


@one_dialect
@pytest.mark.parametrize(
    ("frames", "marks"),
    [
        ([LAST, depth(buys=[[98, 1], [100, 1]], asks=[[104, 1]]), LAST], [102]),
        (
            [
                depth(side="asks", price=1, volume=1),
                depth(buys=[[98, 1], [100, 1]], asks=[[104, 1]]),
                depth(side="buys", price=100, volume=0),
                depth(side="asks", price=102, volume=3),
            ],
            [102, 101, 100],
        ),
        ([depth(buys=[], asks=[[104, 1]]), LAST], [7]),
        ([{"event_rep": "subed", "channel": "market_btcusdt_depth_step0", "status": "error"}, LAST], [7]),
    ],
)
async def test_streamed_mark_is_the_middle_and_the_last_price_only_where_there_is_none(rig, frames, marks):
    async with marks_from(rig, frames) as collect:
        assert await collect() == marks


@one_dialect
async def test_frame_of_exactly_1_mib_is_read_and_a_larger_one_is_refused(rig):
    text = json.dumps(depth(buys=[[1, 1]], asks=[[3, 1]])).encode()
    async with marks_from(rig, [gzip.compress(text.ljust(2**20))]) as collect:
        assert await collect() == [2]
    for frame in (gzip.compress(text.ljust(2**20 + 1)), bytes(2**20 + 1)):
        async with marks_from(rig, [frame]) as collect:
            with pytest.raises(NoAnswer, match="more than 1 MiB"):
                await collect()


@one_dialect
async def test_frame_that_is_too_large_is_never_all_inflated(rig):
    async with marks_from(rig, [gzip.compress(bytes(32 << 20), 1)]) as collect:
        tracemalloc.start()
        try:
            with pytest.raises(NoAnswer, match="more than 1 MiB"):
                await collect()
            assert tracemalloc.get_traced_memory()[1] < 16 << 20
        finally:
            tracemalloc.stop()


@one_dialect
@pytest.mark.parametrize("frame", [b"not gzip", gzip.compress(b"{}" * 99, mtime=0)[:15], [1], depth(buys="?", asks=[])])
async def test_frame_that_cannot_be_read_ends_the_stream_with_a_reason(rig, frame):
    async with marks_from(rig, [frame]) as collect:
        with pytest.raises(NoAnswer, match="could not be understood"):
            await collect()
