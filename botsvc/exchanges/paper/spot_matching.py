"""The spot wallet: what orders hold of it, and what a fill moves."""

from collections import defaultdict
from decimal import Decimal

from botsvc.domain.amounts import ZERO
from botsvc.domain.markets import Balance, Market, MarketKind, Side
from botsvc.domain.plans import spent_asset
from botsvc.exchanges.paper.account import PaperOrder
from botsvc.exchanges.paper.fees import SPOT_PERCENT, fee_on
from botsvc.exchanges.paper.matching import MatchingEngine, filled, insufficient_funds


class SpotMatchingEngine(MatchingEngine):
    kind = MarketKind.SPOT
    maker_percent = taker_percent = SPOT_PERCENT

    def balances(self) -> list[Balance]:
        held = self._held()
        return [Balance(asset, total - held[asset], held[asset]) for asset, total in self.account.spot.items()]

    def require_free(self, asset: str, amount: Decimal, but_for: str | None = None) -> None:
        """`but_for` is an order whose own funds count as free."""
        free = self.account.spot.get(asset, ZERO) - self._held(but_for)[asset]
        if amount > free:
            raise insufficient_funds(asset, amount, free)

    def _admit(self, order: PaperOrder, market: Market, price: Decimal, rests: bool) -> None:
        self.require_free(spent_asset(order.pair, order.side), _spends(order, price), but_for=order.id)

    def _settle(self, order: PaperOrder, price: Decimal, fee_percent: Decimal) -> None:
        order, coins = filled(order, order.quantity, price, fee_percent), order.side.sign * order.quantity
        self.account.credit(order.pair.base, coins)
        self.account.credit(order.pair.quote, -coins * price - (order.fee or ZERO))
        self._record(order)

    def _held(self, but_for: str | None = None) -> defaultdict[str, Decimal]:
        held: defaultdict[str, Decimal] = defaultdict(Decimal)
        for order in self.account.open_orders(self.kind):
            if order.id != but_for:
                held[spent_asset(order.pair, order.side)] += _spends(order, order.price or ZERO)
        return held


def _spends(order: PaperOrder, price: Decimal) -> Decimal:
    value = order.quantity * price
    return value + fee_on(value, SPOT_PERCENT) if order.side is Side.BUY else order.quantity
