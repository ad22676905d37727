from datetime import UTC, datetime, timedelta
from decimal import Decimal

from hypothesis import given, settings
from hypothesis import strategies as st

from botsvc.domain.hook_rules import TradeDirections
from botsvc.domain.intents import Size, SizeUnit
from botsvc.domain.markets import Market, MarketKind, MarketName, Pair, Side
from botsvc.domain.signal_decision import CurrentPosition, decide
from botsvc.domain.signals import Action, Signal
from botsvc.domain.target_ordering import update_target

START = datetime(2026, 3, 4, tzinfo=UTC)
PERPETUAL = Market(Pair("ETH", "USDT", MarketKind.PERPETUAL), Decimal(1), Decimal(1))
SPOT = Market(Pair("ETH", "USDT"), Decimal(1), Decimal(1))
SIZES = st.integers(-3, 3).map(Decimal)


@st.composite
def deliveries(draw, gaps):
    """A strategy's targets, and the alerts for them in any order, some of them twice."""
    with_previous, position, second, fired = draw(st.booleans()), Decimal(0), 0, []
    for target, gap in draw(st.lists(st.tuples(SIZES, gaps), min_size=1, max_size=6)):
        if target != position or not fired:
            second += gap
            fired.append(((position if with_previous else None, target), START + timedelta(seconds=second)))
            position = target
    return position, draw(st.permutations(fired + draw(st.lists(st.sampled_from(fired), max_size=3))))


def follow(alerts):
    latest, remarks = None, []
    for step, fired_at in alerts:
        update = update_target(latest, step, fired_at)
        latest = update.latest
        remarks.append(update.remark or "")
    return latest.target, " ".join(remarks)


@given(deliveries(st.integers(1, 60)))
def test_targets_of_different_seconds_end_at_the_last_in_any_order(delivery):
    last, alerts = delivery
    assert follow(alerts)[0] == last


@settings(max_examples=1000)
@given(deliveries(st.sampled_from([0, 0, 1])))
def test_targets_that_share_a_second_end_at_the_last_or_the_ambiguity_is_reported(delivery):
    last, alerts = delivery
    target, remarks = follow(alerts)
    assert target == last or "order cannot be told" in remarks


@given(st.permutations([(0, 35), (35, 20), (20, -5), (-5, 7)]))
def test_chain_fired_in_one_second_ends_at_its_end_in_any_order(steps):
    assert follow([(tuple(map(Decimal, step)), START) for step in steps])[0] == 7


def outcome(signal, directions, position, market):
    current = CurrentPosition({Side.BUY if position > 0 else Side.SELL: abs(position)} if position else {})
    decision = decide(signal, directions, current, market, Decimal(1))
    for side, part in decision.closes.items():
        assert (part or 0) < current.of(side)
        position -= side.sign * (part or current.of(side))
    return position + (decision.opens[0].sign * decision.opens[1].amount if decision.opens else 0)


@given(SIZES, SIZES, st.sampled_from([PERPETUAL, SPOT]), st.sampled_from(TradeDirections))
def test_target_is_reached_from_anywhere_and_is_never_short_where_it_may_not_be(position, target, market, directions):
    can_short = market is PERPETUAL and directions is not TradeDirections.LONG_ONLY
    signal = Signal(Action.TARGET, MarketName.of(market.pair), position=target)
    assert outcome(signal, directions, position if can_short else abs(position), market) == (
        target if can_short else max(0, target)
    )


@given(SIZES, st.integers(1, 3), st.integers(1, 3), st.sampled_from([1, -1]))
def test_target_that_shrinks_the_strategys_position_never_grows_ours(position, target, cut, sign):
    name, before = MarketName.of(PERPETUAL.pair), Decimal(sign * (target + cut))
    signal = Signal(Action.TARGET, name, position=Decimal(sign * target), prev_position=before)
    after = outcome(signal, TradeDirections.BOTH, position, PERPETUAL)
    assert abs(after) <= abs(position)
    assert after * position >= 0


@given(
    SIZES,
    st.sampled_from([Action.CLOSE, Action.CLOSE_LONG, Action.CLOSE_SHORT]),
    st.none() | st.integers(1, 9).map(lambda coins: Size(Decimal(coins), SizeUnit.COINS)),
)
def test_exit_never_opens_grows_or_flips(position, action, size):
    after = outcome(Signal(action, MarketName.of(PERPETUAL.pair), size), TradeDirections.BOTH, position, PERPETUAL)
    assert abs(after) <= abs(position)
    assert after * position >= 0
