"""Behaviour specific to paper accounts: storing their own state, and following another exchange's prices."""

import asyncio
import uuid
from contextlib import aclosing
from dataclasses import replace
from decimal import Decimal
from types import SimpleNamespace

import pytest

from botsvc.common.clock import system_clock
from botsvc.domain.errors import Refusal
from botsvc.domain.markets import Balance, MarketKind, Pair, Side
from botsvc.domain.orders import OrderPurpose, OrderStatus, OrderType
from botsvc.domain.plans import OrderPlan
from botsvc.exchanges.errors import NoSuchOrder, NotSent, Rejected
from botsvc.exchanges.funds_ports import MovesFunds
from botsvc.exchanges.paper.account import ENDED_ORDERS_KEPT
from botsvc.exchanges.paper.exchange import Paper
from botsvc.exchanges.ports import Credentials, HasMarks, LeveragedSession, OrderRef, StreamsMarks, Subscribed
from botsvc.parsing.market_names import read_market
from botsvc.sandbox.exchanges import Fault
from tests.contract import test_perpetuals as perpetuals
from tests.contract.test_spot import BTC, place
from tests.world import QUICK

SPOT, PERPETUAL = MarketKind.SPOT, MarketKind.PERPETUAL
BUY = OrderPlan(BTC, Side.BUY, OrderType.MARKET, Decimal("0.001"), None, None)

on_perpetuals = pytest.mark.parametrize("kind", [PERPETUAL])


@pytest.fixture
def exchange():
    return "paper"


@pytest.fixture
def style():
    return "notes"


@pytest.fixture
def kind():
    return SPOT


def ref(report):
    return OrderRef(report.pair, report.side, report.exchange_id)


def restarted(rig, venues=None):
    """Return a rig with the same account in a new adapter, which knows only what was stored."""
    venues = venues or {kind: venue.followed for kind, venue in rig.exchange.venues.items()}
    followed = SimpleNamespace(venues=venues, server_clock=rig.exchange.server_clock)
    paper = Paper(followed, rig.backstage.store, system_clock, QUICK)
    sessions = paper.sessions(Credentials(rig.account.key, "anything"))
    return replace(rig, exchange=paper, venue=paper.venues[rig.kind], session=sessions[rig.kind])


async def test_new_account_has_its_opening_balances_and_reading_it_stores_and_fetches_nothing(rig):
    spot, futures = rig.exchange.sessions(Credentials("new", "")).values()
    assert await spot.balances() == [Balance("USDT", 10_000, 0), Balance("INR", 500_000, 0)]
    assert await futures.balances() == [Balance("USDT", 10_000, 0)]
    assert (await futures.exposure()).positions == ()
    for session in (spot, futures):
        await session.activity((await session.activity(None)).cursor)
        await session.open_orders(())
    assert (rig.backstage.store.saves, rig.sim.count()) == (0, 0)
    assert (isinstance(spot, LeveragedSession), isinstance(futures, MovesFunds)) == (False, True)


@on_perpetuals
async def test_everything_survives_a_restart(rig):
    await perpetuals.enter(rig)
    await perpetuals.enter(rig, "58000")
    await rig.session.transfer("USDT", Decimal("12.34"), SPOT, 5)
    states = [
        (await each.balances(), await each.exposure(), await each.activity("0"))
        for each in (rig.session, restarted(rig).session)
    ]
    assert states[0] == states[1]
    assert [report.state for report in states[1][2].reports] == [OrderStatus.FILLED, OrderStatus.OPEN]


async def test_two_sessions_at_once_lose_no_write_and_spend_nothing_twice(rig):
    plan = replace(BUY, quantity=Decimal("0.01"))
    sessions = [rig.session, rig.another_session()] * 10
    results = await asyncio.gather(
        *(each.place(plan, uuid.uuid4().hex, 5) for each in sessions), return_exceptions=True
    )
    # Each costs 600.06 and a fee of 0.60006, so 10,000 buys 16.
    assert sum(isinstance(result, Rejected) for result in results) == 4
    free = {each.asset: each.free for each in await restarted(rig).session.balances()}
    assert (free["USDT"], free["BTC"]) == (Decimal("389.43904"), Decimal("0.66"))


async def test_client_id_finds_its_order_and_never_makes_a_second(rig):
    first = await rig.session.place(BUY, "mine", 5)
    assert await rig.session.place(BUY, "mine", 5) == first
    wanted = [OrderRef(BTC, Side.BUY, None, name) for name in ("mine", "other", None)]
    assert await rig.session.read_orders(wanted) == [first]
    with pytest.raises(Rejected, match="already filled"):
        await rig.session.cancel(wanted[0])
    with pytest.raises(NoSuchOrder):
        await rig.session.cancel(wanted[1])


async def test_failed_save_changes_nothing_reports_nothing_and_names_no_key(rig, monkeypatch):
    async def refuse(key, *_):
        raise OSError(f"cannot write {key}")

    resting, before = await place(rig), await rig.session.balances()
    with monkeypatch.context() as patch:
        patch.setattr(rig.backstage.store, "save", refuse)
        with pytest.raises(NotSent, match="could not be saved") as caught:
            await rig.session.place(BUY, "mine", 5)
        assert await rig.session.balances() == before
        with pytest.raises(NotSent):
            await rig.backstage.set_price("BTCUSDT", 49000)
    assert rig.account.key not in str(caught.value)
    [report] = (await rig.session.activity("0")).reports
    assert (report.exchange_id, report.state) == (resting.exchange_id, OrderStatus.FILLED)


async def test_failed_load_is_not_taken_for_a_new_account(rig, monkeypatch):
    async def refuse(key):
        raise OSError

    with monkeypatch.context() as patch:
        patch.setattr(rig.backstage.store, "load", refuse)
        with pytest.raises(NotSent, match="could not be read"):
            await rig.session.balances()
    assert Balance("BTC", Decimal("0.5"), 0) in await rig.session.balances()


@pytest.mark.parametrize("spoil", [lambda _: "{}", lambda text: text[:-9], lambda text: text.replace(":1,", ":2,", 1)])
async def test_damaged_or_newer_document_is_refused_and_left_alone(rig, spoil):
    store = rig.backstage.store
    store.documents[rig.account.key] = spoil(store.documents[rig.account.key])
    with pytest.raises(Rejected, match="damaged, or was written by a newer version"):
        await place(rig)
    assert store.saves == 0


async def test_caller_that_gives_up_during_a_save_leaves_memory_and_store_alike(rig, monkeypatch):
    save, saved, go_on = rig.backstage.store.save, asyncio.Event(), asyncio.Event()

    async def slow_to_answer(*arguments):
        await save(*arguments)
        saved.set()
        return await go_on.wait()

    monkeypatch.setattr(rig.backstage.store, "save", slow_to_answer)
    placing = asyncio.create_task(place(rig))
    await saved.wait()
    placing.cancel()
    await asyncio.wait([placing])
    go_on.set()
    [report] = (await rig.session.open_orders(())).reports
    assert [order.id for order in rig.backstage.orders()] == [report.exchange_id]


async def test_ended_orders_are_forgotten_only_after_their_cursor_has_come_back(rig):
    start, resting = (await rig.session.activity(None)).cursor, await place(rig)
    for _ in range(ENDED_ORDERS_KEPT + 10):
        await rig.backstage.buy("BTCUSDT", "0.0002")
    await rig.session.activity(start)
    await rig.backstage.buy("BTCUSDT", "0.0002")
    again = await rig.session.activity(start)
    assert len(again.reports) == ENDED_ORDERS_KEPT + 12
    await rig.session.activity(again.cursor)
    last = await rig.backstage.buy("BTCUSDT", "0.0002")
    kept = [order.id for order in rig.backstage.orders()]
    assert (len(kept), kept[0], kept[-1]) == (ENDED_ORDERS_KEPT + 1, resting.exchange_id, last.id)


@pytest.mark.parametrize("cursor", ["999", "nonsense"])
async def test_another_accounts_cursor_hides_nothing(rig, cursor):
    placed = await place(rig)
    assert (await rig.session.activity(cursor)).reports == [placed]


async def test_with_no_price_nothing_fills_or_is_placed_but_a_cancel_works(rig):
    first, second = await place(rig), await place(rig)
    async with rig.sim.offline():
        await rig.backstage.set_price("BTCUSDT", 49000)
        with pytest.raises(NotSent, match="Paper has no price for BTCUSDT"):
            await place(rig)
        await rig.session.cancel(ref(first))
        assert (await rig.session.open_orders(())).reports == [second]
    await rig.backstage.set_price("BTCUSDT", 49000)
    assert [order.status for order in rig.backstage.orders()] == ["cancelled", "filled"]


@pytest.mark.parametrize(("operation", "fault"), [("markets", Fault.ERROR_BEFORE), ("book", Fault.HANG_BEFORE)])
async def test_trouble_at_the_followed_exchange_never_makes_an_order_unknown(rig, operation, fault):
    rig.sim.fail(operation, fault, times=None)
    with pytest.raises(NotSent, match="Paper"):
        await rig.session.place(BUY, "mine", 0.2)
    rig.sim.heal()
    assert rig.backstage.orders() == []


@pytest.mark.parametrize("pace", [replace(QUICK, eager_seconds=600)])
@on_perpetuals
async def test_more_accounts_and_more_polls_make_no_more_requests(rig):
    async def trade(key):
        theirs = replace(rig, session=rig.exchange.sessions(Credentials(key, ""))[PERPETUAL])
        await perpetuals.enter(theirs)
        await perpetuals.enter(theirs, "58000")
        assert len((await theirs.session.exposure()).positions) == 1

    await trade("first")
    requests = rig.sim.count()
    await asyncio.gather(*(trade(f"key{number}") for number in range(10)))
    assert rig.sim.count() == requests


async def test_stream_reports_a_fill_without_a_poll_and_then_makes_no_requests(rig):
    async with aclosing(rig.session.stream()) as stream, asyncio.timeout(10):
        assert await anext(stream) == Subscribed()
        next_report = asyncio.ensure_future(anext(stream))
        placed = await place(rig)
        assert await next_report == placed
        rig.sim.set_price("BTCUSDT", 49000)
        report = await anext(stream)
        assert (report.exchange_id, report.state, report.average_price) == (
            placed.exchange_id,
            OrderStatus.FILLED,
            50000,
        )
        requests = rig.sim.count()
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(anext(stream), 4 * QUICK.eager_seconds)
        assert rig.sim.count() == requests


@on_perpetuals
@pytest.mark.parametrize("has_marks", [True, False])
async def test_liquidation_is_reported_as_an_order_by_the_mark_or_else_the_middle_of_the_book(rig, has_marks):
    if not has_marks:
        real = rig.venue.followed
        bare = SimpleNamespace(markets=real.markets, quote=real.quote, rules=real.rules, rate=real.rate)
        rig = restarted(rig, {PERPETUAL: bare})
    assert (isinstance(rig.venue, HasMarks), isinstance(rig.venue, StreamsMarks)) == (has_marks, has_marks)
    await perpetuals.enter(rig)
    [position] = (await rig.session.exposure()).positions
    async with aclosing(rig.session.stream()) as stream, asyncio.timeout(10):
        await anext(stream)
        rig.sim.set_price("BTCUSDT", 50000)
        report = await anext(stream)
    assert (report.role, report.state, report.side) == (OrderPurpose.LIQUIDATION, OrderStatus.FILLED, Side.SELL)
    assert (report.filled, report.average_price) == (position.quantity, position.liquidation_price)
    assert report.fee - position.profit(report.average_price) == position.margin
    assert (await rig.session.exposure()).positions == ()


async def test_refusals_about_markets_say_paper(rig):
    spot, futures = rig.exchange.venues.values()
    with pytest.raises(Refusal, match=r"^Paper has no market"):
        (await spot.markets()).find(read_market("NOSUCHUSDT"))
    for refused in (
        place(rig, pair=Pair("NOSUCH", "USDT")),
        place(rig, "100", "0.3", pair=Pair("LUNA", "USDT")),
        spot.quote(Pair("NOSUCH", "USDT")),
        futures.rules(Pair("NOSUCH", "USDT", PERPETUAL)),
        futures.rate("INR"),
    ):
        with pytest.raises(Rejected, match=r"^Paper"):
            await refused
