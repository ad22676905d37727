"""Behaviour specific to the BitDAX adapter."""

from datetime import timedelta
from decimal import Decimal as D

import pytest
from aiohttp import web

from botsvc.common.clock import system_clock
from botsvc.domain.intents import TimeInForce
from botsvc.domain.markets import MarketKind, Pair, Side
from botsvc.domain.orders import Order, OrderOrigin, OrderStatus, OrderType
from botsvc.domain.plans import OrderPlan
from botsvc.exchanges.data_ports import HasReferencePrice, ListsPrices, ShowsBook, ShowsTrades
from botsvc.exchanges.errors import NoAnswer, Rejected
from botsvc.exchanges.ports import HasMarks, OrderRef, SupportsPeggedOrders
from botsvc.sandbox.exchanges import Fault
from botsvc.sandbox.exchanges.bitdax.gateway import BitdaxGateway
from tests.world import until

BTC, XRP, FROZEN = (Pair(coin, "USDT") for coin in ("BTC", "XRP", "TRX"))


@pytest.fixture
def exchange():
    return "bitdax"


@pytest.fixture
def kind():
    return MarketKind.SPOT


async def place_otc(rig, peg="-1", bound="61000", side=Side.BUY, **terms):
    plan = OrderPlan(BTC, side, OrderType.PEGGED, D("0.01"), D(bound), None, peg=D(peg), **terms)
    return await rig.session.place(plan, "id", 5)


def ref(order):
    return OrderRef(BTC, Side(order.side), order.id)


async def test_it_offers_its_ports(rig):
    assert isinstance(rig.session, SupportsPeggedOrders)
    for port in (HasReferencePrice, ShowsBook, ShowsTrades, ListsPrices, HasMarks):
        assert isinstance(rig.venue, port)


@pytest.mark.parametrize(
    ("side", "peg", "bound", "price"),
    [(Side.BUY, "-1", 61000, 59400), (Side.SELL, "2.5", 55000, 61500), (Side.BUY, "0", 50000, 50000)],
)
async def test_otc_order_is_reported_by_its_bound_and_percent_wherever_its_price_is(rig, side, peg, bound, price):
    rig.sim.allow_otc(rig.account)
    placed = await place_otc(rig, peg, bound, side)
    [order] = rig.account.orders
    assert (order.side, order.quantity, order.price) == (side, D("0.01"), price)
    rig.sim.set_price("BTCUSDT", 60100)
    [read], [listed] = await rig.session.read_orders([ref(order)]), (await rig.session.open_orders(())).reports
    for report in (placed, read, listed):
        assert (report.style, report.state, report.price, report.peg) == (
            OrderType.PEGGED,
            OrderStatus.OPEN,
            bound,
            D(peg),
        )


async def test_otc_fill_is_priced_where_it_traded_and_not_at_its_bound(rig):
    rig.sim.allow_otc(rig.account)
    await place_otc(rig)
    rig.sim.fill(rig.account.orders[0])
    [report] = await rig.session.read_orders([ref(rig.account.orders[0])])
    assert (report.state, report.price, report.average_price) == (OrderStatus.FILLED, 61000, 59400)


async def test_otc_order_whose_reply_was_lost_can_be_recognised(rig):
    rig.sim.allow_otc(rig.account)
    start = await rig.session.activity(None)
    rig.sim.fail("place", Fault.DROP_AFTER)
    with pytest.raises(NoAnswer):
        await place_otc(rig)
    ours = Order(
        1,
        1,
        BTC,
        Side.BUY,
        OrderType.PEGGED,
        OrderStatus.UNKNOWN,
        OrderOrigin.CHAT,
        D("0.01"),
        D(61000),
        system_clock(),
        peg=D(-1),
    )
    [report] = (await rig.session.activity(start.cursor)).reports
    assert ours.resembles(report)


async def test_otc_order_is_amended_in_either_form_and_the_form_is_remembered(rig, style):
    rig.sim.allow_otc(rig.account)
    await place_otc(rig)
    [order] = rig.account.orders
    for peg, bound, quantity, price in (("-2", 62000, "0.02", 58800), ("-0.5", 59000, "0.03", 59000)):
        await rig.session.amend_peg(ref(order), D(peg), D(bound), D(quantity))
        await until(lambda price=price: order.price == price)
        [report] = await rig.session.read_orders([ref(order)])
        assert (report.peg, report.price, report.quantity) == (D(peg), bound, D(quantity))
    assert (rig.sim.count("amend"), rig.sim.count("unknown")) == (2, style == "notes")


async def test_user_who_may_not_use_otc_gets_that_reason(rig):
    with pytest.raises(Rejected, match="does not let this account use OTC orders") as caught:
        await place_otc(rig)
    assert (type(caught.value), rig.account.orders) == (Rejected, [])
    rig.sim.allow_otc(rig.account)
    await place_otc(rig)
    rig.sim.allow_otc(rig.account, False)
    with pytest.raises(Rejected, match="does not let this account use OTC orders"):
        await rig.session.amend_peg(ref(rig.account.orders[0]), D(-2), D(61000), D("0.01"))


@pytest.mark.parametrize("words", ["Auto orders are disabled for user!", "OTC orders are disabled!"])
async def test_otc_refusal_is_recognised_from_the_exchanges_error_text_too(rig, words, monkeypatch):
    refusal = {"message": [{"message": words, "code": "invalid"}]}
    monkeypatch.setattr(BitdaxGateway, "server_error", lambda gateway: web.json_response(refusal, status=400))
    rig.sim.fail("place", Fault.ERROR_BEFORE)
    with pytest.raises(Rejected, match="does not let this account use OTC orders"):
        await place_otc(rig)


async def test_other_faults_of_an_otc_order_keep_their_own_reason(rig):
    rig.sim.allow_otc(rig.account)
    with pytest.raises(Rejected, match="otc_percent: It is out of range"):
        await place_otc(rig, "150")
    with pytest.raises(Rejected, match="offers no way"):
        await place_otc(rig, time_in_force=TimeInForce.IOC)
    assert rig.account.orders == []


async def test_reference_price_is_bitcoins_alone(rig):
    rig.sim.set_price("BTCUSDT", "61234.56")
    assert [await rig.venue.reference_price(pair) for pair in (BTC, XRP)] == [D("61234.56"), None]


async def test_book_has_the_true_best_prices_though_its_server_rounds(rig):
    rig.sim.set_price("XRPUSDT", "0.51237")
    book = await rig.venue.book(XRP)
    assert (book.bids[0][0], book.asks[0][0]) == (rig.sim.bid("XRPUSDT"), rig.sim.ask("XRPUSDT"))
    assert (book.bids, book.asks) == (sorted(book.bids, reverse=True), sorted(book.asks))


async def test_book_shows_no_price_that_was_rounded_to_nothing(rig):
    rig.sim.set_price("XRPUSDT", "0.0010002")
    book = await rig.venue.book(XRP)
    assert book.bids[0][0] == rig.sim.bid("XRPUSDT")
    assert all(price > 0 for price, _ in book.bids)


async def test_book_and_trades_remember_their_form(rig, style):
    for _ in range(2):
        assert len((await rig.venue.book(BTC)).asks) == 5
        assert await rig.venue.recent_trades(BTC)
    assert rig.sim.count("unknown") == (2 if style == "notes" else 0)
    with pytest.raises(Rejected, match="Unknown pair"):
        await rig.venue.book(Pair("NO", "USDT"))


async def test_trades_are_newest_first_and_in_coins(rig):
    rig.sim.place_elsewhere(rig.account, "BTCUSDT", "sell", "0.0123")
    trades = await rig.venue.recent_trades(BTC)
    assert (59994, D("0.0123"), Side.SELL) in [(each.price, each.quantity, each.side) for each in trades]
    assert [each.at for each in trades] == sorted((each.at for each in trades), reverse=True)
    assert abs(system_clock() - trades[0].at) < timedelta(minutes=1)


async def test_marks_and_prices_take_one_request_and_a_frozen_market_has_no_mark(rig):
    assert await rig.venue.marks([BTC, XRP, FROZEN, Pair("NO", "USDT")]) == {BTC: 60000, XRP: D("2.5")}
    prices = await rig.venue.last_prices(60)
    assert (len(prices), prices[BTC], prices[FROZEN]) == (4, 60000, D("0.25"))
    assert rig.sim.count() == 1


async def test_read_whose_nonce_another_replica_overtook_is_asked_again(rig, pace, monkeypatch):
    monkeypatch.setattr(pace.replicas, "count", 2)
    await rig.session.balances()
    authenticate, overtaken = BitdaxGateway.authenticate, []

    def overtake_once(gateway, request, body):
        if not overtaken:
            overtaken.append(int(request.headers["NONCE"]) + 3)
            gateway._last_nonces[rig.account.key, request.path] = overtaken[0]
        return authenticate(gateway, request, body)

    monkeypatch.setattr(BitdaxGateway, "authenticate", overtake_once)
    assert await rig.session.balances()
    assert overtaken
