"""The arithmetic of paper positions, with figures that can be checked by hand."""

from dataclasses import replace
from decimal import Decimal as D

import pytest

from botsvc.domain.intents import MarginMode
from botsvc.domain.markets import MarketKind, Pair, Side
from botsvc.domain.positions import CrossPool
from botsvc.exchanges.paper.fees import fee_on
from botsvc.exchanges.paper.liquidation import cross_pool, liquidations
from botsvc.exchanges.paper.positions import MarketSettings, net, opened

BTC, ETH, SOL = (Pair(coin, "USDT", MarketKind.PERPETUAL) for coin in ("BTC", "ETH", "SOL"))
BUY, SELL = Side.BUY, Side.SELL
CROSS = MarginMode.CROSS


def fill(side, quantity, price, leverage=10, mode=MarginMode.ISOLATED, pair=BTC, name="first"):
    return opened(name, pair, side, MarketSettings(D(leverage), mode, D("0.5")), D(quantity), D(price))


def figures(position):
    return position.side, position.quantity, position.entry, position.margin


def outcome(wallet, positions, marks):
    return [(each.holding.pair, each.price, each.fee) for each in liquidations(D(wallet), positions, marks)]


def test_fee_is_a_percentage_rounded_down_to_eight_decimals():
    assert fee_on(D(6000), D("0.075")) == D("4.5")
    assert fee_on(D("0.123456789"), D("0.1")) == D("0.00012345")


def test_adding_averages_the_entry_and_sums_the_margin():
    position, profit = net(fill(BUY, "0.1", 60000), fill(BUY, "0.3", 56000, name="second"))
    assert (position.id, *figures(position), profit) == ("first", BUY, D("0.4"), 57000, 600 + 1680, 0)


@pytest.mark.parametrize(("side", "profit"), [(BUY, 80), (SELL, -80)])
def test_closing_a_part_realises_its_share_and_moves_neither_entry_nor_liquidation(side, profit):
    before = fill(side, "0.1", 60000)
    position, realised = net(before, fill(side.opposite, "0.04", 62000))
    assert (*figures(position), realised) == (side, D("0.06"), 60000, 360, profit)
    assert position.liquidation_price == before.liquidation_price


def test_reversal_closes_all_and_opens_a_new_position_with_the_rest():
    position, profit = net(fill(BUY, "0.1", 60000), fill(SELL, "0.25", 58000, name="second"))
    assert (position.id, *figures(position), profit) == ("second", SELL, D("0.15"), 58000, 870, -200)


def test_entry_that_does_not_divide_leaks_nothing():
    position, _ = net(fill(BUY, 1, 100), fill(BUY, 2, 101))
    profits = []
    while position:
        position, profit = net(position, fill(SELL, 1, 110))
        profits.append(profit)
    assert (len(profits), sum(profits)) == (3, 330 - 302)


@pytest.mark.parametrize(
    ("held", "price"),
    [
        (fill(BUY, "0.1", 60000), D("54271.357")),  # 5400 / 0.0995
        (fill(SELL, "0.1", 60000), D("65671.642")),  # 6600 / 0.1005
        (replace(fill(BUY, "0.1", 60000), margin=D(1025)), 50000),  # 4975 / 0.0995
        (fill(SELL, "0.1", 60300, leverage=1), 120000),  # 12060 / 0.1005
        (fill(BUY, "0.1", 60000, leverage=1), None),
        (fill(BUY, "0.1", 60000, mode=CROSS), None),
    ],
)
def test_liquidation_price_leaves_the_maintenance_margin(held, price):
    assert held.liquidation_price == price


@pytest.mark.parametrize(("mark", "spare"), [(70000, 100), (59700, 70), (58000, 0)])
def test_spare_margin_counts_a_loss_and_no_profit(mark, spare):
    assert replace(fill(BUY, "0.1", 60000), margin=D(700)).spare_margin(D(mark)) == spare


def test_new_leverage_keeps_the_margin_that_was_added():
    position = replace(fill(BUY, "0.1", 60000), margin=D(650))
    assert position.with_setup(replace(position.setup, leverage=D(5))).margin == 1250


@pytest.mark.parametrize("mark", [50000, 100])
def test_isolated_liquidation_costs_the_margin_however_far_the_mark_has_gone(mark):
    positions = [replace(fill(BUY, "0.1", 60000), margin=D(1025))]
    assert outcome(5000, positions, {BTC: D("50000.1")}) == outcome(5000, positions, {}) == []
    assert outcome(5000, positions, {BTC: D(mark)}) == [(BTC, 50000, 25)]


def test_cross_pool_leaves_out_isolated_margin():
    isolated, crossed = fill(BUY, 1, 2500, pair=ETH), fill(BUY, "0.1", 60000, mode=CROSS)
    assert cross_pool(D(1275), [isolated, crossed], {BTC: D(50000)}) == CrossPool(1025, 25)
    assert cross_pool(D(1275), [isolated], {}) is None
    assert outcome(1275, [isolated, crossed], {BTC: D("50000.1")}) == []
    assert outcome(1275, [isolated, crossed], {BTC: D(50000)}) == [(BTC, 50000, 25)]


def test_cross_profit_holds_up_a_loss_and_then_all_go_together():
    positions = [fill(BUY, "0.1", 60000, mode=CROSS), fill(SELL, 1, 2000, mode=CROSS, pair=ETH)]
    # 1000 - 1200 + 400 is above the 24 + 8 that is needed.
    assert outcome(1000, positions, {BTC: D(48000), ETH: D(1600)}) == []
    assert outcome(1000, positions, {BTC: D(40000)}) == []
    # 1000 - 2000 + 400 is 628 short of 20 + 8, so the long loses 1372. The 28 is shared 6000 to 2000.
    assert outcome(1000, positions, {BTC: D(40000), ETH: D(1600)}) == [(BTC, 46280, 21), (ETH, 1600, 7)]


def test_cross_losses_are_reduced_in_proportion():
    positions = [fill(BUY, 1, 2000, mode=CROSS, pair=ETH), fill(SELL, 10, 200, mode=CROSS, pair=SOL)]
    # Losses of 400 and 1200, with 8 + 16 needed: 824 pays for half of each.
    assert outcome(824, positions, {ETH: D(1600), SOL: D(320)}) == [(ETH, 1800, 12), (SOL, 260, 12)]
