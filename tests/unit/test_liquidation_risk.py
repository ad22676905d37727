from dataclasses import replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from botsvc.domain.intents import ExitType, MarginMode
from botsvc.domain.liquidation import WarningState, cross_risk, isolated_risk, next_warning_state
from botsvc.domain.markets import MarketKind, Pair, Side
from botsvc.domain.positions import CrossPool, MarginSettings, Position, PositionRef

PAIR = Pair("BTC", "USDT", MarketKind.PERPETUAL)
STEPS = (50, 75, 90)
START, REPEAT = datetime(2026, 1, 1, tzinfo=UTC), timedelta(minutes=5)
EPSILON = Decimal("1e-12")
SHARES = st.decimals(Decimal(0), Decimal(1), places=4)


@st.composite
def positions(draw):
    side, leverage = draw(st.sampled_from(Side)), Decimal(draw(st.integers(2, 100)))
    entry = draw(st.decimals(Decimal("0.001"), Decimal(100_000), places=3))
    quantity = draw(st.decimals(Decimal("0.001"), Decimal(1000), places=3))
    end = entry * (1 - side.sign * (1 / leverage - Decimal("0.005")))
    return Position(
        PositionRef(PAIR, side, "USDT"),
        "1",
        quantity,
        entry,
        MarginSettings(leverage),
        quantity * entry / leverage,
        end,
    )


def along(position, share):
    return position.entry + (position.liquidation_price - position.entry) * share


def with_margin(position, amount):
    end = position.liquidation_price - position.ref.side.sign * amount / position.quantity
    return replace(position, liquidation_price=end)


@given(positions(), SHARES)
def test_percent_is_the_share_of_the_way_whatever_the_side_size_or_leverage(position, share):
    risk = isolated_risk(position, along(position, share))
    assert abs(risk.percent - share * 100) < EPSILON
    assert risk.profit <= 0 <= risk.cushion + EPSILON
    assert isolated_risk(position, along(position, -share)).percent < EPSILON
    assert isolated_risk(position, along(position, 1 + share)).percent > 100 - EPSILON


@given(positions(), SHARES, st.lists(st.integers(10, 95), min_size=1, max_size=5, unique=True).map(sorted))
def test_top_up_is_enough_to_re_arm_every_step_and_no_more(position, share, steps):
    mark = along(position, share)
    amount = isolated_risk(position, mark).top_up(steps)
    after = isolated_risk(with_margin(position, amount), mark).percent
    assert next_warning_state(WarningState(steps[-1]), after, steps, START, REPEAT).step == 0
    assert amount == 0 or abs(after - Decimal("0.6") * steps[0]) < EPSILON


@given(positions(), SHARES, SHARES, SHARES)
def test_liquidation_past_the_entry_is_measured_from_the_mark(position, past, near, far):
    sign = position.ref.side.sign
    position = replace(position, liquidation_price=position.entry * (1 + sign * past / 2))
    marks = [
        position.liquidation_price * (1 + sign * distance / 5)
        for distance in map(Decimal, (0, *sorted([near, far]), 1))
    ]
    percents = [isolated_risk(position, mark).percent for mark in marks]
    assert percents == sorted(percents, reverse=True)
    assert (percents[0], percents[-1]) == (100, 0)
    risk = isolated_risk(position, marks[1])
    assert isolated_risk(with_margin(position, risk.top_up(STEPS)), marks[1]).percent <= 30 + EPSILON


@given(positions(), st.decimals(Decimal(1), Decimal(2), places=2), SHARES)
def test_cross_risk_is_the_share_lost_of_the_equity_above_maintenance(position, cover, share):
    position = replace(position, terms=replace(position.terms, mode=MarginMode.CROSS))
    pool = CrossPool(position.margin * cover, position.quantity * position.entry * Decimal("0.005"))
    mark = position.entry - position.ref.side.sign * (pool.funds - pool.maintenance) * share / position.quantity
    risk = cross_risk([position], pool, {PAIR: mark})
    assert abs(risk.percent - share * 100) < EPSILON
    topped_up = replace(pool, funds=pool.funds + risk.top_up(STEPS))
    assert cross_risk([position], topped_up, {PAIR: mark}).percent <= 30 + EPSILON
    hedge = replace(position, ref=replace(position.ref, side=position.ref.side.opposite))
    assert cross_risk([position, hedge], replace(pool, funds=pool.funds * 2), {PAIR: mark}).percent < EPSILON


@pytest.mark.parametrize(("stop", "percent"), [(90, 60), (101, None)])
def test_margin_order_is_measured_to_its_stop_unless_that_locks_in_a_profit(stop, percent):
    ref = PositionRef(replace(PAIR, kind=MarketKind.MARGIN), Side.BUY, "1")
    order = Position(
        ref, "1", Decimal(1), Decimal(100), MarginSettings(), Decimal(50), None, {ExitType.STOP_LOSS: Decimal(stop)}
    )
    risk = isolated_risk(order, Decimal(94))
    assert (risk and risk.percent) == percent


def warnings(percents, seconds_apart=1):
    state, steps = WarningState(), []
    for tick, percent in enumerate(percents):
        now = START + timedelta(seconds=tick * seconds_apart)
        before, state = state, next_warning_state(state, Decimal(percent), STEPS, now, REPEAT)
        if state.told_at != before.told_at:
            steps.append(state.step)
    return steps


@pytest.mark.parametrize(
    ("percents", "told"),
    [
        ([0, 49, 50, 74, 75, 89, 90, 99], [50, 75, 90]),
        ([10, 95], [90]),
        ([51, 49, 52, 41, 50], [50]),
        ([51, 39, 51], [50, 50]),
        ([92, 70, 76, 91], [90, 90]),
        ([92, 60, 76], [90, 75]),
    ],
)
def test_gap_warns_once_hovering_repeats_nothing_and_recovery_re_arms(percents, told):
    assert warnings(percents) == told


def test_only_the_last_step_repeats_and_only_until_acknowledged():
    assert warnings([80] * 5, seconds_apart=200) == [75]
    assert warnings([95] * 5, seconds_apart=200) == [90, 90, 90]
    acknowledged = WarningState(90, True, START)
    assert next_warning_state(acknowledged, Decimal(99), STEPS, START + 10 * REPEAT, REPEAT) == acknowledged


@given(st.lists(st.integers(0, 100), min_size=1, max_size=40))
def test_the_highest_step_reached_is_always_reported(percents):
    assert max(warnings(percents), default=0) == max((step for step in STEPS if step <= max(percents)), default=0)
