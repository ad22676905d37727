"""The quoted prices that simulated orders trade against."""

import random
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import TypeVar

from botsvc.sandbox.exchanges.conditions import BookSide, Conditions
from botsvc.sandbox.exchanges.model import ZERO, Side, SimMarket

HALF_SPREAD = Decimal("0.0001")
BOOK_LEVELS = 5
THIN_BOOK_LEVELS = 20
DRIFT_BASIS_POINTS = 8
FIVE_DIGITS = Context(prec=5)

# A price, and a quantity at that price.
Level = tuple[Decimal, Decimal]
MarketT = TypeVar("MarketT", bound=SimMarket)


def to_step(value: Decimal, step: Decimal, rounding: str) -> Decimal:
    return (value / step).to_integral_value(rounding) * step


class Prices:
    """Each market's mid price and conditions, and the bid, ask and order book derived from them.

    An order does not use up the book: the next one finds the same levels.
    """

    def __init__(self, markets: Iterable[SimMarket]) -> None:
        self._markets = {market.symbol: market for market in markets}
        self.mids = {symbol: market.opening_price for symbol, market in self._markets.items()}
        self.conditions: defaultdict[str, Conditions] = defaultdict(Conditions)

    def current_rules(self, market: MarketT) -> MarketT:
        """Return the market as it is listed now, with any halt or changed minimum applied."""
        conditions = self.conditions[market.symbol]
        minimum = market.min_notional if conditions.minimum is None else conditions.minimum
        return replace(market, active=market.active and not conditions.halted, min_notional=minimum)

    def bid(self, symbol: str) -> Decimal:
        """Return the best bid, or zero if there are no bids."""
        return self._best(symbol, "bid")

    def ask(self, symbol: str) -> Decimal:
        """Return the best ask, or zero if there are no asks."""
        return self._best(symbol, "ask")

    def last(self, symbol: str) -> Decimal:
        price = self.conditions[symbol].stray_price or self.mids[symbol]
        return to_step(price, self._markets[symbol].price_step, ROUND_FLOOR)

    def touch(self, symbol: str, side: Side) -> Decimal:
        """Return the price at which a taker's order is valued: the ask for a buy, and the bid for a sell.

        If that side of the book is empty, return the price that it would otherwise have.
        """
        return (self.ask(symbol) if side == "buy" else self.bid(symbol)) or self.usual_touch(symbol, side)

    def usual_touch(self, symbol: str, side: Side) -> Decimal:
        """Return the price that a taker gets when no side of the book is pulled."""
        return self._quote(symbol, "ask" if side == "buy" else "bid")

    def levels(self, symbol: str, side: Side) -> list[Level]:
        """Return the price and size of each bid ("buy") or ask ("sell"), best first."""
        conditions, market = self.conditions[symbol], self._markets[symbol]
        best, direction = (self.bid(symbol), -1) if side == "buy" else (self.ask(symbol), 1)
        if not best:
            return []
        if depth := conditions.depth:
            gap = to_step(best * depth.step, market.price_step, ROUND_CEILING)
            sizes = [depth.quantity] * THIN_BOOK_LEVELS
        else:
            tight_ask = self._around_mid(symbol, "ask", HALF_SPREAD)
            gap = tight_ask - self._around_mid(symbol, "bid", HALF_SPREAD)
            size = (market.min_notional * 10_000 / tight_ask).to_integral_value(ROUND_CEILING)
            sizes = [size * (number + 1) for number in range(BOOK_LEVELS)]
        if ("bid" if side == "buy" else "ask") in conditions.pulled:
            sizes = sizes[:1]
        levels = [(best + direction * gap * number, size) for number, size in enumerate(sizes)]
        return [(price, size) for price, size in levels if price > 0]

    def sweep(self, symbol: str, side: Side, quantity: Decimal, limit: Decimal | None = None) -> list[Level]:
        """Return the fills that a taker would get now, best first. They may add up to less than `quantity`.

        Unless the book is thin, any quantity trades at the best price. Nothing trades in a halted market.
        """
        conditions = self.conditions[symbol]
        fills: list[Level] = []
        for price, size in [] if conditions.halted else self.levels(symbol, "sell" if side == "buy" else "buy"):
            if not quantity or (limit is not None and (price > limit if side == "buy" else price < limit)):
                break
            taken = min(quantity, size) if conditions.depth else quantity
            fills.append((price, taken))
            quantity -= taken
        return fills

    def crosses(self, symbol: str, side: Side, limit: Decimal | None) -> bool:
        """Return whether an order with this limit price, or a market order, could trade now."""
        return bool(self.sweep(symbol, side, Decimal(1), limit))

    def affordable(self, symbol: str, budget: Decimal) -> Decimal:
        """Return the quantity, unrounded, that a market buy gets for `budget`."""
        at_best = budget / self.touch(symbol, "buy")
        quantity = ZERO
        for price, size in self.sweep(symbol, "buy", at_best):
            taken = min(size, budget / price)
            quantity, budget = quantity + taken, max(ZERO, budget - taken * price)
        return quantity or at_best

    def random_step(self, symbol: str, chance: random.Random) -> Decimal:
        """Return the next mid price of a random walk, without setting it."""
        move = Decimal(chance.randint(-DRIFT_BASIS_POINTS, DRIFT_BASIS_POINTS)) / 10_000
        return FIVE_DIGITS.multiply(self.mids[symbol], 1 + move)

    def _best(self, symbol: str, side: BookSide) -> Decimal:
        pulled = self.conditions[symbol].pulled
        if side not in pulled:
            return self._quote(symbol, side)
        return to_step(pulled[side] or ZERO, self._markets[symbol].price_step, ROUND_FLOOR)

    def _quote(self, symbol: str, side: BookSide) -> Decimal:
        spread = self.conditions[symbol].spread
        return self._around_mid(symbol, side, HALF_SPREAD if spread is None else spread / 2)

    def _around_mid(self, symbol: str, side: BookSide, distance: Decimal) -> Decimal:
        factor, rounding = (1 - distance, ROUND_FLOOR) if side == "bid" else (1 + distance, ROUND_CEILING)
        return to_step(self.mids[symbol] * factor, self._markets[symbol].price_step, rounding)


def total_quantity(fills: Iterable[Level]) -> Decimal:
    return sum((quantity for _, quantity in fills), ZERO)
