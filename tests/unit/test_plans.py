from decimal import Decimal

from hypothesis import assume, given
from hypothesis import strategies as st

from botsvc.domain.errors import Refusal
from botsvc.domain.intents import OrderIntent, Price, Size, SizeUnit
from botsvc.domain.markets import Market, Pair, Quote, Side
from botsvc.domain.orders import OrderType
from botsvc.domain.plans import PlanInputs, make_plan
from botsvc.parsing.market_names import read_market

STEPS = st.sampled_from([Decimal(step) for step in ("0.00000001", "0.001", "0.05", "1")])
PRICES = st.decimals(Decimal(10), Decimal(1000), places=4)
AMOUNTS = st.decimals(Decimal(1), Decimal(100), places=9)


@given(
    side=st.sampled_from(Side),
    measure=st.sampled_from([SizeUnit.COINS, SizeUnit.VALUE, SizeUnit.PERCENT]),
    amount=AMOUNTS,
    limit=st.none() | PRICES,
    best=PRICES,
    steps=st.tuples(STEPS, STEPS),
    takes_market=st.booleans(),
)
def test_plan_keeps_the_rules_and_never_exceeds_what_was_asked(side, measure, amount, limit, best, steps, takes_market):
    quantity_step, price_step = steps
    best -= best % price_step
    market = Market(
        Pair("A", "B"), quantity_step, price_step, min_value=Decimal(5), max_market_quantity=None if takes_market else 0
    )
    free = Decimal(100_000)
    intent = OrderIntent(side, read_market("AB"), Size(amount, measure), limit and Price(limit))
    try:
        plan = make_plan(intent, PlanInputs("X", market, Decimal("0.5"), Decimal("0.6"), Quote(best, best), free))
    except Refusal:
        assume(False)

    price, worse = plan.price or best, 1 if side is Side.BUY else -1
    assert plan.quantity % quantity_step == 0
    assert price % price_step == 0
    assert plan.quantity * price >= 5
    assert (plan.style is OrderType.MARKET) == (takes_market and limit is None)
    if limit:
        assert 0 <= worse * (limit - price) < price_step
    else:
        assert 0 <= worse * (price - best) <= best * Decimal("0.005")
    if measure is SizeUnit.COINS:
        assert 0 <= amount - plan.quantity < quantity_step
    elif measure is SizeUnit.VALUE:
        assert plan.quantity * price <= amount
    else:
        assert plan.quantity * (price if side is Side.BUY else 1) <= free * amount / 100
