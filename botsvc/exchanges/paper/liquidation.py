"""Which positions are lost, at what price, and for what fee. A liquidation takes all that stood behind them."""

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
    holding: PaperPosition
    price: Decimal
    fee: Decimal


def liquidations(
    wallet: Decimal, holdings: Collection[PaperPosition], marks: Mapping[Pair, Decimal]
) -> list[Liquidation]:
    """Nothing is judged without its mark, and no cross position without the marks of all."""
    lost = [
        Liquidation(each, price, max(ZERO, each.margin + each.profit(price)))
        for each in holdings
        if (price := each.liquidation_price) and each.pair in marks and each.is_liquidated_at(marks[each.pair])
    ]
    crossed = [each for each in holdings if each.is_cross]
    if (pool := cross_pool(wallet, holdings, marks)) and all(each.pair in marks for each in crossed):
        lost += _of_pool(pool, crossed, marks)
    return lost


def cross_pool(wallet: Decimal, holdings: Collection[PaperPosition], marks: Mapping[Pair, Decimal]) -> CrossPool | None:
    """The wallet, less the isolated margins in it. None with no cross position."""
    needs = [each.maintenance(marks.get(each.pair, each.entry)) for each in holdings if each.is_cross]
    isolated = sum((each.margin for each in holdings if not each.is_cross), ZERO)
    return CrossPool(wallet - isolated, sum(needs, ZERO)) if needs else None


def _of_pool(pool: CrossPool, crossed: list[PaperPosition], marks: Mapping[Pair, Decimal]) -> list[Liquidation]:
    profits = [each.profit(marks[each.pair]) for each in crossed]
    shortfall = pool.maintenance - pool.funds - sum(profits)
    if shortfall < 0:
        return []
    # Marks are seen only now and then, so losses are wound back to where the pool ran out.
    losses = -sum(profit for profit in profits if profit < 0)
    back = min(ONE, shortfall / losses) if losses else ZERO
    prices = [
        PRICE_DIGITS.plus(marks[each.pair] + back * (each.entry - marks[each.pair])) if profit < 0 else marks[each.pair]
        for each, profit in zip(crossed, profits, strict=True)
    ]
    left = max(ZERO, pool.funds + sum(map(PaperPosition.profit, crossed, prices)))
    cost = sum(each.cost for each in crossed)
    fees = [round_down(left * each.cost / cost, MONEY_STEP) for each in crossed[:-1]]
    return list(map(Liquidation, crossed, prices, [*fees, left - sum(fees)]))
