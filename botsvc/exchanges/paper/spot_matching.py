"""The paper matching engine for spot markets."""

from collections import defaultdict
from decimal import Decimal

from botsvc.domain.amounts import ZERO
from botsvc.domain.markets import Balance, Market, MarketKind, Side
from botsvc.domain.plans import spent_asset
from botsvc.exchanges.paper.account import PaperOrder
from botsvc.exchanges.paper.fees import SPOT_PERCENT, fee_on
from botsvc.exchanges.paper.matching import MatchingEngine, filled, insufficient_funds


class SpotMatchingEngine(MatchingEngine):
    """Matches spot orders, holding funds for the open ones and moving funds when they fill."""

    kind = MarketKind.SPOT
    maker_percent = taker_percent = SPOT_PERCENT

    def balances(self) -> list[Balance]:
        held = self._held_by_orders()
        return [Balance(asset, total - held[asset], held[asset]) for asset, total in self.account.spot.items()]

    def require_free(self, asset: str, amount: Decimal, excluding: str | None = None) -> None:
        """Raise unless this amount of the asset is free. Funds held by the order with id `excluding` count as free."""
        free = self.account.spot.get(asset, ZERO) - self._held_by_orders(excluding)[asset]
        if amount > free:
            raise insufficient_funds(asset, amount, free)

    def _check_account(self, order: PaperOrder, market: Market, price: Decimal, rests: bool) -> None:
        self.require_free(spent_asset(order.pair, order.side), _amount_spent(order, price), excluding=order.id)

    def _fill(self, order: PaperOrder, price: Decimal, fee_percent: Decimal) -> None:
        order, coins = filled(order, order.quantity, price, fee_percent), order.side.sign * order.quantity
        self.account.credit(order.pair.base, coins)
        self.account.credit(order.pair.quote, -coins * price - (order.fee or ZERO))
        self._record(order)

    def _held_by_orders(self, excluding: str | None = None) -> defaultdict[str, Decimal]:
        """Return how much of each asset the open orders hold."""
        held: defaultdict[str, Decimal] = defaultdict(Decimal)
        for order in self.account.open_orders(self.kind):
            if order.id != excluding:
                held[spent_asset(order.pair, order.side)] += _amount_spent(order, order.price or ZERO)
        return held


def _amount_spent(order: PaperOrder, price: Decimal) -> Decimal:
    """Return what the order spends at this price: its value plus the fee for a buy, or its coins for a sell."""
    value = order.quantity * price
    return value + fee_on(value, SPOT_PERCENT) if order.side is Side.BUY else order.quantity
