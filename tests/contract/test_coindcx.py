"""What only CoinDCX's adapter does: batches, funds, market data and spot marks."""

import asyncio
import time
import uuid
from contextlib import aclosing
from dataclasses import dataclass, field, replace
from datetime import timedelta
from decimal import Decimal

import httpx
import pytest
from aiohttp import web

from botsvc.common.clock import system_clock
from botsvc.config import PREFIX, load_settings
from botsvc.domain.intents import TimeInForce
from botsvc.domain.market_data import PerpetualStatistics
from botsvc.domain.markets import MarketKind, Pair, Side
from botsvc.domain.orders import OrderStatus, OrderType
from botsvc.domain.plans import Financing, OrderPlan
from botsvc.domain.positions import MarginSettings
from botsvc.exchanges import data_ports, funds_ports, ports, wire
from botsvc.exchanges.coindcx.exchange import CoinDcx
from botsvc.exchanges.coindcx.spot import marks as spot_marks
from botsvc.exchanges.errors import KeyRefused, NoAnswer, NotSent, Rejected
from botsvc.exchanges.ports import Credentials, OrderRef, Subscribed
from botsvc.sandbox.exchanges import Fault
from botsvc.sandbox.exchanges.wire import json_reply
from botsvc.sandbox.loopback import serve_on_loopback
from tests.contract.conftest import NOWHERE
from tests.world import QUICK

SPOT, PERPETUAL = MarketKind.SPOT, MarketKind.PERPETUAL
BTC, ETH, XRP, PEPE = (Pair(coin, "USDT") for coin in ("BTC", "ETH", "XRP", "PEPE"))
BTC_INR, BTC_PERP = Pair("BTC", "INR"), Pair("BTC", "USDT", PERPETUAL)
LONG_AGO = system_clock() - timedelta(days=1)

on_futures = pytest.mark.parametrize("kind", [PERPETUAL])
on_both = pytest.mark.parametrize("kind", [SPOT, PERPETUAL])


@pytest.fixture
def exchange():
    return "coindcx"


@pytest.fixture
def kind():
    return SPOT


@dataclass
class RewritingProxy:
    """A proxy before the simulator, for replies that it never gives.

    `changes` maps the end of a path to a function that rewrites the reply, or to an HTTP status to refuse with.
    """

    changes: dict = field(default_factory=dict)
    venue: object = None
    session: object = None


@pytest.fixture
async def front(rig):
    front, settings = RewritingProxy(), dict(rig.sim.settings)

    async def forward(request):
        change = next((each for end, each in front.changes.items() if request.path.endswith(end)), None)
        if isinstance(change, int):
            return json_reply({"message": "Invalid Request"}, change)
        host = settings["COINDCX_PUBLIC_URL" if request.path.startswith("/market_data") else "COINDCX_API_URL"]
        reply = await http.request(
            request.method, host + request.path_qs, content=await request.read(), headers=dict(request.headers)
        )
        if change:
            return json_reply(change(wire.loads(reply.content)))
        return web.Response(status=reply.status_code, body=reply.content)

    app = web.Application()
    app.router.add_route("*", "/{path:.*}", forward)
    async with httpx.AsyncClient(trust_env=False) as http, serve_on_loopback(app) as url:
        addresses = NOWHERE | settings | {"COINDCX_API_URL": url, "COINDCX_PUBLIC_URL": url}
        adapter = CoinDcx(load_settings({PREFIX + name: each for name, each in addresses.items()}), system_clock, QUICK)
        front.venue = adapter.venues[rig.kind]
        front.session = adapter.sessions(Credentials(rig.account.key, rig.account.secret))[rig.kind]
        yield front
        await front.session.close()
        await adapter.close()


def ladder(count, pair=BTC_INR, top=5_300_000):
    plans = (
        OrderPlan(pair, Side.BUY, OrderType.LIMIT, Decimal("0.001"), Decimal(top - index), None)
        for index in range(count)
    )
    return {uuid.uuid4().hex[:30]: plan for plan in plans}


def resting(rig, count):
    orders = [rig.sim.place_elsewhere(rig.account, "BTCUSDT", "buy", "0.001", 59000 - n) for n in range(count)]
    return orders, [OrderRef(BTC, Side.BUY, order.id) for order in orders]


def ticker_of(bid, ask, age=0):
    return lambda rows: [row | {"bid": bid, "ask": ask, "timestamp": int((time.time() - age) * 1000)} for row in rows]


def mid_price(rig, pair):
    return (rig.sim.bid(pair.symbol) + rig.sim.ask(pair.symbol)) / 2


async def test_each_kind_offers_its_own_ports_and_margin_none(rig):
    data = {data_ports.ShowsBook, data_ports.ShowsTrades, data_ports.HasCandles, data_ports.ListsPrices}
    data |= {ports.HasMarks, ports.StreamsMarks}
    spot = {ports.PlacesBatches, ports.CancelsBatches, funds_ports.HasSubAccounts, funds_ports.LendsFunds}
    expected = {
        SPOT: data | spot,
        PERPETUAL: data | {data_ports.HasStatistics, funds_ports.MovesFunds, funds_ports.PaysFunding},
        MarketKind.MARGIN: set(),
    }
    sessions = rig.exchange.sessions(Credentials(rig.account.key, rig.account.secret))
    for kind, venue in rig.exchange.venues.items():
        every = expected[SPOT] | expected[PERPETUAL]
        assert {port for port in every if isinstance(venue, port) or isinstance(sessions[kind], port)} == expected[kind]
    await sessions[SPOT].close()


async def test_batch_is_one_request_and_each_report_is_its_own_orders(rig):
    plans = ladder(10)
    reports = await rig.session.place_many(plans, 5)
    assert {each: (r.client_id, r.price, r.state) for each, r in reports.items()} == {
        each: (each, plan.price, OrderStatus.OPEN) for each, plan in plans.items()
    }
    assert (len(rig.account.orders), rig.sim.count("batch"), rig.sim.count("place")) == (10, 1, 0)


async def test_batches_are_only_for_the_exchanges_own_markets(rig):
    await rig.venue.markets()
    assert (rig.session.batch_size(BTC_INR), rig.session.batch_size(BTC)) == (10, 1)
    for plans in (ladder(2, BTC, 59000), ladder(11), ladder(1) | ladder(1, BTC, 59000)):
        with pytest.raises(Rejected, match=r"at a time|one market"):
            await rig.session.place_many(plans, 5)
    [report] = (await rig.session.place_many(ladder(1, BTC, 59000), 5)).values()
    assert (report.state, rig.sim.count("batch"), len(rig.account.orders)) == (OrderStatus.OPEN, 0, 1)


async def test_order_that_a_batchs_reply_leaves_out_or_garbles_is_unanswered(rig, front):
    plans = ladder(4)
    first, too_large, garbled, last = plans
    plans[too_large] = replace(plans[too_large], quantity=Decimal(5))
    front.changes["create_multiple"] = lambda data: [
        row | {"status": "?"} if row["client_order_id"] == garbled else row for row in reversed(data["orders"])
    ]
    reports = await front.session.place_many(plans, 5)
    assert [type(reports[each]) for each in (too_large, garbled)] == [NoAnswer, NoAnswer]
    assert [reports[each].price for each in (first, last)] == [plans[first].price, plans[last].price]


async def test_batch_that_is_refused_whole_says_why(rig):
    plans = {each: replace(plan, quantity=Decimal(5)) for each, plan in ladder(2).items()}
    with pytest.raises(Rejected, match="Insufficient funds"):
        await rig.session.place_many(plans, 5)


@pytest.mark.parametrize(
    ("kind", "operation", "call"),
    [
        (SPOT, "batch", lambda session: session.place_many(ladder(2), 5)),
        (SPOT, "sub_transfer", lambda session: session.transfer_between("a", "b", "USDT", Decimal(1), 5)),
        (SPOT, "lend", lambda session: session.lend("USDT", Decimal(1), 7, 5)),
        (SPOT, "settle", lambda session: session.settle("a", 5)),
        (PERPETUAL, "transfer", lambda session: session.transfer("USDT", Decimal(1), PERPETUAL, 5)),
    ],
)
async def test_call_that_moves_money_is_never_sent_again(rig, operation, call):
    faults = {Fault.DROP_AFTER: NoAnswer, Fault.ERROR_AFTER: NoAnswer, Fault.RATE_LIMIT: NotSent}
    for sent, (fault, error) in enumerate(faults.items(), 1):
        rig.sim.fail(operation, fault)
        with pytest.raises(error):
            await call(rig.session)
        assert rig.sim.count(operation) == sent


async def test_success_that_shows_nothing_done_is_no_answer(front):
    front.changes |= dict.fromkeys(("sub_account_transfer", "lend"), lambda _: {"status": "pending"})
    with pytest.raises(NoAnswer):
        await front.session.transfer_between("a", "b", "USDT", Decimal(1), 5)
    with pytest.raises(NoAnswer):
        await front.session.lend("USDT", Decimal(1), 7, 5)


async def test_cancels_go_ten_at_a_time_and_touch_no_other_order(rig):
    orders, refs = resting(rig, 24)
    [(client_id, plan)] = ladder(1).items()
    await rig.session.place(plan, client_id, 5)
    await rig.session.cancel_many([*refs[1:], OrderRef(BTC_INR, Side.BUY, None, client_id)])
    assert [order for order in rig.account.orders if order.status != "cancelled"] == orders[:1]
    assert rig.sim.count("cancel") == 4


async def test_batch_of_cancels_that_fails_does_not_hold_back_the_next(rig):
    orders, refs = resting(rig, 12)
    rig.sim.fail("cancel", Fault.ERROR_BEFORE)
    with pytest.raises(NoAnswer):
        await rig.session.cancel_many(refs)
    assert [order.status for order in orders] == ["open"] * 10 + ["cancelled"] * 2


async def test_batch_of_cancels_that_is_refused_is_asked_for_one_by_one(rig, front):
    orders, refs = resting(rig, 3)
    rig.sim.fill(orders[0])
    front.changes["cancel_by_ids"] = 422
    with pytest.raises(Rejected):
        await front.session.cancel_many(refs)
    assert [order.status for order in orders] == ["filled", "cancelled", "cancelled"]


async def test_main_account_moves_funds_to_a_sub_account_and_back(rig):
    sub = rig.sim.open_sub_account(rig.account)
    main_id, sub_id = await rig.session.own_id(), rig.sim.user_id(sub)
    assert main_id == rig.sim.user_id(rig.account)
    await rig.session.transfer_between(main_id, sub_id, "BTC", Decimal("0.00000003"), 5)
    await rig.session.transfer_between(sub_id, main_id, "BTC", Decimal("0.00000001"), 5)
    assert (sub.totals["BTC"], rig.account.totals["BTC"]) == (Decimal("0.00000002"), Decimal("0.49999998"))
    with pytest.raises(Rejected, match="wallet not found") as refusal:
        await rig.session.transfer_between(sub_id, main_id, "ETH", Decimal(1), 5)
    assert refusal.type is Rejected


async def test_sub_accounts_key_may_not_transfer_and_is_not_called_bad(rig):
    sub = rig.sim.open_sub_account(rig.account, {"USDT": 10})
    session = replace(rig, account=sub).another_session()
    with pytest.raises(Rejected, match="main account") as refusal:
        await session.transfer_between(await session.own_id(), rig.sim.user_id(rig.account), "USDT", Decimal(1), 5)
    assert (refusal.type, sub.totals["USDT"]) == (Rejected, 10)
    rig.sim.revoke(sub)
    with pytest.raises(KeyRefused):
        await session.own_id()
    await session.close()


async def test_loan_is_listed_until_and_after_it_ends(rig):
    await rig.session.lend("USDT", Decimal("100.5"), 7, 5)
    [loan] = await rig.session.loans()
    assert (loan.asset, loan.amount, loan.daily_percent) == ("USDT", Decimal("100.5"), Decimal("0.05"))
    assert (loan.is_open, round((loan.ends_at - system_clock()) / timedelta(days=1))) == (True, 7)
    await rig.session.settle(loan.id, 5)
    rig.sim.lending.age(rig.sim.lending.lend(rig.account, "BTC", Decimal("0.1"), 2), 2)
    assert [(each.is_open, each.ends_at <= system_clock()) for each in await rig.session.loans()] == [(False, True)] * 2
    assert rig.account.totals["USDT"] == 10_000
    with pytest.raises(Rejected, match="already settled"):
        await rig.session.settle(loan.id, 5)
    with pytest.raises(Rejected, match="Insufficient funds"):
        await rig.session.lend("BTC", Decimal(9), 7, 5)


@on_futures
@pytest.mark.parametrize(("asset", "start"), [("USDT", 10_000), ("INR", 500_000)])
async def test_funds_move_between_spot_and_futures(rig, asset, start):
    await rig.session.transfer(asset, Decimal("100.25"), PERPETUAL, 5)
    await rig.session.transfer(asset, Decimal(40), SPOT, 5)
    moved = Decimal("60.25")
    assert (rig.account.totals[asset], rig.sim.perps.free(rig.account, asset)) == (start - moved, start + moved)


@on_futures
async def test_transfer_that_cannot_be_made_says_why(rig):
    for asset, to, reason in [
        ("USDT", SPOT, "Insufficient funds"),
        ("BTC", PERPETUAL, "only USDT and INR"),
        ("USDT", MarketKind.MARGIN, "margin markets"),
    ]:
        with pytest.raises(Rejected, match=reason):
            await rig.session.transfer(asset, Decimal(10**6), to, 5)
    assert rig.sim.count("transfer") == 1


@on_futures
async def test_funding_covers_both_margins_and_closed_positions_in_two_requests(rig):
    assert (await rig.session.funding(LONG_AGO), rig.sim.count("transactions")) == ([], 0)
    long = rig.sim.perps.open_elsewhere(rig.account, "BTCUSDT", "long", "0.1")
    rig.sim.perps.open_elsewhere(rig.account, "ETHUSDT", "short", 1, currency="INR")
    rig.sim.perps.charge_funding("BTCUSDT", "0.0001")
    rig.sim.perps.charge_funding("ETHUSDT", "0.0002")
    rig.sim.perps.close_elsewhere(long)
    before = rig.sim.count()
    payments = await rig.session.funding(LONG_AGO)
    assert [(each.pair.symbol, each.amount) for each in payments] == [
        ("BTCUSDT.P", Decimal("-0.6")),
        ("ETHUSDT.P", Decimal("0.5")),
    ]
    assert rig.sim.count() - before == 2
    assert await rig.session.funding(payments[0].at) == payments
    assert await rig.session.funding(payments[1].at + timedelta(milliseconds=1)) == []


@on_futures
async def test_funding_is_paged_back_only_as_far_as_it_is_wanted(rig):
    rig.sim.perps.open_elsewhere(rig.account, "BTCUSDT", "long", "0.1")
    for _ in range(250):
        rig.sim.perps.charge_funding("BTCUSDT", "0.000001")
    assert len({each.id for each in await rig.session.funding(LONG_AGO)}) == 250
    await asyncio.sleep(0.002)
    since = system_clock()
    rig.sim.perps.charge_funding("BTCUSDT", "-0.0001")
    assert [each.amount for each in await rig.session.funding(since)] == [Decimal("0.6")]
    assert rig.sim.count("transactions") == 3 + 1


@on_futures
async def test_funding_in_rupees_is_converted_and_a_shared_parent_hides_no_payment(rig, front):
    def as_newer_references_show_it(rows):
        rupees = {"amount": -48, "price_in_inr": 1, "price_in_usdt": Decimal("0.0125")}
        shared = {"parent_id": "one round", "created_at": rows[0]["created_at"]}
        in_rupees, in_usdt = rows
        return [in_rupees | shared | rupees | {"margin_currency_short_name": "INR"}, in_usdt | shared]

    for currency in ("USDT", "INR"):
        rig.sim.perps.open_elsewhere(rig.account, "BTCUSDT", "long", "0.1", currency=currency)
    rig.sim.perps.charge_funding("BTCUSDT", "0.0001")
    front.changes["positions/transactions"] = as_newer_references_show_it
    assert [each.amount for each in await front.session.funding(LONG_AGO)] == [Decimal("-0.6")] * 2


@on_futures
async def test_limit_order_keeps_its_time_in_force(rig):
    async def filled(time_in_force):
        financing = Financing(MarginSettings(), Decimal(1), None, None, None)
        plan = OrderPlan(BTC_PERP, Side.BUY, OrderType.LIMIT, Decimal("0.02"), Decimal(60100), None, financing)
        placed = await rig.session.place(replace(plan, time_in_force=time_in_force), "id", 5)
        [report] = await rig.session.read_orders([OrderRef(BTC_PERP, Side.BUY, placed.exchange_id)])
        return report.state, report.filled

    assert rig.venue.traits.times_in_force == {TimeInForce.IOC, TimeInForce.FOK}
    rig.sim.perps.set_liquidity("BTCUSDT", "0.005")
    assert await filled(TimeInForce.FOK) == (OrderStatus.CANCELLED, 0)
    assert await filled(TimeInForce.IOC) == (OrderStatus.CANCELLED, Decimal("0.005"))
    assert await filled(None) == (OrderStatus.OPEN, Decimal("0.005"))
    with pytest.raises(Rejected, match="post-only"):
        await filled(TimeInForce.POST_ONLY)
    assert rig.sim.count("perp_place") == 3


@on_both
async def test_book_is_best_first(rig, kind):
    book = await rig.venue.book(replace(BTC, kind=kind))
    bids, asks = ([price for price, _ in side] for side in (book.bids, book.asks))
    assert (bids, asks) == ([59994 - 12 * n for n in range(5)], [60006 + 12 * n for n in range(5)])
    assert book.bids[1][1] == 2 * book.bids[0][1] > 0
    with pytest.raises(Rejected):
        await rig.venue.book(Pair("NONE", "USDT", kind))


@on_both
async def test_trades_are_newest_first_and_name_the_taker(front, kind):
    pair = replace(BTC, kind=kind)
    trades = await front.venue.recent_trades(pair)
    assert [each.at for each in trades] == sorted((each.at for each in trades), reverse=True)
    assert (len(trades), {each.side for each in trades}) == (30, set(Side))
    assert all(abs(each.price - 60000) < 1000 and 0 < each.quantity < 100 for each in trades)
    buyer_made = {"m": True, "is_maker": True}
    front.changes |= dict.fromkeys(("trade_history", "trades"), lambda rows: [row | buyer_made for row in rows])
    assert {each.side for each in await front.venue.recent_trades(pair)} == {Side.SELL}


@on_both
async def test_candles_of_every_interval_are_the_latest_and_oldest_first(rig, kind):
    pair = replace(BTC, kind=kind)
    for interval in rig.venue.intervals:
        asked_at = system_clock()
        candles = await rig.venue.candles(pair, interval, 12)
        assert [each.opened_at for each in candles] == [candles[0].opened_at + n * interval for n in range(12)]
        assert asked_at - interval < candles[-1].opened_at <= system_clock()
        assert all(c.low <= min(c.open, c.close) <= max(c.open, c.close) <= c.high for c in candles)
    with pytest.raises(Rejected, match="7 minutes"):
        await rig.venue.candles(pair, timedelta(minutes=7), 12)


@on_futures
async def test_statistics_join_the_pairs_figures_and_its_funding_rate(rig, front):
    rig.sim.perps.charge_funding("BTCUSDT", "-0.00025")
    front.changes["data/stats"] = lambda _: {
        "price_change_percent": {"1H": 0, "1D": Decimal("-2.5"), "1W": None, "1M": 12},
        "position": {"count_percent": {"long": 70, "short": 30}, "value_percent": {"long": 45, "short": 55}},
    }
    changes = {"1h": 0, "1d": Decimal("-2.5"), "1mo": 12}
    assert await front.session.statistics(BTC_PERP) == PerpetualStatistics(changes, 70, 45, Decimal("-0.025"))


@on_futures
async def test_statistics_fall_back_on_the_current_prices(rig):
    rig.sim.fail("perp_stats", Fault.ERROR_BEFORE, times=None)
    rig.sim.fail("marks", Fault.ERROR_BEFORE)
    with pytest.raises(NoAnswer):
        await rig.session.statistics(BTC_PERP)
    rig.sim.set_price("BTCUSDT", 63000)
    rig.sim.perps.charge_funding("BTCUSDT", "0.0001")
    assert await rig.session.statistics(BTC_PERP) == PerpetualStatistics({"1d": 5}, None, None, Decimal("0.01"))
    with pytest.raises(Rejected, match="no statistics"):
        await rig.session.statistics(Pair("NONE", "USDT", PERPETUAL))


async def test_last_prices_are_one_cached_request_without_the_unreadable(rig, front):
    spoilt = {"ETHUSDT": {"last_price": "0"}, "XRPUSDT": {"last_price": "soon"}}
    front.changes["ticker"] = lambda rows: [row | spoilt.get(row["market"], {}) for row in rows]
    expected = {BTC: 60000, PEPE: Decimal("0.00000912"), BTC_INR: 5_400_000, Pair("USDT", "INR"): 90}
    assert await front.venue.last_prices(60) == await front.venue.last_prices(60) == expected
    assert rig.sim.count("ticker") == 1


async def test_marks_are_the_middle_of_the_book_and_take_one_request(rig):
    quoted = [BTC, ETH, BTC_INR]
    wanted = [*quoted, XRP, PEPE, Pair("LUNA", "USDT"), Pair("NONE", "USDT")]
    assert await rig.venue.marks(wanted) == {pair: mid_price(rig, pair) for pair in (*quoted, XRP, PEPE)}
    before = rig.sim.count()
    assert await rig.venue.marks(quoted) == {pair: mid_price(rig, pair) for pair in quoted}
    assert rig.sim.count() - before == 1


async def test_mark_follows_a_fresh_ticker_without_the_book(rig, front):
    await front.venue.markets()
    for bid in (100, 200):
        front.changes["ticker"] = ticker_of(bid, bid + 2, age=-1)
        assert await front.venue.marks([BTC, ETH]) == {BTC: bid + 1, ETH: bid + 1}
    assert rig.sim.count("book") == 0


async def test_ticker_that_is_empty_crossed_or_stale_is_replaced_from_the_book(rig, front):
    def undated(rows):
        return [row | {"timestamp": None} for row in rows]

    bad = [ticker_of(*sides, age=-1) for sides in [(0, 9), (9, "0.0"), (None, None), (9, 8), (-9, 9), ("?", 9)]]
    for asked, ticker in enumerate([*bad, ticker_of(1, 10**6, age=60), undated, lambda _: [], 500], 1):
        front.changes["ticker"] = ticker
        rig.sim.set_price("BTCUSDT", 60000 + asked)
        assert (await front.venue.marks([BTC]), rig.sim.count("book")) == ({BTC: mid_price(rig, BTC)}, asked)


async def test_pair_with_no_dependable_price_has_no_mark(rig, front):
    assert await front.venue.marks([BTC]) == {BTC: 60000}
    front.changes["ticker"] = ticker_of(59999, 60001, age=60)
    for book in (500, lambda sides: sides | {"asks": {}}):
        front.changes["orderbook"] = book
        assert await front.venue.marks([BTC]) == {}
    front.changes["ticker"] = 500
    with pytest.raises(NoAnswer):
        await front.venue.marks([BTC])


@pytest.mark.parametrize("seen", ["before a restart", "in a quote", "on the stream"])
async def test_ticker_from_before_a_rise_does_not_read_as_a_fall(rig, front, seen):
    if seen != "before a restart":
        await front.venue.markets()
        made_at = int(time.time() * 1000) + 1
        await asyncio.sleep(0.005)
    else:
        made_at = int(time.time() * 1000) - 1000
    front.changes["ticker"] = lambda rows: [row | {"bid": 59999, "ask": 60001, "timestamp": made_at} for row in rows]
    rig.sim.set_price("BTCUSDT", 65000)
    if seen == "in a quote":
        await front.venue.quote(BTC)
    elif seen == "on the stream":
        async with aclosing(front.venue.mark_stream([BTC])) as stream, asyncio.timeout(10):
            await anext(stream)
            rig.sim.set_price("BTCUSDT", 65000)
            assert await anext(stream) == {BTC: 65000}
    assert await front.venue.marks([BTC]) == {BTC: 65000}


async def test_books_take_turns_while_the_ticker_is_down(rig, monkeypatch):
    monkeypatch.setattr(spot_marks, "_MAX_BOOKS_PER_POLL", 2)
    rig.sim.fail("ticker", Fault.ERROR_BEFORE, times=None)
    pairs = {BTC, ETH, XRP, PEPE}
    assert {*await rig.venue.marks(pairs), *await rig.venue.marks(pairs)} == pairs
    assert rig.sim.count("book") == 4


async def test_request_that_hangs_does_not_hold_up_the_other_marks(rig, monkeypatch):
    monkeypatch.setattr(spot_marks, "_TIMEOUT_SECONDS", 0.1)
    rig.sim.fail("ticker", Fault.HANG_BEFORE)
    rig.sim.fail("book", Fault.HANG_BEFORE)
    async with asyncio.timeout(QUICK.request_timeout_seconds - 1):
        assert len(await rig.venue.marks([BTC, ETH])) == 1


async def test_stream_gives_last_prices_of_what_is_wanted_now_and_none_that_is_late(rig):
    async def next_with(pair):
        while pair not in (marks := await anext(stream)):
            assert marks.keys() <= wanted
        return marks[pair]

    wanted = {BTC}
    await rig.venue.markets()
    async with aclosing(rig.venue.mark_stream(wanted)) as stream, asyncio.timeout(10):
        rig.sim.stream.prices_silent = True
        assert await anext(stream) == Subscribed()
        rig.sim.stream.prices_silent = False
        rig.sim.clock_offset_seconds = -60
        rig.sim.set_price("BTCUSDT", 50000)
        rig.sim.clock_offset_seconds = 0
        rig.sim.set_price("ETHUSDT", 2600)
        rig.sim.set_price("BTCUSDT", 61000)
        assert await next_with(BTC) == 61000
        rig.sim.set_price("PEPEUSDT", "0.00001")
        wanted.add(PEPE)
        assert await next_with(PEPE) == Decimal("0.00001")


@pytest.mark.parametrize(
    "pace", [replace(QUICK, rate_window_share=0.01, retry_cap_seconds=600, request_timeout_seconds=2)]
)
async def test_requests_that_are_limited_together_pause_it_only_once(rig):
    await rig.session.balances()
    rig.sim.rate_limit_per_second = 10_000
    rig.sim.fail("balances", Fault.RATE_LIMIT, times=10)
    assert all(await asyncio.gather(*(rig.session.balances() for _ in range(10))))
