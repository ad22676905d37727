"""Markets, their rules and their prices."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from difflib import get_close_matches
from enum import StrEnum

from botsvc.domain.amounts import ZERO
from botsvc.domain.errors import AmbiguousInput, Refusal, listed, quoted


class Side(StrEnum):
    BUY = "buy"
    SELL = "sell"

    @property
    def sign(self) -> int:
        return 1 if self is Side.BUY else -1

    @property
    def opposite(self) -> "Side":
        return Side.SELL if self is Side.BUY else Side.BUY

    @property
    def direction(self) -> str:
        return "long" if self is Side.BUY else "short"


class MarketKind(StrEnum):
    SPOT = "spot"
    PERPETUAL = "perpetual"
    # Spot with borrowed funds, where each order is a position of its own.
    MARGIN = "margin"

    @property
    def markets(self) -> str:
        return "perpetuals" if self is MarketKind.PERPETUAL else f"{self} markets"

    def verb(self, side: Side) -> str:
        return side.value if self is MarketKind.SPOT else side.direction


_ENDINGS = {MarketKind.SPOT: "", MarketKind.PERPETUAL: ".P", MarketKind.MARGIN: " margin"}


@dataclass(frozen=True)
class Pair:
    """What is traded: `base` is the coin, and `quote` the currency that it is priced in."""

    base: str
    quote: str
    kind: MarketKind = MarketKind.SPOT

    @property
    def symbol(self) -> str:
        return self.base + self.quote + _ENDINGS[self.kind]


@dataclass(frozen=True)
class MarketName:
    """A market as a person named it. Only an exchange's list can tell where the coin ends."""

    typed: str
    letters: str
    base: str | None = None
    kind: MarketKind = MarketKind.SPOT

    @classmethod
    def of(cls, pair: Pair) -> "MarketName":
        return cls(pair.symbol, pair.base + pair.quote, pair.base, pair.kind)

    @property
    def symbol(self) -> str:
        return self.letters + _ENDINGS[self.kind]

    def names(self, pair: Pair) -> bool:
        return pair.base + pair.quote == self.letters and self.base in (None, pair.base) and self.kind is pair.kind

    def covers(self, pair: Pair) -> bool:
        """For looking up what is open, where a name with no ending stands for every kind."""
        return (replace(self, kind=pair.kind) if self.kind is MarketKind.SPOT else self).names(pair)


@dataclass(frozen=True)
class LeverageRules:
    """A leveraged market's further rules."""

    # For each side, each leverage with the largest position value that it allows. None where they are not published.
    tiers: Mapping[Side, Mapping[Decimal, Decimal]] | None = None
    maintenance_percent: Decimal = Decimal("0.5")
    fee_percent: Decimal | None = None
    # How far through the market a limit may be priced.
    band_percent: Decimal | None = None
    exit_only: bool = False

    def most_leverage(self, side: Side, value: Decimal) -> Decimal | None:
        if self.tiers is None:
            return None
        return max((leverage for leverage, largest in self.tiers[side].items() if value <= largest), default=ZERO)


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
    lending: LeverageRules | None = None

    def takes_market_order(self, quantity: Decimal) -> bool:
        return self.max_market_quantity is None or ZERO < quantity <= self.max_market_quantity


@dataclass(frozen=True)
class Quote:
    """The best prices on the book. A side with no orders is None."""

    bid: Decimal | None
    ask: Decimal | None

    @property
    def middle(self) -> Decimal | None:
        return (self.bid + self.ask) / 2 if self.bid and self.ask else None

    def against(self, side: Side) -> Decimal | None:
        return self.ask if side is Side.BUY else self.bid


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

    @property
    def total(self) -> Decimal:
        return self.free + self.held


class NotListed(AmbiguousInput):
    """The exchange has no market of that name."""

    def helpfulness(self) -> tuple[bool, bool]:
        """For choosing which of several exchanges' answers to show."""
        return bool(self.options), bool(self.typed)


# Only to suggest a market, never to pick one.
_TICKERS = {"BITCOIN": "BTC", "ETHEREUM": "ETH", "ETHER": "ETH", "SOLANA": "SOL", "RIPPLE": "XRP", "DOGECOIN": "DOGE"}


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
            raise AmbiguousInput(
                f"{quoted(name.typed)} could be {listed(readings)}. Write which.", name.typed, readings
            )
        near = self._near(name.letters)
        advice = f"Did you mean {listed(near)}?" if near else "Name the coin and its currency, as in BTCUSDT."
        noun = "perpetual" if name.kind is MarketKind.PERPETUAL else "market"
        raise NotListed(f"{self._title} has no {noun} {quoted(name.typed)}. {advice}", name.typed, near)

    def of(self, pair: Pair) -> Market:
        return self.find(MarketName.of(pair))

    def _near(self, letters: str) -> list[str]:
        pairs = [market.pair for market in self if market.active]
        of_that_coin = [pair.symbol for pair in pairs if pair.base == _TICKERS.get(letters, letters)]
        return of_that_coin[:4] or get_close_matches(letters, [pair.symbol for pair in pairs], n=3, cutoff=0.75)


def require_spot(name: MarketName) -> None:
    if name.kind is not MarketKind.SPOT:
        raise Refusal(
            f"{quoted(name.typed)} is a perpetual, which is traded with /long and /short. "
            f"For the spot market, write {name.letters}."
        )
