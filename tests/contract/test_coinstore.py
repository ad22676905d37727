"""Behaviour specific to the Coinstore adapter, against its simulator in both dialects."""

import asyncio
import json
import uuid
from contextlib import aclosing, asynccontextmanager
from dataclasses import replace
from datetime import timedelta
from decimal import Decimal

import pytest

from botsvc.common.clock import system_clock
from botsvc.domain.funds import MovementStatus
from botsvc.domain.intents import TimeInForce
from botsvc.domain.markets import MarketKind, Pair, Side
from botsvc.domain.orders import Order, OrderOrigin, OrderStatus, OrderType
from botsvc.domain.plans import OrderPlan
from botsvc.exchanges import data_ports, funds_ports, ports
from botsvc.exchanges.errors import NoAnswer, NotSent, Rejected
from botsvc.exchanges.ports import Credentials, Hint, OrderRef, Subscribed
from botsvc.sandbox.exchanges import Fault
from tests.world import QUICK, until

BTC, ETH, XRP = (Pair(coin, "USDT") for coin in ("BTC", "ETH", "XRP"))
RESTING = OrderPlan(BTC, Side.BUY, OrderType.LIMIT, Decimal("0.01"), Decimal(50000), None)
TAKING = replace(RESTING, price=Decimal(61000))
MARKET_BUY = replace(RESTING, style=OrderType.MARKET, price=None, spend=Decimal(600))
MARKET_SELL = replace(RESTING, style=OrderType.MARKET, price=None, side=Side.SELL)

notes_dialect = pytest.mark.parametrize("style", ["notes"])


def with_timings(**changes):
    return pytest.mark.parametrize("pace", [replace(QUICK, **changes)])


@pytest.fixture
def exchange():
    return "coinstore"


@pytest.fixture
def kind():
    return MarketKind.SPOT


@pytest.fixture
async def rig(rig):
    rig.sim.rate_limit_per_second = 10_000
    rig.sim.orders.instant_fill_hidden_seconds = 0
    return rig


@pytest.fixture
async def restarted(rig):
    session = rig.another_session()
    yield session
    await session.close()


@pytest.fixture
async def neighbour(rig):
    account = rig.sim.open_account()
    session = rig.exchange.sessions(Credentials(account.key, account.secret))[rig.kind]
    yield session
    await session.close()


async def place(rig, plan=RESTING, client_id=None):
    return await rig.session.place(plan, client_id or uuid.uuid4().hex, 5)


async def place_unanswered(rig, plan):
    rig.sim.fail("place", Fault.DROP_AFTER)
    with pytest.raises(NoAnswer):
        await place(rig, plan, "ours")
    terms = (plan.pair, plan.side, plan.style, OrderStatus.UNKNOWN, OrderOrigin.CHAT, plan.quantity, plan.price)
    return Order(1, 1, *terms, system_clock(), client_id="ours", spend=plan.spend)


async def read(session, report):
    [found] = await session.read_orders([OrderRef(report.pair, report.side, report.exchange_id)])
    return found


class Poller:
    @classmethod
    async def start(cls, session):
        poller = cls()
        poller.session, poller.cursor = session, (await session.activity(None)).cursor
        return poller

    async def poll(self):
        activity = await self.session.activity(self.cursor)
        self.cursor = activity.cursor
        return list(activity.reports)


@asynccontextmanager
async def subscribed(stream):
    async with aclosing(stream), asyncio.timeout(15):
        assert await anext(stream) == Subscribed()
        yield stream


@notes_dialect
async def test_it_has_the_ports_that_services_look_for(rig):
    trading = (ports.PlacesBatches, ports.CancelsBatches, ports.SupportsUserStream)
    funds = (funds_ports.GivesAddresses, funds_ports.ListsMovements, funds_ports.CancelsWithdrawals)
    data = (data_ports.ShowsBook, data_ports.ShowsTrades, data_ports.HasCandles, data_ports.ListsPrices)
    assert all(isinstance(rig.session, port) for port in trading + funds)
    assert all(isinstance(rig.venue, port) for port in (ports.HasMarks, ports.StreamsMarks, *data))


@pytest.mark.parametrize(
    ("plan", "state", "filled"),
    [
        (replace(RESTING, time_in_force=TimeInForce.POST_ONLY), OrderStatus.OPEN, "0"),
        (replace(TAKING, time_in_force=TimeInForce.POST_ONLY), OrderStatus.CANCELLED, "0"),
        (replace(TAKING, time_in_force=TimeInForce.IOC), OrderStatus.CANCELLED, "0.004"),
        (replace(TAKING, time_in_force=TimeInForce.FOK), OrderStatus.CANCELLED, "0"),
        (replace(TAKING, style=OrderType.CROSSING), OrderStatus.CANCELLED, "0.004"),
        (TAKING, OrderStatus.OPEN, "0.004"),
    ],
)
async def test_each_time_in_force_meets_a_thin_book_in_its_own_way(rig, plan, state, filled):
    rig.sim.set_liquidity("BTCUSDT", "0.004")
    report = await read(rig.session, await place(rig, plan))
    assert (report.state, report.filled, report.quantity) == (state, Decimal(filled), plan.quantity)


async def test_market_buy_spends_an_amount_and_pays_its_fee_in_coins(rig, restarted):
    reply = await place(rig, MARKET_BUY)
    assert (reply.state, reply.quantity, reply.spend) == (OrderStatus.OPEN, 0, 600)
    for session in (rig.session, restarted):
        report = await read(session, reply)
        assert (report.state, report.quantity, report.spend) == (OrderStatus.FILLED, Decimal("0.00999"), 600)
        assert (report.average_price, report.coin_fee, report.fee) == (60006, Decimal("0.00000999"), None)


async def test_market_sell_pays_its_fee_in_the_quote_currency(rig):
    report = await read(rig.session, await place(rig, MARKET_SELL))
    assert (report.filled, report.price, report.fee, report.coin_fee) == (
        Decimal("0.01"),
        None,
        Decimal("0.59994"),
        None,
    )


@notes_dialect
@pytest.mark.parametrize(
    "plan",
    [
        replace(MARKET_BUY, spend=None),
        replace(MARKET_SELL, time_in_force=TimeInForce.FOK),
        replace(RESTING, trigger=Decimal(51000)),
    ],
)
async def test_order_that_it_cannot_express_is_refused_unsent(rig, plan):
    with pytest.raises(Rejected):
        await place(rig, plan)
    assert rig.sim.count("place") == 0


@pytest.mark.parametrize("code", [500, 10001])
async def test_server_error_on_placing_is_unknown(rig, code):
    rig.sim.server_error_code = code
    rig.sim.fail("place", Fault.ERROR_AFTER)
    with pytest.raises(NoAnswer):
        await place(rig)


async def test_market_closed_to_the_api_says_so(rig):
    rig.sim.orders.closed_to_api.add("BTCUSDT")
    with pytest.raises(Rejected, match="takes no API orders in that market"):
        await place(rig)


async def test_batch_is_one_request_with_an_outcome_for_each_order(rig):
    plans = {"a": RESTING, "b": replace(RESTING, quantity=Decimal(9)), "c": replace(RESTING, price=Decimal(49000))}
    first, second, third = (await rig.session.place_many(plans, 5)).values()
    assert [(each.exchange_id, each.client_id) for each in (first, third)] == [
        (order.id, order.client_id) for order in rig.account.orders
    ]
    assert isinstance(second, Rejected) and "funds" in str(second)
    assert rig.sim.count("place") == 1
    with pytest.raises(Rejected, match="in one market"):
        await rig.session.place_many({"d": RESTING, "e": replace(RESTING, pair=ETH)}, 5)


async def test_many_are_cancelled_market_by_market_and_no_others(rig):
    ether = replace(RESTING, pair=ETH, price=Decimal(2000))
    reports = [await place(rig, plan) for plan in (RESTING, RESTING, ether, RESTING)]
    await place(rig, RESTING, "unnamed")
    refs = [OrderRef(each.pair, each.side, each.exchange_id) for each in reports[:3]]
    await rig.session.cancel_many([*refs, OrderRef(BTC, Side.BUY, None, "unnamed")])
    assert [order.status == "open" for order in rig.account.orders] == [False, False, False, True, False]
    assert rig.sim.count("cancel") == 3


async def test_unanswered_order_that_rests_is_found_by_its_client_id(rig, restarted):
    order = await place_unanswered(rig, RESTING)
    [report] = await restarted.read_orders([OrderRef.of(order)])
    assert (report.client_id, report.state) == ("ours", OrderStatus.OPEN)


@notes_dialect
@pytest.mark.parametrize("offset", [0, 3600])
@pytest.mark.parametrize("plan", [TAKING, MARKET_BUY, MARKET_SELL, replace(TAKING, style=OrderType.CROSSING)])
async def test_unanswered_order_that_has_ended_is_known_by_its_timestamp(rig, restarted, plan, offset):
    rig.sim.clock_offset_seconds = offset
    rig.sim.set_liquidity("BTCUSDT", "0.004" if plan.style is OrderType.CROSSING else None)
    cursor = (await rig.session.activity(None)).cursor
    order = await place_unanswered(rig, plan)
    assert await rig.session.read_orders([OrderRef.of(order)]) == []
    [report] = (await rig.session.activity(cursor)).reports
    assert report.client_id == "ours"
    [report] = (await restarted.activity(cursor)).reports
    assert report.client_id is None and order.resembles(report)


@notes_dialect
async def test_identical_manual_order_is_not_ours(rig, restarted):
    cursor = (await rig.session.activity(None)).cursor
    rig.sim.fail("place", Fault.DROP_BEFORE)
    with pytest.raises(NoAnswer):
        await place(rig, TAKING)
    stamp = json.loads(rig.sim.requests[-1].body)["timestamp"]
    by_hand = rig.sim.place_elsewhere(rig.account, "BTCUSDT", "buy", "0.01", 61000)
    by_hand.created_at = (stamp + 1.5) / 1000
    assert [report.client_id for report in (await restarted.activity(cursor)).reports] == [""]
    # Until a restart, not even one at the same millisecond of another second passes.
    by_hand.created_at = (stamp + 1000.5) / 1000
    assert [report.client_id for report in (await rig.session.activity(cursor)).reports] == [""]


@notes_dialect
async def test_orders_of_an_unanswered_batch_are_distinguished(rig):
    poller = await Poller.start(rig.session)
    rig.sim.fail("place", Fault.DROP_AFTER)
    with pytest.raises(NoAnswer):
        await rig.session.place_many({"a": TAKING, "b": replace(TAKING, price=Decimal(62000))}, 5)
    assert {report.client_id: report.price for report in await poller.poll()} == {"a": 61000, "b": 62000}


@notes_dialect
async def test_fill_whose_order_cannot_be_read_yet_is_reported_once_it_can(rig):
    poller = await Poller.start(rig.session)
    rig.sim.orders.instant_fill_hidden_seconds = 600
    await place(rig, TAKING)
    assert await poller.poll() == []
    rig.sim.orders.instant_fill_hidden_seconds = 0
    assert [[report.state for report in await poller.poll()] for _ in range(2)] == [[OrderStatus.FILLED], []]


@notes_dialect
@with_timings(rate_window_share=10)
async def test_idle_poll_and_its_sweep_are_one_request_and_keep_the_cursor(rig):
    poller = await Poller.start(rig.session)
    cursor, requests = poller.cursor, rig.sim.count()
    assert await poller.poll() == list((await rig.session.open_orders(())).reports) == []
    assert (poller.cursor, rig.sim.count()) == (cursor, requests + 1)
    await place(rig)
    assert len((await rig.session.open_orders(())).reports) == 1


async def test_fills_in_markets_never_traded_cost_one_list_each_and_then_nothing(rig):
    poller = await Poller.start(rig.session)
    orders = [rig.sim.place_elsewhere(rig.account, symbol, "buy", 2) for symbol in ("ETHUSDT", "XRPUSDT")]
    assert {(each.exchange_id, each.coin_fee) for each in await poller.poll()} == {
        (order.id, Decimal("0.002")) for order in orders
    }
    assert await poller.poll() == []
    assert rig.sim.count("trades") == 2


@notes_dialect
async def test_fills_are_followed_past_the_first_page(rig):
    poller = await Poller.start(rig.session)
    order = rig.sim.place_elsewhere(rig.account, "BTCUSDT", "sell", "0.25", 70000)
    for fills in (130, 120):
        for _ in range(fills):
            rig.sim.fill(order, "0.001")
        [report] = await poller.poll()
        assert (report.filled, report.fee) == (order.filled, order.filled * 70)


@notes_dialect
async def test_fill_that_is_listed_late_is_not_missed(rig):
    poller = await Poller.start(rig.session)
    order = rig.sim.place_elsewhere(rig.account, "ETHUSDT", "buy", 1)
    late = rig.account.trades.pop()
    assert await poller.poll() == await poller.poll() == []
    rig.account.trades.append(late)
    assert [report.exchange_id for report in await poller.poll()] == [order.id]


@notes_dialect
@with_timings(explain_seconds=0)
async def test_coin_that_was_bought_and_all_sold_between_polls_is_found(rig):
    poller = await Poller.start(rig.session)
    rig.sim.place_elsewhere(rig.account, "XRPUSDT", "buy", 1000)
    rig.sim.place_elsewhere(rig.account, "XRPUSDT", "sell", 999)
    assert [(report.pair, report.side) for report in await poller.poll()] == [(XRP, Side.BUY), (XRP, Side.SELL)]


@notes_dialect
@with_timings(explain_seconds=0)
async def test_deposit_is_searched_for_once_and_reports_no_history(rig):
    rig.sim.place_elsewhere(rig.account, "BTCUSDT", "buy", "0.001")
    poller = await Poller.start(rig.session)
    rig.sim.funding.add_deposit(rig.account, "USDT", 500, "completed")
    assert [await poller.poll() for _ in range(3)] == [[], [], []]
    assert rig.sim.count("trades") == 1


@notes_dialect
@with_timings(rate_window_share=0.02)
async def test_keys_together_stay_within_the_limits_of_the_address(rig, neighbour):
    rig.sim.rate_limit_per_second = 2
    rig.sim.limits.window_seconds, rig.sim.limits.order_gap_seconds = 0.2, 0.02
    reads = [session.balances() for session in (rig.session, neighbour) for _ in range(20)]
    reports = await asyncio.gather(*(place(rig) for _ in range(5)), *reads)
    await asyncio.gather(*(rig.session.cancel(OrderRef(BTC, Side.BUY, each.exchange_id)) for each in reports[:5]))
    assert rig.sim.rate_limited == 0


@notes_dialect
@with_timings(rate_window_share=100)
async def test_floods_of_reads_leave_room_for_orders(rig, neighbour):
    flood = [asyncio.create_task(session.balances()) for session in (rig.session, neighbour) for _ in range(30)]
    await until(lambda: sum(task.done() for task in flood) == 15)
    assert await place(rig) and await neighbour.place(RESTING, "theirs", 0)
    assert rig.sim.count("balances") == 15
    for task in flood:
        task.cancel()


@notes_dialect
@with_timings(rate_window_share=100)
async def test_ban_that_one_key_meets_holds_back_the_others(rig, neighbour):
    rig.sim.fail("place", Fault.RATE_LIMIT)
    with pytest.raises(NotSent):
        await place(rig)
    with pytest.raises(NotSent, match="limiting"):
        await neighbour.place(RESTING, "theirs", 0.3)
    assert rig.sim.count("place") == 1


@notes_dialect
async def test_order_that_comes_too_soon_is_not_sent_and_holds_back_no_one(rig, neighbour):
    rig.sim.rate_limit_per_second, rig.sim.limits.order_gap_seconds = 2, 600
    await place(rig)
    with pytest.raises(NotSent, match="limiting"):
        await place(rig)
    assert await neighbour.place(RESTING, "theirs", 0)


@with_timings(eager_seconds=5)
async def test_stream_reports_totals_and_sums_each_fee_once(rig):
    async with subscribed(rig.session.stream()) as items:
        rig.sim.stream.repeat = True
        await place(rig, RESTING, "ours")
        rig.sim.fill(rig.account.orders[0], "0.004")
        rig.sim.fill(rig.account.orders[0])
        reports = [await anext(items) for _ in range(6)][1::2]
    assert [(each.client_id, each.state, each.filled, each.coin_fee) for each in reports] == [
        ("ours", OrderStatus.OPEN, 0, None),
        ("ours", OrderStatus.OPEN, Decimal("0.004"), Decimal("0.000004")),
        ("ours", OrderStatus.FILLED, Decimal("0.01"), Decimal("0.00001")),
    ]


@notes_dialect
@with_timings(eager_seconds=5)
async def test_stream_reports_our_market_buy_and_only_hints_at_another(rig):
    async with subscribed(rig.session.stream()) as items:
        await place(rig, MARKET_BUY)
        other = rig.sim.place_elsewhere(rig.account, "ETHUSDT", "buy", 1)
        opened, filled, hint = [await anext(items) for _ in range(3)]
    assert [(each.quantity, each.spend) for each in (opened, filled)] == [(0, 600), (Decimal("0.00999"), 600)]
    assert hint == Hint(other.id)


@notes_dialect
@with_timings(eager_seconds=5)
async def test_gap_in_the_stream_asks_for_a_poll_and_gives_no_partial_fee(rig):
    order = rig.sim.place_elsewhere(rig.account, "BTCUSDT", "buy", "0.01", 50000)
    async with subscribed(rig.session.stream()) as items:
        rig.sim.stream.lose(kind="order")
        rig.sim.fill(order, "0.004")
        rig.sim.fill(order)
        hint, report = await anext(items), await anext(items)
    assert (hint, report.state, report.coin_fee) == (Hint(None), OrderStatus.FILLED, None)


@notes_dialect
async def test_balance_push_that_no_order_explains_asks_for_a_poll(rig):
    async with subscribed(rig.session.stream()) as items:
        rig.sim.funding.add_deposit(rig.account, "ETH", 1, "completed")
        assert await anext(items) == Hint(None)


@notes_dialect
@with_timings(request_timeout_seconds=0.7)
async def test_server_that_never_pushes_is_left_for_another(rig):
    rig.sim.stream.use_dead_servers()
    with pytest.raises(NoAnswer, match="pushes nothing"):
        await anext(rig.session.stream())
    async with subscribed(rig.session.stream()):
        assert len(set(rig.sim.stream.servers)) == 2


@notes_dialect
@with_timings(request_timeout_seconds=0.7)
async def test_server_that_is_silent_about_our_order_is_left(rig):
    rig.sim.stream.muted = {"order", "account"}
    async with subscribed(rig.session.stream()) as items:
        await place(rig)
        with pytest.raises(NoAnswer, match="pushes nothing"):
            await anext(items)


@notes_dialect
async def test_stream_ends_when_it_is_cut_or_the_login_is_refused(rig):
    async with subscribed(rig.session.stream()) as items:
        rig.sim.revoke(rig.account)
        with pytest.raises(NoAnswer, match="has closed"):
            await anext(items)
    with pytest.raises(Rejected, match=r"refused the login\.$"):
        await anext(rig.session.stream())


async def test_mark_stream_follows_what_is_wanted_as_that_changes(rig):
    wanted = {BTC, Pair("NOSUCH", "USDT")}
    async with subscribed(rig.venue.mark_stream(wanted)) as marks:
        assert await anext(marks) == {BTC: 60000}
        wanted ^= {BTC, ETH}
        assert await anext(marks) == {ETH: 2500}
        rig.sim.set_price("BTCUSDT", 70000)
        rig.sim.set_price("ETHUSDT", 3000)
        while (mark := await anext(marks)) == {ETH: 2500}:
            pass
    assert mark == {ETH: 3000}


async def test_one_request_gives_the_prices_of_all_markets_that_trade(rig):
    luna = Pair("LUNA", "USDT")
    assert await rig.venue.marks([BTC, luna]) == {BTC: 60000}
    prices = await rig.venue.last_prices(60)
    assert (prices[Pair("PEPE", "USDT")], luna in prices, rig.sim.count("ticker")) == (Decimal("0.00000912"), False, 1)


async def test_book_trades_and_candles_come_in_order(rig):
    book = await rig.venue.book(BTC)
    assert book.bids[1][0] < book.bids[0][0] == rig.sim.bid("BTCUSDT") < book.asks[0][0] < book.asks[1][0]
    trades = await rig.venue.recent_trades(BTC)
    assert trades[0].at > trades[-1].at and {trade.side for trade in trades} == set(Side)
    for interval in rig.venue.intervals:
        earlier, later = await rig.venue.candles(BTC, interval, 2)
        assert (later.opened_at - earlier.opened_at, later.close) == (interval, 60000)
    with pytest.raises(Rejected, match="candles of 3 minutes"):
        await rig.venue.candles(BTC, timedelta(minutes=3), 2)


async def test_addresses_come_for_each_network_with_memo_and_minimum(rig):
    tether = await rig.session.deposit_addresses("usdt")
    assert [(each.network, each.minimum, each.memo) for each in tether] == [
        ("ETH (ERC20)", 10, None),
        ("TRX (TRC20)", 1, None),
    ]
    assert tether[1].address.startswith("sandbox-trx")
    [ripple], [closed] = await rig.session.deposit_addresses("XRP"), await rig.session.deposit_addresses("LUNA")
    assert (ripple.memo.isdecimal(), closed.address) == (True, None)
    with pytest.raises(Rejected):
        await rig.session.deposit_addresses("NO SUCH&")


async def test_movements_follow_deposits_and_withdrawals_to_their_end(rig):
    funding = rig.sim.funding
    assert await rig.session.movements() == []
    await rig.session.deposit_addresses("XRP")
    expected = funding.add_deposit(rig.account, "XRP", 20)
    funding.add_deposit(rig.account, "ETH", 1, "completed")
    funding.add_withdrawal(rig.account, "USDT", 100, "paying", "TRX")
    out, ether, ripple = await rig.session.movements()
    assert (out.is_deposit, out.amount, out.fee, out.network) == (False, 100, 1, "TRX (TRC20)")
    assert (out.progress, out.can_be_cancelled) == (MovementStatus.PENDING, False)
    assert [(each.asset, each.progress) for each in (ether, ripple)] == [("ETH", "done"), ("XRP", "pending")]
    funding.move(expected, "rejected")
    assert (await rig.session.movements())[-1] == replace(ripple, progress=MovementStatus.FAILED)


@notes_dialect
async def test_quiet_assets_are_read_in_turn_and_a_long_history_to_its_end(rig):
    rig.account.totals.update(ETH=Decimal(1), XRP=Decimal(1))
    await rig.session.movements()
    *_, newest = [rig.sim.funding.add_deposit(rig.account, "XRP", 5) for _ in range(1001)]
    lists = rig.sim.count("deposits")
    await rig.session.movements()
    assert rig.sim.count("deposits") <= lists + 3
    assert (await rig.session.movements())[0].id == str(newest.id)


async def test_withdrawal_is_cancelled_only_under_review_and_safely_twice(rig):
    waiting, paid = (rig.sim.funding.add_withdrawal(rig.account, "USDT", 100, state) for state in ("review", "paying"))
    assert [each.can_be_cancelled for each in await rig.session.movements()] == [False, True]
    for _ in range(2):
        await rig.session.cancel_withdrawal(str(waiting.id))
    for movement_id in (str(paid.id), "nonsense"):
        with pytest.raises(Rejected):
            await rig.session.cancel_withdrawal(movement_id)
    assert (waiting.state, paid.state) == ("cancelled", "paying")
