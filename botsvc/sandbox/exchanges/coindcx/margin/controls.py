"""Controls over margin orders for tests and the demo, exposed as `sim.margin`."""

from decimal import Decimal

from botsvc.sandbox.exchanges.coindcx.margin.engine import MarginEngine
from botsvc.sandbox.exchanges.coindcx.margin.orders import MarginOrder
from botsvc.sandbox.exchanges.coindcx.markets import LISTINGS
from botsvc.sandbox.exchanges.model import Amount, Side, SimAccount


class MarginControls:
    """Enables margin on markets, and reads and opens margin orders without going through the API."""

    def __init__(self, engine: MarginEngine) -> None:
        self._engine = engine

    def offer(self, symbol: str, long: Amount = 5, short: Amount = 3) -> None:
        """Set a market's maximum long and short leverage. Zero disables that side."""
        symbol = LISTINGS[symbol].symbol
        self._engine.offers[symbol, "buy"] = Decimal(long)
        self._engine.offers[symbol, "sell"] = Decimal(short)

    def orders(self, account: SimAccount) -> list[MarginOrder]:
        """Return all of the account's margin orders, oldest first."""
        return list(self._engine.orders[account].values())

    def open_elsewhere(
        self, account: SimAccount, symbol: str, side: Side, quantity: Amount, leverage: Amount
    ) -> MarginOrder:
        """Open a margin position at once, whether or not the market offers margin."""
        order = MarginOrder(
            account=account, market=LISTINGS[symbol], side=side, quantity=Decimal(quantity), leverage=Decimal(leverage)
        )
        self._engine.accept(order)
        self._engine.advance(order)
        return order
