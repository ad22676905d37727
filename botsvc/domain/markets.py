"""Markets, their rules and their prices."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from difflib import get_close_matches
from enum import StrEnum

from botsvc.domain.amounts import ZERO
from botsvc.domain.errors import Refusal, Unclear, listed, quoted


class MarketKind(StrEnum):
    SPOT = "spot"
    PERPETUAL = "perpetual"


@dataclass(frozen=True)
class Pair:
    """What is traded: `base` is the coin, and `quote` the currency that it is priced in."""

    base: str
    quote: str
    kind: MarketKind = MarketKind.SPOT

    @property
    def symbol(self) -> str:
        return self.base + self.quote + (".P" if self.kind is MarketKind.PERPETUAL else "")


@dataclass(frozen=True)
class MarketName:
    """A market as a person named it. Only an exchange's list can tell where the coin ends."""

    typed: str
    letters: str
    base: str | None = None
    kind: MarketKind = MarketKind.SPOT

    def names(self, pair: Pair) -> bool:
        return pair.base + pair.quote == self.letters and self.base in (None, pair.base) and self.kind is pair.kind


@dataclass(frozen=True)
class Market:
    pair: Pair
    quantity_step: Decimal
    price_step: Decimal
    min_quantity: Decimal = ZERO
    max_quantity: Decimal | None = None
    min_value: Decimal = ZERO
    min_price: Decimal = ZERO
    max_price: Decimal | None = None
    # Zero where the market takes no market order; None where any size will do.
    max_market_quantity: Decimal | None = ZERO
    active: bool = True

    def takes_market_order(self, quantity: Decimal) -> bool:
        return self.max_market_quantity is None or ZERO < quantity <= self.max_market_quantity


@dataclass(frozen=True)
class Quote:
    """The best prices on the book. A side with no orders is None."""

    bid: Decimal | None
    ask: Decimal | None


@dataclass(frozen=True)
class DayStats:
    last: Decimal | None
    high: Decimal | None
    low: Decimal | None


@dataclass(frozen=True)
class Balance:
    asset: str
    free: Decimal
    held: Decimal


class NotListed(Unclear):
    """The exchange has no market of that name."""


class MarketList:
    """One exchange's markets."""

    def __init__(self, exchange_title: str, markets: Iterable[Market]) -> None:
        self._title = exchange_title
        self._by_letters: dict[str, list[Market]] = defaultdict(list)
        for market in markets:
            self._by_letters[market.pair.base + market.pair.quote].append(market)

    def __iter__(self) -> Iterator[Market]:
        return (market for markets in self._by_letters.values() for market in markets)

    def find(self, name: MarketName) -> Market:
        found = [market for market in self._by_letters.get(name.letters, ()) if name.names(market.pair)]
        if len(found) == 1:
            return found[0]
        if found:
            readings = [f"{market.pair.base}/{market.pair.quote}" for market in found]
            raise Unclear(f"{quoted(name.typed)} could be {listed(readings)}. Write which.", name.typed, readings)
        near = self._near(name.letters)
        advice = f"Did you mean {listed(near)}?" if near else "Name the coin and its currency, as in BTCUSDT."
        raise NotListed(f"{self._title} has no market {quoted(name.typed)}. {advice}", name.typed, near)

    def of(self, pair: Pair) -> Market:
        return self.find(MarketName(pair.symbol, pair.base + pair.quote, pair.base, pair.kind))

    def _near(self, letters: str) -> list[str]:
        pairs = [market.pair for market in self if market.active]
        of_that_coin = [pair.symbol for pair in pairs if pair.base == letters]
        return of_that_coin[:4] or get_close_matches(letters, [pair.symbol for pair in pairs], n=3, cutoff=0.75)


def require_spot(name: MarketName) -> None:
    if name.kind is not MarketKind.SPOT:
        raise Refusal(
            f"{quoted(name.typed)} is a perpetual, and this version trades spot only. "
            f"For the spot market, write {name.letters}."
        )
