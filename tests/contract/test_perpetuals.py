"""What every adapter for perpetuals must do.

Paper runs all but `real_only`: those need HTTP requests, an order book with depth, or orders placed outside the
service.
"""

import asyncio
import uuid
from contextlib import aclosing
from dataclasses import replace
from decimal import Decimal

import pytest

from botsvc.domain.intents import ExitType, MarginMode
from botsvc.domain.leveraged_plans import plan_close
from botsvc.domain.markets import MarketKind, Pair, Quote, Side
from botsvc.domain.orders import OrderPurpose, OrderStatus, OrderType
from botsvc.domain.plans import Financing, OrderPlan
from botsvc.domain.positions import MarginSettings
from botsvc.exchanges.cobidex.rest import signature
from botsvc.exchanges.errors import ExchangeError, KeyRefused, NoAnswer, NotSent, Rejected
from botsvc.exchanges.ports import OrderRef, StreamsMarks
from botsvc.parsing.market_names import read_market
from botsvc.sandbox.exchanges import Fault

BTC = Pair("BTC", "USDT", MarketKind.PERPETUAL)
TEN_TIMES = MarginSettings(Decimal(10))
REAL = ["coindcx", "cobidex"]

real_only = pytest.mark.parametrize("exchange", REAL)


@pytest.fixture(params=[*REAL, "paper"])
def exchange(request):
    return request.param


@pytest.fixture
def kind():
    return MarketKind.PERPETUAL


async def send(rig, plan):
    return await rig.session.place(plan, uuid.uuid4().hex[:30], 5)


async def enter(rig, price="60100", side=Side.BUY, terms=TEN_TIMES, style=OrderType.LIMIT):
    await rig.session.prepare(BTC, terms)
    financing = Financing(terms, Decimal(1), None, None, None)
    return await send(rig, OrderPlan(BTC, side, style, Decimal("0.02"), Decimal(price), None, financing))


async def close(rig, position, quantity):
    at_market = quantity == position.quantity and rig.venue.traits.closes_whole_at_market
    limit = None if at_market else Decimal(60000 - 300 * position.ref.side.sign)
    return await send(rig, plan_close(position, quantity, OrderPurpose.CLOSE, limit))


async def read(rig, placed):
    reports = await rig.session.read_orders([OrderRef(BTC, placed.side, placed.exchange_id)])
    return next(report for report in reports if report.exchange_id == placed.exchange_id)


async def opened_elsewhere(rig, side="long", **terms):
    theirs = await rig.backstage.open("BTCUSDT", side, "0.1", **terms)
    [ours] = (await rig.session.exposure()).positions
    return theirs, ours


def test_cobidex_signature_matches_the_published_example():
    body = '{"symbol":"BTCUSDT","price":"9300","volume":"1","side":"BUY","type":"LIMIT"}'
    proof = signature("902ae3cb34ecee2779aa4d3e1d226686", 1588591856950, "POST", "/sapi/v1/order/test", body)
    assert proof == "c50d0a74bb9427a9a03933d0eded03af9bf50115dc5b706882a4fcf07a26b761"


async def test_rules_are_in_coins_and_prices_are_the_exchanges(rig):
    assert (await rig.venue.markets()).find(read_market("BTCUSDT.P")).pair == BTC
    market = await rig.venue.rules(BTC)
    assert (market.quantity_step, market.price_step) == (Decimal("0.001"), Decimal("0.1"))
    rig.sim.set_price("BTCUSDT", 61000)
    assert await rig.venue.quote(BTC) == Quote(rig.sim.bid("BTCUSDT"), rig.sim.ask("BTCUSDT"))
    assert await rig.venue.marks([BTC]) == {BTC: 61000}
    assert (await rig.venue.day_stats(BTC)).last == 61000


async def test_unknown_pair_never_gets_another_pairs_rules(rig):
    with pytest.raises(Rejected):
        await rig.venue.rules(Pair("NOSUCH", "USDT", MarketKind.PERPETUAL))


@pytest.mark.parametrize(("side", "price", "signed"), [(Side.BUY, "60100", "0.02"), (Side.SELL, "59900", "-0.02")])
@pytest.mark.parametrize("mode", MarginMode)
async def test_entry_opens_exactly_that_position_on_those_terms(rig, side, price, signed, mode):
    terms = MarginSettings(Decimal(7), mode)
    placed = await enter(rig, price, side, terms, OrderType.CROSSING)
    [theirs] = rig.backstage.positions()
    assert (theirs.quantity, theirs.leverage, theirs.cross) == (Decimal(signed), 7, mode is MarginMode.CROSS)
    report = await read(rig, placed)
    assert (report.state, report.filled, report.average_price) == (OrderStatus.FILLED, Decimal("0.02"), theirs.entry)
    [ours] = (await rig.session.exposure()).positions
    assert (ours.ref.pair, ours.ref.side, ours.quantity) == (BTC, side, Decimal("0.02"))
    assert (ours.entry, ours.terms) == (theirs.entry, terms)
    assert ours.liquidation_price == (None if theirs.cross else theirs.liquidation_price)


async def test_cross_pool_is_what_the_exchange_liquidates_by(rig):
    await rig.backstage.fund(1000)
    await rig.backstage.open("ETHUSDT", "long", "1", leverage=10)
    await rig.backstage.open("BTCUSDT", "short", "0.1", cross=True)
    await rig.backstage.set_price("BTCUSDT", 62000)
    exposure = await rig.session.exposure()
    short = next(position for position in exposure.positions if position.ref.pair == BTC)
    end = short.entry + (exposure.pool.funds - exposure.pool.maintenance) / short.quantity
    for price, left in ((end - 50, 2), (end + 50, 1)):
        await rig.backstage.set_price("BTCUSDT", round(price))
        assert len(rig.backstage.positions()) == left


async def test_free_margin_leaves_out_what_positions_hold(rig):
    await rig.backstage.open("ETHUSDT", "long", "1")
    await rig.backstage.open("BTCUSDT", "long", "0.1", cross=True)
    [wallet] = [balance for balance in await rig.session.balances() if balance.asset == "USDT"]
    assert abs(wallet.free - rig.backstage.free_margin()) < 1


@pytest.mark.parametrize("state", [OrderStatus.FILLED, OrderStatus.CANCELLED])
async def test_resting_order_is_listed_until_the_market_crosses_it_or_it_is_cancelled(rig, state):
    placed = await enter(rig, "58000")
    [order] = rig.backstage.perp_orders()
    assert [report.exchange_id for report in (await rig.session.open_orders(())).reports] == [order.id]
    if state is OrderStatus.CANCELLED:
        await rig.session.cancel(OrderRef(BTC, Side.BUY, placed.exchange_id))
    await rig.backstage.set_price("BTCUSDT", 57900)
    assert (await read(rig, placed)).state is state
    assert [each.entry for each in (await rig.session.exposure()).positions] == [58000] * (state is OrderStatus.FILLED)
    assert list((await rig.session.open_orders(())).reports) == []


@real_only
async def test_resting_order_is_listed_filled_in_part_and_cancelled(rig):
    placed = await enter(rig, "58000")
    [order] = rig.sim.perps.orders(rig.account)
    assert [report.exchange_id for report in (await rig.session.open_orders(())).reports] == [order.id]
    rig.sim.perps.fill(order, "0.005")
    await rig.session.cancel(OrderRef(BTC, Side.BUY, placed.exchange_id))
    report = await read(rig, placed)
    assert (report.state, report.filled, report.average_price) == (OrderStatus.CANCELLED, Decimal("0.005"), 58000)


@pytest.mark.parametrize("side", ["long", "short"])
async def test_whole_close_is_one_report_even_when_split(rig, side):
    rig.sim.perps.exit_parts = 3
    _, position = await opened_elsewhere(rig, side)
    report = await read(rig, await close(rig, position, position.quantity))
    assert (report.state, report.filled, report.role) == (OrderStatus.FILLED, Decimal("0.1"), OrderPurpose.CLOSE)
    assert (await rig.session.exposure()).positions == ()


@pytest.mark.parametrize("quantity", ["0.1", "0.08"])
@pytest.mark.parametrize("closed_meanwhile", ["0.05", "0.1"])
async def test_close_of_more_than_is_left_never_flips(rig, exchange, quantity, closed_meanwhile):
    theirs, position = await opened_elsewhere(rig)
    await rig.backstage.close(theirs, closed_meanwhile)
    await asyncio.gather(close(rig, position, Decimal(quantity)), return_exceptions=True)
    assert rig.sim.count("exit") + rig.sim.count("perp_place") == (1 if exchange in REAL else 0)
    assert all(each.quantity > 0 for each in rig.backstage.positions())


async def test_what_the_capabilities_promise_works_and_the_rest_is_refused_by_name(rig):
    theirs, position = await opened_elsewhere(rig)
    margin = theirs.margin
    if rig.venue.traits.changes_margin:
        for amount in (50, -20):
            await rig.session.change_margin(position, Decimal(amount), 5)
        assert theirs.margin - margin == 30
    else:
        with pytest.raises(Rejected, match="no way to add or remove margin"):
            await rig.session.change_margin(position, Decimal(50), 5)
    if not rig.venue.traits.holds_stops:
        with pytest.raises(Rejected, match="no way to hold a stop"):
            await rig.session.set_exit(position, ExitType.STOP_LOSS, Decimal(58000))
        return
    for exit_, price in ((ExitType.STOP_LOSS, 58000), (ExitType.TAKE_PROFIT, 65000), (ExitType.STOP_LOSS, 59000)):
        await rig.session.set_exit(position, exit_, Decimal(price))
        [position] = (await rig.session.exposure()).positions
    assert (theirs.margin - margin, theirs.stop_loss, theirs.take_profit) == (30, 59000, 65000)
    assert position.bracket == {ExitType.STOP_LOSS: 59000, ExitType.TAKE_PROFIT: 65000}


async def test_activity_skips_history_and_finds_a_position_that_came_and_went(rig):
    await rig.backstage.open("BTCUSDT", "long", "0.1")
    cursor, found = None, {}
    for poll in range(6):
        if poll == 2:
            await rig.backstage.close(await rig.backstage.open("ETHUSDT", "short", "2"))
        activity = await rig.session.activity(cursor)
        cursor = activity.cursor
        found |= {report.exchange_id: report for report in activity.reports}
    assert sorted((each.pair.base, each.side, each.filled) for each in found.values()) == [
        ("ETH", "buy", 2),
        ("ETH", "sell", 2),
    ]


@pytest.mark.parametrize("fault", [Fault.DROP_AFTER, Fault.ERROR_BEFORE, Fault.HTML_AFTER, Fault.HTML_FORBIDDEN])
@real_only
async def test_failed_query_is_never_read_as_flat(rig, fault):
    await opened_elsewhere(rig)
    rig.sim.fail("positions", fault)
    with pytest.raises(NoAnswer):
        await rig.session.exposure()


@pytest.mark.parametrize("fault", [Fault.DROP_AFTER, Fault.ERROR_BEFORE, Fault.ERROR_AFTER, Fault.HTML_AFTER])
@real_only
async def test_placing_with_no_clear_answer_is_unknown_and_sent_once(rig, fault):
    rig.sim.fail("perp_place", fault)
    with pytest.raises(NoAnswer):
        await enter(rig)
    assert rig.sim.count("perp_place") == 1


async def test_lack_of_margin_is_a_rejection(rig):
    await rig.backstage.fund(1)
    with pytest.raises(Rejected) as caught:
        await enter(rig)
    assert (type(caught.value), rig.backstage.positions()) == (Rejected, [])


@real_only
async def test_rate_limit_lack_of_funds_and_a_wrong_secret_are_distinguished(rig):
    session = rig.another_session(secret="wrong")
    with pytest.raises(KeyRefused):
        await session.exposure()
    await session.close()
    rig.sim.perps.fund(rig.account, 1)
    with pytest.raises(ExchangeError) as caught:
        await enter(rig)
    assert type(caught.value) is Rejected
    rig.sim.fail("perp_place", Fault.RATE_LIMIT)
    with pytest.raises(NotSent):
        await enter(rig)


@pytest.mark.parametrize("offset", [-3600, -1.9, 1.9, 3600])
@real_only
async def test_requests_are_signed_by_the_exchanges_clock(rig, offset):
    rig.sim.clock_offset_seconds = offset
    assert await enter(rig)


@pytest.mark.parametrize("exchange", ["coindcx", "paper"])
async def test_mark_stream_follows_the_price_through_partial_events(rig):
    assert isinstance(rig.venue, StreamsMarks)
    async with aclosing(rig.venue.mark_stream([BTC])) as stream, asyncio.timeout(10):
        await anext(stream)
        rig.sim.set_price("BTCUSDT", 59123)
        while (await anext(stream)).get(BTC) != 59123:
            pass


@pytest.mark.parametrize("exchange", ["coindcx"])
async def test_inr_margin_is_not_hidden_and_is_paid_in_inr(rig):
    placed = await enter(rig, terms=replace(TEN_TIMES, currency="INR"))
    [theirs], [position] = rig.sim.perps.positions(rig.account), (await rig.session.exposure()).positions
    assert (theirs.currency, position.terms.currency, (await read(rig, placed)).state) == (
        "INR",
        "INR",
        OrderStatus.FILLED,
    )
    assert abs(position.rate - 90) < 1
    margin = theirs.margin
    await rig.session.change_margin(position, Decimal(900), 5)
    assert theirs.margin - margin == 10


@real_only
async def test_order_that_takes_a_larger_ones_place_in_another_market_is_found(rig):
    first = rig.sim.perps.place_elsewhere(rig.account, "BTCUSDT", "buy", "0.1", 58000)
    await rig.session.open_orders(())
    rig.sim.perps.cancel_elsewhere(first)
    second = rig.sim.perps.place_elsewhere(rig.account, "ETHUSDT", "buy", "0.1", 2400)
    assert [report.exchange_id for report in (await rig.session.open_orders(())).reports] == [second.id]


@pytest.mark.parametrize("exchange", ["coindcx"])
async def test_margin_mode_of_a_pair_never_traded_is_set_and_not_assumed(rig):
    await enter(rig)
    await enter(rig)
    assert rig.sim.count("margin_type") == 1


@pytest.mark.parametrize("exchange", ["coindcx"])
async def test_stop_set_long_ago_is_found_when_it_fires(rig):
    _, position = await opened_elsewhere(rig)
    await rig.session.set_exit(position, ExitType.STOP_LOSS, Decimal(58000))
    await asyncio.sleep(0.01)
    for _ in range(110):
        rig.sim.perps.open_elsewhere(rig.account, "ETHUSDT", "short", "0.01")
    await rig.session.exposure()
    cursor = (await rig.session.activity((await rig.session.activity(None)).cursor)).cursor
    await asyncio.sleep(0.01)
    rig.sim.set_price("BTCUSDT", 57900)
    await rig.session.exposure()
    assert [report.role for report in (await rig.session.activity(cursor)).reports] == [OrderPurpose.STOP_LOSS]
