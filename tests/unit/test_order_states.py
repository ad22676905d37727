from dataclasses import replace
from datetime import UTC, datetime
from decimal import Decimal

from hypothesis import given
from hypothesis import strategies as st

from botsvc.domain.markets import Pair, Side
from botsvc.domain.orders import TRANSITIONS, Order, OrderOrigin, OrderReport, OrderStatus, OrderType, advance_order

TERMS = {
    "pair": Pair("A", "B"),
    "side": Side.BUY,
    "style": OrderType.LIMIT,
    "quantity": Decimal(10),
    "price": Decimal(5),
}
SENDING = Order(
    1, 1, state=OrderStatus.SENDING, origin=OrderOrigin.CHAT, created_at=datetime(2026, 1, 1, tzinfo=UTC), **TERMS
)


def report(state, filled):
    return OrderReport("x", state=state, filled=Decimal(filled), average_price=Decimal(5) if filled else None, **TERMS)


@given(fills=st.sets(st.integers(0, 9), min_size=1), cancelled=st.booleans(), data=st.data())
def test_reports_in_any_order_and_repeated_end_alike_and_never_go_back(fills, cancelled, data):
    last = report(OrderStatus.CANCELLED, max(fills)) if cancelled else report(OrderStatus.FILLED, 10)
    order, ended = SENDING, False
    for each in data.draw(st.permutations([*(report(OrderStatus.OPEN, filled) for filled in fills), last] * 2)):
        after, ended = advance_order(order, each), ended or each is last
        assert after.filled >= order.filled
        assert (after.state is last.state) == ended
        order = after
    assert (order.filled, order.average_price) == (last.filled, last.average_price)


def test_fill_that_comes_after_the_cancel_still_counts():
    order = advance_order(advance_order(SENDING, report(OrderStatus.CANCELLED, 0)), report(OrderStatus.OPEN, 4))
    assert (order.state, order.filled) == (OrderStatus.CANCELLED, 4)


def test_exchange_overrides_the_users_word():
    assert (
        advance_order(replace(SENDING, state=OrderStatus.PRESUMED_ABSENT), report(OrderStatus.FILLED, 10)).state
        is OrderStatus.FILLED
    )


def test_nothing_leads_back_to_sending():
    assert TRANSITIONS.keys() == set(OrderStatus)
    assert not any(OrderStatus.SENDING in targets for targets in TRANSITIONS.values())


def test_fee_counts_only_for_the_fills_that_it_was_reported_with():
    first, whole = report(OrderStatus.OPEN, Decimal(1)), report(OrderStatus.FILLED, Decimal(3))
    order = advance_order(advance_order(SENDING, replace(first, fee=Decimal("0.1"))), whole)
    assert (order.filled, order.fee_on) == (3, 1)
    assert advance_order(order, replace(whole, fee=Decimal("0.3"))).fee_on == 3
