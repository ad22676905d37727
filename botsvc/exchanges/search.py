"""A search for open orders, for exchanges that list them only one market at a time."""

from collections.abc import Awaitable, Callable, Collection, Sequence
from decimal import Decimal

from botsvc.domain.amounts import HUNDRED, ONE, ZERO
from botsvc.domain.markets import Balance, Pair, Side
from botsvc.domain.orders import OrderReport
from botsvc.domain.plans import spent_asset
from botsvc.exchanges.ports import OpenOrders

# Orders in hundreds of markets can hold INR or USDT, so each search covers a few and the next one continues.
MARKETS_PER_SEARCH = 12
_FEE_TOLERANCE = Decimal("1.01")
_TAX_ON_FEES = Decimal("1.2")


class OpenOrderSearch:
    """Searches markets until the open orders found account for all the funds that the balances show as held."""

    def __init__(self, list_market: Callable[[Pair], Awaitable[list[OrderReport]]]) -> None:
        self._list_market = list_market
        # For each asset: the held amount that is still unexplained, and the markets searched since it last grew.
        self._progress: dict[str, tuple[Decimal, set[Pair]]] = {}

    async def run(self, balances: Sequence[Balance], listed: Collection[Pair], certain: Collection[Pair]) -> OpenOrders:
        """Return the open orders in the `certain` markets, and in others that could explain held funds.

        `listed` is all of the exchange's markets. Besides `certain`, one call searches at most `MARKETS_PER_SEARCH` of
        them, and the next call continues from there.
        """
        reports = [report for pair in certain if pair in listed for report in await self._list_market(pair)]
        searched_now = set(certain)
        owned = {balance.asset for balance in balances if balance.free or balance.held}
        budget, complete = MARKETS_PER_SEARCH, True
        progress = {}
        for balance in balances:
            asset, unexplained = balance.asset, _unexplained(balance, reports)
            if not unexplained:
                continue
            unexplained_before, searched = self._progress.get(asset, (ZERO, set()))
            if unexplained > unexplained_before * _FEE_TOLERANCE:
                searched = set()
            candidates = [pair for pair in listed if asset in (pair.base, pair.quote)]
            candidates.sort(key=lambda pair: (pair.base != asset, pair.base not in owned))
            for pair in candidates:
                if pair in searched or pair in searched_now:
                    continue
                if not budget:
                    # An amount that fees could explain is still searched for, but does not make the result incomplete.
                    complete = complete and not _unexplained(balance, reports, with_fees=True)
                    break
                budget -= 1
                found = await self._list_market(pair)
                reports += found
                searched_now.add(pair)
                if found and not (unexplained := _unexplained(balance, reports)):
                    break
            progress[asset] = (unexplained, searched | searched_now)
        self._progress = progress
        return OpenOrders(reports, complete)


def _unexplained(balance: Balance, reports: Sequence[OrderReport], *, with_fees: bool = False) -> Decimal:
    """Return how much of the balance's held amount these open orders do not account for."""
    explained = ZERO
    for report in reports:
        if spent_asset(report.pair, report.side) == balance.asset:
            fee_percent = (report.fee_percent or ONE) * _TAX_ON_FEES if with_fees else ZERO
            held_per_coin = (report.price or ZERO) * (ONE + fee_percent / HUNDRED) if report.side is Side.BUY else ONE
            explained += (report.quantity - report.filled) * held_per_coin
    return max(ZERO, balance.held - explained)
