"""The paper matching engines, at prices that each test sets."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from decimal import Decimal as D
from random import Random

import pytest

from botsvc.domain.intents import MarginMode, TimeInForce
from botsvc.domain.leveraged_plans import plan_close
from botsvc.domain.markets import Balance, LeverageRules, Market, MarketKind, Pair, Quote, Side
from botsvc.domain.orders import OrderPurpose, OrderStatus, OrderType
from botsvc.domain.plans import Financing, OrderPlan
from botsvc.domain.positions import MarginSettings
from botsvc.exchanges.errors import NotSent, Rejected
from botsvc.exchanges.paper.account import decode, encode, new_account
from botsvc.exchanges.paper.futures_matching import FuturesMatchingEngine
from botsvc.exchanges.paper.matching import MAX_OPEN_ORDERS
from botsvc.exchanges.paper.prices import Prices
from botsvc.exchanges.paper.spot_matching import SpotMatchingEngine

SPOT, PERPETUAL = MarketKind.SPOT, MarketKind.PERPETUAL
COIN, PERP, OTHER = Pair("SOL", "USDT"), Pair("SOL", "USDT", PERPETUAL), Pair("LTC", "USDT", PERPETUAL)
BUY, SELL = Side.BUY, Side.SELL
CROSS = MarginMode.CROSS
NOW = datetime(2026, 1, 1, tzinfo=UTC)
LENDING = LeverageRules({side: {D(50): D(20_000), D(20): D(1_000_000)} for side in Side})


class Trader:
    """Drives a paper account. Every market starts with a bid of 99 and an ask of 100, and its mark is the ask."""

    def __init__(self):
        self.account = new_account()
        self.asks = dict.fromkeys((COIN, PERP, OTHER), D(100))
        self.markets = {
            pair: Market(pair, D("0.001"), D("0.01"), min_value=D(5), max_market_quantity=D(5000), lending=LENDING)
            for pair in self.asks
        }

    def do(self, kind, edit):
        prices = Prices({pair: Quote(ask - 1, ask) for pair, ask in self.asks.items()}, self.asks)
        engine = (SpotMatchingEngine if kind is SPOT else FuturesMatchingEngine)(self.account.draft(), prices, NOW)
        result = edit(engine)
        self.account = engine.account
        return result

    def move(self, pair, ask):
        self.asks[pair] = D(ask)
        self.do(pair.kind, lambda engine: engine.match())

    def send(self, plan):
        return self.do(plan.pair.kind, lambda engine: engine.place(plan, "", self.markets[plan.pair]))

    def order(self, pair, side, quantity, price=None, leverage=10, mode=MarginMode.ISOLATED, **more):
        financing = Financing(MarginSettings(leverage and D(leverage), mode), D(1), None, None, None)
        style = OrderType.MARKET if price is None else OrderType.LIMIT
        return self.send(
            replace(OrderPlan(pair, side, style, D(quantity), price and D(price), None, financing), **more)
        )

    def close(self, position, quantity, limit=None):
        return self.send(plan_close(position, D(quantity), OrderPurpose.CLOSE, limit and D(limit), rests=True))

    def amend(self, order, price, quantity):
        market = self.markets[order.pair]
        self.do(
            order.pair.kind,
            lambda engine: engine.amend(engine.find_open(order.id, None), D(price), D(quantity), market),
        )

    def cancel(self, order):
        self.do(order.pair.kind, lambda engine: engine.cancel(engine.find_open(order.id, None)))

    def change_margin(self, position, amount):
        self.do(PERPETUAL, lambda engine: engine.change_margin(position, D(amount)))

    def prepare(self, leverage, mode=MarginMode.ISOLATED):
        self.do(PERPETUAL, lambda engine: engine.prepare(self.markets[PERP], MarginSettings(D(leverage), mode)))

    def transfer(self, amount, to, asset="USDT"):
        self.do(PERPETUAL, lambda engine: engine.transfer(asset, D(amount), to))

    def balances(self, kind):
        return self.do(kind, lambda engine: engine.balances())

    def usdt(self, kind):
        return next((each.free, each.held) for each in self.balances(kind) if each.asset == "USDT")

    def positions(self):
        return self.do(PERPETUAL, lambda engine: engine.exposure()).positions

    def outcome(self, order):
        now = self.account.orders[order.id]
        return now.state, now.filled, now.fill_price, now.fee


@pytest.fixture
def trader():
    return Trader()


def test_spot_taker_pays_the_touch_and_a_fee_in_the_quote_currency(trader):
    assert trader.outcome(trader.order(COIN, BUY, 10, 120)) == (OrderStatus.FILLED, 10, 100, 1)
    assert trader.outcome(trader.order(COIN, SELL, 4)) == (OrderStatus.FILLED, 4, 99, D("0.396"))
    assert trader.usdt(SPOT) == (10_000 - 1001 + D("395.604"), 0)
    assert Balance("SOL", 6, 0) in trader.balances(SPOT)
    with pytest.raises(Rejected, match=r"needs 7\.00 SOL, and 6\.00 is free"):
        trader.order(COIN, SELL, 7)


def test_resting_buy_holds_its_fee_too_and_fills_at_its_limit(trader):
    order = trader.order(COIN, BUY, 100, 90)
    assert trader.usdt(SPOT) == (991, 9009)
    with pytest.raises(Rejected, match="lacks the funds"):
        trader.order(COIN, BUY, 10)
    trader.move(COIN, "90.01")
    assert trader.outcome(order)[0] is OrderStatus.OPEN
    trader.move(COIN, 80)
    assert (trader.outcome(order), trader.usdt(SPOT)) == ((OrderStatus.FILLED, 100, 90, 9), (991, 0))


def test_amend_may_use_the_orders_own_funds_and_takes_when_it_crosses(trader):
    order = trader.order(COIN, BUY, 100, 90)
    trader.amend(order, 80, 120)
    assert trader.usdt(SPOT)[1] == D("9609.6")
    with pytest.raises(Rejected, match="lacks the funds"):
        trader.amend(order, 90, 120)
    trader.amend(order, 105, 10)
    assert (trader.outcome(order), trader.usdt(SPOT)) == ((OrderStatus.FILLED, 10, 100, 1), (8999, 0))


@pytest.mark.parametrize("pair", [COIN, PERP])
@pytest.mark.parametrize(
    "how", [{"time_in_force": TimeInForce.IOC}, {"time_in_force": TimeInForce.FOK}, {"style": OrderType.CROSSING}]
)
def test_immediate_order_fills_or_is_cancelled(trader, pair, how):
    assert trader.order(pair, BUY, 1, "99.99", **how).state is OrderStatus.CANCELLED
    assert trader.usdt(pair.kind) == (10_000, 0)
    assert trader.order(pair, BUY, 1, 100, **how).state is OrderStatus.FILLED


def test_post_only_order_never_takes(trader):
    with pytest.raises(Rejected, match="post-only"):
        trader.order(PERP, BUY, 10, 100, time_in_force=TimeInForce.POST_ONLY)
    order = trader.order(PERP, BUY, 10, 96, time_in_force=TimeInForce.POST_ONLY)
    with pytest.raises(Rejected, match="post-only"):
        trader.amend(order, 100, 10)
    assert trader.usdt(PERPETUAL)[1] == 96 + D("0.72")
    trader.move(PERP, 96)
    assert trader.outcome(order) == (OrderStatus.FILLED, 10, 96, D("0.24"))


@pytest.mark.parametrize(
    ("order", "cause"),
    [
        ({"quantity": "1.0001"}, "multiple of 0.001"),
        ({"quantity": -1}, "above zero"),
        ({"price": "90.001"}, "multiple of 0.01"),
        ({"quantity": "0.01"}, "Paper needs at least 5 USDT"),
        ({"quantity": 5001}, "no market order of that size"),
        ({"leverage": 51}, "at most 50x"),
        ({"leverage": 50, "quantity": 201}, "at most 20x"),
        ({"leverage": "0.5"}, "below 1x"),
        ({"leverage": 1, "quantity": 100}, "needs 10,007.50 USDT, and 10,000.00 is free"),
        ({"pair": COIN, "trigger": D(110)}, "stop order on spot"),
        ({"pair": COIN, "peg": D(1)}, "peg"),
        ({"pair": COIN, "spend": D(10)}, "by value"),
    ],
)
def test_order_against_the_rules_is_refused_with_its_cause(trader, order, cause):
    with pytest.raises(Rejected, match=cause):
        trader.order(**{"pair": PERP, "side": BUY, "quantity": 1} | order)


def test_open_orders_are_bounded_but_a_taker_still_goes(trader):
    for _ in range(MAX_OPEN_ORDERS):
        trader.order(COIN, BUY, 1, 10)
    with pytest.raises(Rejected, match="at most 200 open orders"):
        trader.order(COIN, BUY, 1, 10)
    assert trader.order(COIN, BUY, 1).state is OrderStatus.FILLED


def test_round_trip_with_a_reversal_leaves_profit_less_fees(trader):
    trader.order(PERP, BUY, 10)
    assert trader.usdt(PERPETUAL) == (D("9899.25"), 100)
    trader.move(PERP, 121)
    trader.order(PERP, SELL, 30)
    # 200 gained, 2.70 in fees, and a short of 20 at 120.
    assert trader.usdt(PERPETUAL) == (D("10196.55") - 240, 240)
    trader.move(PERP, 124)
    trader.close(*trader.positions(), 20)
    assert (trader.usdt(PERPETUAL), trader.positions()) == ((D("10196.55") - 80 - D("1.86"), 0), ())


def test_close_takes_only_what_is_left_and_ends_the_closes_that_rest(trader):
    trader.order(PERP, BUY, 10)
    [position] = trader.positions()
    first, second = trader.close(position, 10, 105), trader.close(position, 10, 106)
    trader.close(position, "9.999")
    trader.move(PERP, 110)
    assert [trader.outcome(each)[:2] for each in (first, second)] == [
        (OrderStatus.CANCELLED, D("0.001")),
        (OrderStatus.CANCELLED, 0),
    ]
    trader.order(PERP, SELL, 1)
    with pytest.raises(Rejected, match="no long"):
        trader.close(position, 1)


def test_market_that_only_closes_lets_a_position_shrink(trader):
    trader.order(PERP, BUY, 10)
    trader.markets[PERP] = replace(trader.markets[PERP], lending=replace(LENDING, exit_only=True))
    with pytest.raises(Rejected, match="closed, but not opened"):
        trader.order(PERP, SELL, 11)
    assert trader.order(PERP, SELL, 10).state is OrderStatus.FILLED


def test_order_against_a_position_needs_no_funds_until_the_position_is_gone(trader):
    trader.order(PERP, BUY, 10)
    trader.transfer("9899.25", SPOT)
    order = trader.order(PERP, SELL, 10, 120)
    with pytest.raises(Rejected, match="lacks the funds"):
        trader.order(PERP, SELL, 1, 120)
    trader.close(*trader.positions(), 10)
    trader.move(PERP, 125)
    assert (trader.outcome(order)[0], trader.positions()) == (OrderStatus.REJECTED, ())


@pytest.mark.parametrize(
    ("side", "trigger", "short_of_it", "past_it", "price"),
    [(BUY, 110, 109, 112, 112), (BUY, 90, 91, 90, 90), (SELL, 90, 92, 89, 88), (SELL, 110, 110, 111, 110)],
)
def test_stop_entry_waits_for_its_price_from_either_side(trader, side, trigger, short_of_it, past_it, price):
    order = trader.order(PERP, side, 1, trigger=D(trigger))
    with pytest.raises(Rejected, match="no limit price"):
        trader.amend(order, 100, 1)
    trader.move(PERP, short_of_it)
    assert (trader.outcome(order)[0], trader.usdt(PERPETUAL)[1]) == (OrderStatus.OPEN, trigger * D("0.10075"))
    trader.move(PERP, past_it)
    assert trader.outcome(order)[:3] == (OrderStatus.FILLED, 1, price)


def test_stop_limit_rests_once_the_price_has_jumped_it(trader):
    order = trader.order(PERP, BUY, 1, 111, trigger=D(110))
    for ask in (105, 115):
        trader.move(PERP, ask)
        assert trader.outcome(order)[0] is OrderStatus.OPEN
    trader.move(PERP, 105)
    assert trader.outcome(order)[:3] == (OrderStatus.FILLED, 1, 111)


def test_leverage_changes_an_open_position_unless_that_would_lose_it(trader):
    trader.order(PERP, BUY, 10)
    trader.prepare(5)
    trader.order(PERP, BUY, 10, leverage=None)
    assert [(each.terms.leverage, each.margin) for each in trader.positions()] == [(5, 400)]
    trader.move(PERP, 95)
    with pytest.raises(Rejected, match="would liquidate"):
        trader.prepare(20)
    with pytest.raises(Rejected, match="margin mode"):
        trader.prepare(5, CROSS)
    trader.transfer(9000, SPOT)
    with pytest.raises(Rejected, match="lacks the funds"):
        trader.prepare(1)


def test_margin_moves_the_liquidation_price_within_what_is_free_and_spare(trader):
    trader.order(PERP, BUY, 10)
    [position] = trader.positions()
    trader.change_margin(position, 104)
    assert trader.positions()[0].liquidation_price == 80  # 796 / 9.95
    trader.move(PERP, 95)
    for amount, cause in ((-55, r"at most 54\.00"), (10_000, "lacks the funds"), (0, "above zero")):
        with pytest.raises(Rejected, match=cause):
            trader.change_margin(position, amount)
    trader.change_margin(position, -54)
    assert trader.positions()[0].margin == 150
    trader.order(PERP, SELL, 20)
    with pytest.raises(Rejected, match="no longer open"):
        trader.change_margin(position, 1)


def test_isolated_liquidation_takes_its_margin_and_its_markets_orders_and_no_more(trader):
    trader.order(PERP, BUY, 10)
    adding, elsewhere = trader.order(PERP, BUY, 10, 80), trader.order(OTHER, BUY, 1, 50)
    trader.move(PERP, 10)
    assert (trader.outcome(adding)[0], trader.outcome(elsewhere)[0]) == (OrderStatus.CANCELLED, OrderStatus.OPEN)
    assert (trader.account.futures, trader.positions()) == (D("9899.25"), ())


def test_cross_loss_eats_what_is_free_and_then_the_wallet_but_no_isolated_margin(trader):
    trader.order(OTHER, BUY, 10)
    trader.order(PERP, BUY, 500, mode=CROSS)
    with pytest.raises(Rejected, match="no margin of its own"):
        trader.change_margin(trader.positions()[1], 1)
    trader.move(PERP, 96)
    assert trader.usdt(PERPETUAL) == (10_000 - D("38.25") - 5100 - 2000, 7100)
    trader.move(PERP, 70)
    assert (trader.usdt(PERPETUAL), [each.ref.pair for each in trader.positions()]) == ((0, 100), [OTHER])


def test_nothing_is_drawn_from_a_cross_pool_whose_loss_is_not_known(trader):
    trader.order(PERP, BUY, 10, mode=CROSS)
    del trader.asks[PERP]
    with pytest.raises(NotSent, match=r"no price for SOLUSDT\.P"):
        trader.transfer(1, SPOT)
    trader.transfer(1, PERPETUAL)
    assert trader.usdt(SPOT) == (9999, 0)


def test_transfer_moves_only_free_usdt(trader):
    trader.order(COIN, BUY, 100, 90)
    for amount, to, asset, cause in (
        (992, PERPETUAL, "USDT", "lacks the funds"),
        (10_001, SPOT, "USDT", "lacks the funds"),
        (-1, SPOT, "USDT", "above zero"),
        ("1e-9", SPOT, "USDT", "eight decimals"),
        (1, PERPETUAL, "INR", "not in INR"),
    ):
        with pytest.raises(Rejected, match=cause):
            trader.transfer(amount, to, asset)
    trader.transfer(991, PERPETUAL)
    assert (trader.usdt(SPOT), trader.usdt(PERPETUAL)) == ((0, 9009), (10_991, 0))


def act_at_random(trader, rng):
    pair, side = rng.choice(list(trader.asks)), rng.choice(list(Side))
    quantity = D(rng.randint(1, 300_000)) / rng.choice([1000, 1000, 100])
    price = max(D(2), round(trader.asks[pair] * rng.randint(85, 116) / 100, 2))
    resting, positions = trader.account.open_orders(pair.kind), trader.positions()
    match rng.choice(["move", "move", "order", "order", "order", "amend", "cancel", "close", "margin", "transfer"]):
        case "move":
            trader.move(pair, price)
        case "order":
            limit, trigger = rng.choice([(None, None), (price, None), (None, price), (price, price)])
            leverage, mode = rng.choice([1, 3, 7, 20]), rng.choice(list(MarginMode))
            trader.order(pair, side, round(quantity / 3, 3), limit, leverage, mode, trigger=trigger)
        case "amend" if resting:
            trader.amend(rng.choice(resting), price, quantity)
        case "cancel" if resting:
            trader.cancel(rng.choice(resting))
        case "close" if positions:
            trader.close(rng.choice(positions), quantity, rng.choice([None, price]))
        case "margin" if positions:
            trader.change_margin(rng.choice(positions), side.sign * quantity)
        case "transfer":
            trader.transfer(quantity, pair.kind)


def test_money_is_conserved_to_the_last_digit():
    """The wallets and positions are always what the opening balances and the reported fills add up to."""
    roles = Counter()
    for seed in range(60):
        trader, rng = Trader(), Random(seed)
        for _ in range(120):
            with suppress(Rejected):
                act_at_random(trader, rng)
            account = trader.account
            fills = [order.report() for order in account.orders.values() if order.filled]
            paid = sum(each.side.sign * each.filled * each.average_price + each.fee for each in fills)
            in_positions = sum(held.side.sign * held.cost for held in account.holdings.values())
            assert account.spot.get("USDT", 0) + account.futures - in_positions == 20_000 - paid, seed
            sizes = {each.ref.pair: each.ref.side.sign * each.quantity for each in trader.positions()}
            for pair, size in (dict.fromkeys(trader.asks, 0) | sizes | {COIN: account.spot.get("SOL", 0)}).items():
                assert size == sum(each.side.sign * each.filled for each in fills if each.pair == pair), seed
            assert all(each.free >= 0 and each.held >= 0 for each in trader.balances(SPOT)), seed
            assert all(each.fee >= 0 and each.average_price > 0 for each in fills), seed
        assert decode(encode(account)) == account
        roles.update(each.role for each in fills)
    assert min(roles[role] for role in (OrderPurpose.TRADE, OrderPurpose.CLOSE, OrderPurpose.LIQUIDATION)) > 10
