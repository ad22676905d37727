"""What every spot adapter must do, against its simulator in both the reference's and the field's dialect.

Paper runs all but `real_only`: those need a wire, a book with depth, or an app that places orders elsewhere.
"""

import asyncio
import uuid
from dataclasses import replace
from decimal import Decimal
from itertools import product

import pytest

from botsvc.domain.markets import Balance, MarketKind, Pair, Quote, Side
from botsvc.domain.orders import OrderStatus, OrderType
from botsvc.domain.plans import OrderPlan
from botsvc.exchanges.errors import KeyRefused, NoAnswer, NotSent, Rejected
from botsvc.exchanges.ports import OrderRef
from botsvc.parsing.market_names import read_market
from botsvc.sandbox.exchanges import Fault
from tests.world import QUICK, SIMULATORS, until

BTC = Pair("BTC", "USDT")

real_only = pytest.mark.parametrize("exchange", SIMULATORS)


@pytest.fixture(params=[*SIMULATORS, "paper"])
def exchange(request):
    return request.param


@pytest.fixture
def kind():
    return MarketKind.SPOT


async def place(rig, quantity="0.01", price="50000", side=Side.BUY, pair=BTC):
    plan = OrderPlan(pair, side, OrderType.LIMIT, Decimal(quantity), Decimal(price), None)
    return await rig.session.place(plan, uuid.uuid4().hex, 5)


async def read(rig, order):
    [report] = await rig.session.read_orders([OrderRef(BTC, Side.BUY, order.id)])
    return report


async def test_markets_name_the_coin_and_its_currency_and_are_cached(rig, exchange):
    markets = await rig.venue.markets()
    market = markets.find(read_market("btc/usdt"))
    assert (market.pair, market.active) == (BTC, True)
    # Cobidex publishes no status.
    assert any(not market.active for market in markets) == (exchange != "cobidex")
    requests = rig.sim.count()
    await rig.venue.markets()
    assert rig.sim.count() == requests


async def test_old_rules_stand_in_while_the_exchange_is_down(rig):
    markets = await rig.venue.markets()
    async with rig.sim.offline():
        assert await rig.venue.markets(0) is markets


async def test_quote_is_the_best_of_each_side_to_the_last_digit(rig):
    rig.sim.set_price("XRPUSDT", "0.51237")
    assert await rig.venue.quote(Pair("XRP", "USDT")) == Quote(rig.sim.bid("XRPUSDT"), rig.sim.ask("XRPUSDT"))
    assert (await rig.venue.day_stats(BTC)).last == 60000


async def test_balances_tell_free_from_held(rig):
    await place(rig, "0.1", "70000", Side.SELL)
    assert Balance("BTC", Decimal("0.4"), Decimal("0.1")) in await rig.session.balances()


async def test_placed_order_reaches_the_exchange_exactly(rig):
    report = await place(rig, "0.00123", "50000.1")
    [order] = rig.backstage.orders()
    assert (order.side, order.quantity, order.price) == ("buy", Decimal("0.00123"), Decimal("50000.1"))
    assert (report.exchange_id, report.pair, report.side, report.state) == (order.id, BTC, Side.BUY, OrderStatus.OPEN)
    assert (report.quantity, report.price, report.filled) == (order.quantity, order.price, 0)


async def test_resting_order_fills_at_its_limit_once_the_market_crosses_it(rig):
    await place(rig)
    [order] = rig.backstage.orders()
    assert [report.exchange_id for report in (await rig.session.open_orders([BTC])).reports] == [order.id]
    await rig.backstage.set_price("BTCUSDT", 49000)
    await until(lambda: order.status == "filled")
    report = await read(rig, order)
    assert (report.state, report.filled, report.average_price) == (OrderStatus.FILLED, Decimal("0.01"), 50000)
    assert list((await rig.session.open_orders([BTC])).reports) == []


@real_only
async def test_fills_are_reported_as_totals(rig):
    await place(rig)
    [order] = rig.account.orders
    rig.sim.fill(order, "0.003")
    rig.sim.fill(order, "0.001")
    partial = await read(rig, order)
    assert (partial.state, partial.filled) == (OrderStatus.OPEN, Decimal("0.004"))
    assert partial.average_price in (50000, None)
    rig.sim.fill(order)
    whole = await read(rig, order)
    assert (whole.state, whole.filled, whole.average_price) == (OrderStatus.FILLED, Decimal("0.01"), 50000)


@pytest.mark.parametrize(("exchange", "filled"), [*product(SIMULATORS, ["0", "0.004"]), ("paper", "0")])
async def test_cancelled_order_keeps_what_had_filled_and_no_more(rig, filled):
    await place(rig)
    [order] = rig.backstage.orders()
    if Decimal(filled):
        rig.sim.fill(order, filled)
    await rig.session.cancel(OrderRef(BTC, Side.BUY, order.id))
    await until(lambda: order.status == "cancelled")
    report = await read(rig, order)
    assert (report.state, report.filled) == (OrderStatus.CANCELLED, Decimal(filled))


async def test_amend_changes_the_price(rig):
    await place(rig)
    [order] = rig.backstage.orders()
    if not rig.venue.traits.amends_price:
        with pytest.raises(Rejected, match="offers no way"):
            await rig.session.amend(OrderRef(BTC, Side.BUY, order.id), Decimal(51000), order.quantity)
        return
    for price in (51000, 52000):
        await rig.session.amend(OrderRef(BTC, Side.BUY, order.id), Decimal(price), order.quantity)
        await until(lambda price=price: order.price == price)
        assert (await read(rig, order)).price == price


async def test_order_that_does_not_exist_is_left_out_and_spoils_no_other(rig):
    await place(rig)
    wanted = [OrderRef(BTC, Side.BUY, "404"), OrderRef(BTC, Side.BUY, rig.backstage.orders()[0].id)]
    assert [report.exchange_id for report in await rig.session.read_orders(wanted)] == [wanted[1].exchange_id]


@real_only
async def test_open_orders_are_found_past_the_first_page_and_in_other_markets(rig):
    orders = [rig.sim.place_elsewhere(rig.account, "BTCUSDT", "buy", "0.0002", 40000 + n) for n in range(230)]
    orders.append(rig.sim.place_elsewhere(rig.account, "ETHUSDT", "buy", "1", 2000))
    found = await rig.session.open_orders(())
    assert found.complete
    assert sorted(report.exchange_id for report in found.reports) == sorted(order.id for order in orders)


async def test_activity_starts_from_now_and_then_misses_nothing(rig):
    await rig.backstage.buy("BTCUSDT", "0.001")
    start = await rig.session.activity(None)
    assert list(start.reports) == []
    orders = [await rig.backstage.buy("BTCUSDT", "0.0002") for _ in range(60)]
    later = await rig.session.activity(start.cursor)
    assert {(each.exchange_id, each.state) for each in later.reports} == {
        (each.id, OrderStatus.FILLED) for each in orders
    }


async def test_lack_of_funds_is_a_rejection(rig):
    with pytest.raises(Rejected, match=r"(?i)funds") as caught:
        await place(rig, "1")
    assert type(caught.value) is Rejected


@real_only
async def test_wrong_secret_is_a_refused_key_that_names_no_key(rig):
    session = rig.another_session(secret="wrong")
    with pytest.raises(KeyRefused) as caught:
        await session.balances()
    await session.close()
    assert rig.account.key not in str(caught.value)


@pytest.mark.parametrize(
    "fault", [Fault.DROP_BEFORE, Fault.DROP_AFTER, Fault.ERROR_BEFORE, Fault.ERROR_AFTER, Fault.HTML_AFTER]
)
@real_only
async def test_placing_with_no_clear_answer_is_unknown_and_sent_once(rig, fault):
    await rig.session.balances()
    rig.sim.fail("place", fault)
    with pytest.raises(NoAnswer):
        await place(rig)
    assert rig.sim.count("place") == 1


@real_only
async def test_placing_is_not_sent_when_limited_or_unreachable(rig):
    await rig.venue.markets()
    async with rig.sim.offline():
        with pytest.raises(NotSent):
            await place(rig)
    rig.sim.fail("place", Fault.RATE_LIMIT)
    with pytest.raises(NotSent):
        await place(rig)
    assert rig.account.orders == []


@real_only
async def test_front_ends_error_page_is_not_taken_for_a_refused_key(rig):
    rig.sim.fail("balances", Fault.HTML_FORBIDDEN)
    with pytest.raises(NoAnswer):
        await rig.session.balances()


@pytest.mark.parametrize("offset", [-3600, 3600])
@real_only
async def test_first_request_is_signed_by_the_exchanges_clock(rig, offset):
    rig.sim.clock_offset_seconds = offset
    assert await rig.session.balances()


@pytest.mark.parametrize("pace", [replace(QUICK, rate_window_share=1)])
@pytest.mark.parametrize("style", ["reference"])
@real_only
async def test_burst_stays_within_the_published_rate_limit(rig):
    await asyncio.gather(*(rig.session.balances() for _ in range(rig.sim.rate_limit_per_second + 2)))
    assert rig.sim.rate_limited == 0


@real_only
async def test_small_order_is_found_beside_a_large_one(rig):
    rig.sim.place_elsewhere(rig.account, "BTCUSDT", "buy", "0.19", 50000)
    rig.sim.place_elsewhere(rig.account, "ETHUSDT", "buy", "0.005", 2000)
    assert len((await rig.session.open_orders([BTC])).reports) == 2


@pytest.mark.parametrize("offset", [-3600, 3600])
@real_only
async def test_one_reply_with_a_wrong_date_moves_no_signature(rig, offset):
    await rig.venue.markets()
    await rig.session.balances()
    rig.sim.clock_offset_seconds = offset
    await rig.venue.quote(BTC, 0)
    rig.sim.clock_offset_seconds = 0
    await place(rig)
    restarted = rig.another_session()
    await asyncio.sleep(0.01)
    assert await place(replace(rig, session=restarted))
    await restarted.close()
