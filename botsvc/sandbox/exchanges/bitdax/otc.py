"""BitDAX's OTC orders: limit orders pegged to an external price, with an offset and a price limit."""

from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

from botsvc.sandbox.exchanges.bitdax.markets import DECIMALS
from botsvc.sandbox.exchanges.matching import InsufficientFunds, MatchingEngine
from botsvc.sandbox.exchanges.model import Side, SimAccount, SimOrder


class OtcTerms(NamedTuple):
    """The offset and the price limit of an OTC order."""

    # A positive offset is above the external price, for both buys and sells.
    percent: Decimal
    # The most that a buy pays, or the least that a sell takes.
    limit: Decimal

    def price(self, side: Side, outside: Decimal) -> Decimal:
        pegged = round(outside * (1 + self.percent / 100), DECIMALS)
        return min(pegged, self.limit) if side == "buy" else max(pegged, self.limit)


class OtcOrders:
    """Tracks OTC orders and the accounts that may place them."""

    def __init__(self, engine: MatchingEngine) -> None:
        self.allowed: set[SimAccount] = set()
        self.terms: dict[SimOrder, OtcTerms] = {}
        self._engine = engine

    def follow(self, symbol: str, outside: Decimal) -> None:
        """Reprice the market's open OTC orders for a new external price."""
        for order, terms in self.terms.items():
            if order.status != "open" or order.symbol != symbol:
                continue
            if (price := terms.price(order.side, outside)) != order.price:
                # A buy that cannot afford its new price keeps the old one.
                with suppress(InsufficientFunds):
                    self._engine.amend(order, order.quantity, price)
