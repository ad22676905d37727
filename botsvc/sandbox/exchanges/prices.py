"""The quoted prices that simulated orders trade against."""

import random
from collections.abc import Iterable
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

from botsvc.sandbox.exchanges.model import Side, SimMarket

HALF_SPREAD = Decimal("0.0001")
BOOK_LEVELS = 5
DRIFT_BASIS_POINTS = 8
FIVE_DIGITS = Context(prec=5)


def to_step(value: Decimal, step: Decimal, rounding: str) -> Decimal:
    return (value / step).to_integral_value(rounding) * step


class Prices:
    """Each market's mid price, and the bid, ask and order book derived from it."""

    def __init__(self, markets: Iterable[SimMarket]) -> None:
        self._markets = {market.symbol: market for market in markets}
        self.mids = {symbol: market.opening_price for symbol, market in self._markets.items()}

    def bid(self, symbol: str) -> Decimal:
        return to_step(self.mids[symbol] * (1 - HALF_SPREAD), self._markets[symbol].price_step, ROUND_FLOOR)

    def ask(self, symbol: str) -> Decimal:
        return to_step(self.mids[symbol] * (1 + HALF_SPREAD), self._markets[symbol].price_step, ROUND_CEILING)

    def last(self, symbol: str) -> Decimal:
        return to_step(self.mids[symbol], self._markets[symbol].price_step, ROUND_FLOOR)

    def touch(self, symbol: str, side: Side) -> Decimal:
        """Return the price that a taker on this side gets: the ask for a buy, and the bid for a sell."""
        return self.ask(symbol) if side == "buy" else self.bid(symbol)

    def levels(self, symbol: str, side: Side) -> list[tuple[Decimal, Decimal]]:
        """Return the price and size of each bid ("buy") or ask ("sell"), best first.

        Only the best price ever trades.
        """
        bid, ask = self.bid(symbol), self.ask(symbol)
        best, gap = (bid, bid - ask) if side == "buy" else (ask, ask - bid)
        size = (self._markets[symbol].min_notional * 10_000 / ask).to_integral_value(ROUND_CEILING)
        return [(best + gap * depth, size * (depth + 1)) for depth in range(BOOK_LEVELS)]

    def random_step(self, symbol: str, chance: random.Random) -> Decimal:
        """Return the next mid price of a random walk, without setting it."""
        move = Decimal(chance.randint(-DRIFT_BASIS_POINTS, DRIFT_BASIS_POINTS)) / 10_000
        return FIVE_DIGITS.multiply(self.mids[symbol], 1 + move)
