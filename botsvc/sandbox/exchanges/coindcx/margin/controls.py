"""What tests and the demo can do to margin orders, as `sim.margin`."""

from decimal import Decimal

from botsvc.sandbox.exchanges.coindcx.margin.engine import MarginEngine
from botsvc.sandbox.exchanges.coindcx.margin.orders import MarginOrder
from botsvc.sandbox.exchanges.coindcx.markets import LISTINGS
from botsvc.sandbox.exchanges.model import Amount, Side, SimAccount


class MarginControls:
    def __init__(self, engine: MarginEngine) -> None:
        self._engine = engine

    def offer(self, symbol: str, long: Amount = 5, short: Amount = 3) -> None:
        """Sets a market's highest leverage each way. Zero withdraws that side."""
        symbol = LISTINGS[symbol].symbol
        self._engine.offers[symbol, "buy"] = Decimal(long)
        self._engine.offers[symbol, "sell"] = Decimal(short)

    def orders(self, account: SimAccount) -> list[MarginOrder]:
        """All of them, oldest first."""
        return list(self._engine.orders[account].values())

    def open_elsewhere(
        self, account: SimAccount, symbol: str, side: Side, quantity: Amount, leverage: Amount
    ) -> MarginOrder:
        """Enters at once, whether or not the market offers margin."""
        order = MarginOrder(
            account=account, market=LISTINGS[symbol], side=side, quantity=Decimal(quantity), leverage=Decimal(leverage)
        )
        self._engine.accept(order)
        self._engine.advance(order)
        return order
