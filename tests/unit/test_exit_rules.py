"""The rules of exits that need no exchange: which goal stands, whose coins a sale takes, and its size."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from hypothesis import given
from hypothesis import strategies as st

from botsvc.domain.allocation import reductions
from botsvc.domain.exit_goals import ExitGoal, ExitReason, stronger_goal
from botsvc.domain.exit_plans import size_exit, smallest_order
from botsvc.domain.job_base import OrderSource
from botsvc.domain.markets import Market, Pair, Side
from botsvc.domain.orders import Order, OrderOrigin, OrderStatus, OrderType
from botsvc.domain.savings import Savings, unreported_fee_rate
from botsvc.domain.trades import Trade

NOW = datetime(2026, 1, 1, tzinfo=UTC)
PAIR = Pair("BTC", "USDT")
quantities = st.integers(1, 2000).map(lambda units: Decimal(units) / 1000)
goals = st.builds(
    ExitGoal,
    down_to=st.sampled_from([Decimal(0), Decimal(1), Decimal(2)]),
    reason=st.sampled_from([ExitReason.STOP_LOSS, ExitReason.CLOSE, ExitReason.RESCUE, ExitReason.PANIC]),
    source=st.sampled_from([OrderOrigin.CHAT, OrderOrigin.ALERT, OrderOrigin.GUARD]).map(OrderSource),
    set_at=st.just(NOW),
)


def spot_trade(trade_id, owner, quantity):
    return Trade(trade_id, 1, PAIR, Side.BUY, "" if owner == "outside" else owner, owner, NOW, Decimal(quantity))


def sold_by_hand(quantity, trades, savings, added_since=None):
    """Return how much each owner gives up to a sale in the exchange's app."""
    size = Decimal(quantity)
    order = Order(1, 1, PAIR, Side.SELL, OrderType.MARKET, OrderStatus.FILLED, OrderOrigin.ELSEWHERE, size, None, NOW)
    parts = reductions(replace(order, filled=size), size, NOW, trades, Decimal(savings), added_since or {})
    return {trade.owner if trade else "savings": part for trade, part in parts}


@given(goals, goals)
def test_no_goal_weakens_another(current, new):
    standing = stronger_goal(current, new)
    assert standing.down_to == min(current.down_to, new.down_to)
    # Only a rescue is called off by itself.
    assert current.reason is ExitReason.RESCUE or standing.reason is not ExitReason.RESCUE


def test_sale_by_hand_takes_outside_then_chat_then_savings_then_hooks():
    trades = [spot_trade(1, "hook a", 1), spot_trade(2, "chat", 1), spot_trade(3, "outside", 1)]
    assert sold_by_hand("2.5", trades, savings=1) == {"outside": 1, "chat": 1, "savings": Decimal("0.5")}
    assert sold_by_hand("3.5", trades, savings=1) == {"outside": 1, "chat": 1, "savings": 1, "hook a": Decimal("0.5")}


def test_late_report_of_a_sale_of_a_hooks_size_is_matched_with_what_the_hook_held_then():
    trades = [spot_trade(1, "hook a", 3)]
    assert sold_by_hand(1, trades, savings=5) == {"savings": 1}
    assert sold_by_hand(1, trades, savings=5, added_since={1: Decimal(2)}) == {"hook a": 1}


@given(quantities, quantities, st.sampled_from([None, Decimal("0.7")]))
def test_exit_is_a_legal_order_that_leaves_no_dust(first, second, most):
    wanted, held = sorted((first, second))
    market = Market(PAIR, Decimal("0.01"), Decimal(1), min_value=Decimal(10), max_quantity=most)
    quantity, smallest = size_exit(wanted, held, market, Decimal(100)), smallest_order(market, Decimal(100))
    assert quantity % market.quantity_step == 0
    assert quantity <= min(held, most or held)
    if wanted >= smallest:
        assert quantity >= smallest
        assert not market.quantity_step <= held - quantity < smallest


def test_sale_of_a_hooks_size_is_its_own_although_a_set_clock_dates_its_entry_later():
    assert sold_by_hand(3, [spot_trade(1, "hook a", 3)], savings=5, added_since={1: Decimal(2)}) == {"hook a": 3}


def test_fill_that_a_count_has_already_shown_is_not_counted_twice():
    counted = Savings({"BTC": Decimal(5)}, True).counted("BTC", Decimal(6), NOW)
    assert counted.before_late_fill("BTC", NOW - timedelta(seconds=30)).of("BTC") == 5
    assert counted.before_late_fill("BTC", NOW + timedelta(hours=1)).of("BTC") == 6
    assert counted.before_late_fill("ETH", NOW).of("BTC") == 6


def test_sale_that_is_priced_late_is_set_against_the_entry_of_its_time():
    added_to = spot_trade(1, "chat", 1).with_cost(Decimal(1), Decimal(100)).with_cost(Decimal(1), Decimal(200))
    left, result = added_to.realise(Decimal(1), Decimal(110), entry=Decimal(100))
    assert (result.gain, left.entry) == (10, 200)


def test_fee_that_the_balance_shows_a_little_short_is_rounded_up():
    bought = replace(spot_trade(1, "chat", 1), unknown_fee_on=Decimal(1))
    for balance in ("5.999", "5.99905", "5.998999999"):
        assert unreported_fee_rate([bought], Decimal(5), Decimal(balance)) == Decimal("0.001")
