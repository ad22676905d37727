"""Decides which paper positions are liquidated, at what price and for what fee.

A liquidation takes all the margin behind the position: whatever the loss leaves is charged as the fee.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from decimal import Decimal

from botsvc.domain.amounts import ONE, ZERO, round_down
from botsvc.domain.markets import Pair
from botsvc.domain.positions import CrossPool
from botsvc.exchanges.paper.fees import MONEY_STEP
from botsvc.exchanges.paper.positions import PRICE_DIGITS, PaperPosition


@dataclass(frozen=True)
class Liquidation:
    """A position to liquidate, with its closing price and fee."""

    holding: PaperPosition
    price: Decimal
    fee: Decimal


def liquidations(
    wallet: Decimal, positions: Collection[PaperPosition], marks: Mapping[Pair, Decimal]
) -> list[Liquidation]:
    """Return the liquidations that these marks cause.

    A position with no mark is skipped, and all cross positions are skipped unless every one of them has a mark.
    """
    due = [
        Liquidation(each, price, max(ZERO, each.margin + each.profit(price)))
        for each in positions
        if (price := each.liquidation_price) and each.pair in marks and each.is_liquidated_at(marks[each.pair])
    ]
    cross_positions = [each for each in positions if each.is_cross]
    if (pool := cross_pool(wallet, positions, marks)) and all(each.pair in marks for each in cross_positions):
        due += _cross_liquidations(pool, cross_positions, marks)
    return due


def cross_pool(
    wallet: Decimal, positions: Collection[PaperPosition], marks: Mapping[Pair, Decimal]
) -> CrossPool | None:
    """Return the funds behind the cross positions and their maintenance margin, or None if there are none.

    The funds are the wallet less the margins of isolated positions.
    """
    maintenance = [each.maintenance(marks.get(each.pair, each.entry)) for each in positions if each.is_cross]
    isolated = sum((each.margin for each in positions if not each.is_cross), ZERO)
    return CrossPool(wallet - isolated, sum(maintenance, ZERO)) if maintenance else None


def _cross_liquidations(
    pool: CrossPool, cross_positions: list[PaperPosition], marks: Mapping[Pair, Decimal]
) -> list[Liquidation]:
    """Liquidate every cross position if the pool has fallen to its maintenance margin, and otherwise none."""
    profits = [each.profit(marks[each.pair]) for each in cross_positions]
    shortfall = pool.maintenance - pool.funds - sum(profits)
    if shortfall < 0:
        return []
    # Marks are only sampled, so the losses are scaled back to the point at which the pool ran out.
    losses = -sum(profit for profit in profits if profit < 0)
    rollback = min(ONE, shortfall / losses) if losses else ZERO
    prices = [
        PRICE_DIGITS.plus(marks[each.pair] + rollback * (each.entry - marks[each.pair]))
        if profit < 0
        else marks[each.pair]
        for each, profit in zip(cross_positions, profits, strict=True)
    ]
    remaining = max(ZERO, pool.funds + sum(map(PaperPosition.profit, cross_positions, prices)))
    cost = sum(each.cost for each in cross_positions)
    fees = [round_down(remaining * each.cost / cost, MONEY_STEP) for each in cross_positions[:-1]]
    return list(map(Liquidation, cross_positions, prices, [*fees, remaining - sum(fees)]))
