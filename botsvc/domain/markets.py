"""Markets: their names, trading rules and prices, and the balances that trade in them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from difflib import get_close_matches
from enum import StrEnum

from botsvc.domain.amounts import ZERO
from botsvc.domain.errors import AmbiguousInput, Refusal, listed, quoted


class Side(StrEnum):
    """The side of an order or a position. A long position is BUY, and a short one is SELL."""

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
    """The kind of a market: spot, perpetual futures or margin."""

    SPOT = "spot"
    PERPETUAL = "perpetual"
    # Spot with borrowed funds, where each order is a position of its own.
    MARGIN = "margin"

    @property
    def markets(self) -> str:
        """The plural name to display, such as "spot markets"."""
        return "perpetuals" if self is MarketKind.PERPETUAL else f"{self} markets"

    def verb(self, side: Side) -> str:
        """Return the word for an order: buy or sell on spot, and otherwise long or short."""
        return side.value if self is MarketKind.SPOT else side.direction


_SYMBOL_SUFFIXES = {MarketKind.SPOT: "", MarketKind.PERPETUAL: ".P", MarketKind.MARGIN: " margin"}


@dataclass(frozen=True)
class Pair:
    """What is traded: `base` is the coin, and `quote` the currency that it is priced in."""

    base: str
    quote: str
    kind: MarketKind = MarketKind.SPOT

    @property
    def symbol(self) -> str:
        return self.base + self.quote + _SYMBOL_SUFFIXES[self.kind]


@dataclass(frozen=True)
class MarketName:
    """A market as a user or an alert named it, before it is looked up.

    In a name with no separator, only an exchange's market list can show where the base ends and the quote begins.
    """

    typed: str
    # The base and the quote in upper case, with no separator or suffix, such as "BTCUSDT".
    letters: str
    # None unless the name separates it from the quote.
    base: str | None = None
    kind: MarketKind = MarketKind.SPOT

    @classmethod
    def of(cls, pair: Pair) -> "MarketName":
        return cls(pair.symbol, pair.base + pair.quote, pair.base, pair.kind)

    @property
    def symbol(self) -> str:
        return self.letters + _SYMBOL_SUFFIXES[self.kind]

    def names(self, pair: Pair) -> bool:
        """Return whether this is a name for the pair, including its kind."""
        return pair.base + pair.quote == self.letters and self.base in (None, pair.base) and self.kind is pair.kind

    def covers(self, pair: Pair) -> bool:
        """Return whether this name matches the pair, where a name with no suffix matches every kind.

        This is for looking up open orders and positions.
        """
        return (replace(self, kind=pair.kind) if self.kind is MarketKind.SPOT else self).names(pair)


@dataclass(frozen=True)
class LeverageRules:
    """The additional rules of a leveraged market."""

    # For each side, maps a leverage to the largest position value that it allows. None if they are not published.
    tiers: Mapping[Side, Mapping[Decimal, Decimal]] | None = None
    maintenance_percent: Decimal = Decimal("0.5")
    fee_percent: Decimal | None = None
    # How far through the market a limit may be priced.
    band_percent: Decimal | None = None
    exit_only: bool = False

    def most_leverage(self, side: Side, value: Decimal) -> Decimal | None:
        """Return the maximum leverage for a position of that value: zero if too large, and None if unpublished."""
        if self.tiers is None:
            return None
        return max((leverage for leverage, largest in self.tiers[side].items() if value <= largest), default=ZERO)


@dataclass(frozen=True)
class Market:
    """A pair with the exchange's trading rules for it."""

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
    # The leverage rules. None for a market without leverage.
    lending: LeverageRules | None = None

    def takes_market_order(self, quantity: Decimal) -> bool:
        return self.max_market_quantity is None or ZERO < quantity <= self.max_market_quantity


@dataclass(frozen=True)
class Quote:
    """The best bid and ask. A side of the book that has no orders is None."""

    bid: Decimal | None
    ask: Decimal | None

    @property
    def middle(self) -> Decimal | None:
        return (self.bid + self.ask) / 2 if self.bid and self.ask else None

    def against(self, side: Side) -> Decimal | None:
        """Return the price that an order on `side` trades against: the ask for a buy, and the bid for a sell."""
        return self.ask if side is Side.BUY else self.bid


@dataclass(frozen=True)
class DayStats:
    """A market's last price, and its high and low for the day."""

    last: Decimal | None
    high: Decimal | None
    low: Decimal | None


@dataclass(frozen=True)
class Balance:
    """An account's balance of one asset."""

    asset: str
    free: Decimal
    # The part that is locked, as by open orders.
    held: Decimal

    @property
    def total(self) -> Decimal:
        return self.free + self.held


class NotListed(AmbiguousInput):
    """The exchange has no market of that name."""

    def helpfulness(self) -> tuple[bool, bool]:
        """Return a sort key for choosing which of several exchanges' refusals to show. Higher is better."""
        return bool(self.options), bool(self.typed)


# Coins' full names. They are used only to suggest a market, never to pick one.
_TICKERS = {"BITCOIN": "BTC", "ETHEREUM": "ETH", "ETHER": "ETH", "SOLANA": "SOL", "RIPPLE": "XRP", "DOGECOIN": "DOGE"}


class MarketList:
    """One exchange's markets, indexed by name."""

    def __init__(self, exchange_title: str, markets: Iterable[Market]) -> None:
        self._title = exchange_title
        self._by_letters: dict[str, list[Market]] = defaultdict(list)
        for market in markets:
            self._by_letters[market.pair.base + market.pair.quote].append(market)

    def __iter__(self) -> Iterator[Market]:
        return (market for markets in self._by_letters.values() for market in markets)

    def find(self, name: MarketName) -> Market:
        """Return the market with that name.

        Raise AmbiguousInput if several match, and NotListed, with suggestions, if none does.
        """
        found = [market for market in self._by_letters.get(name.letters, ()) if name.names(market.pair)]
        if len(found) == 1:
            return found[0]
        if found:
            spellings = [f"{market.pair.base}/{market.pair.quote}" for market in found]
            raise AmbiguousInput(
                f"{quoted(name.typed)} could be {listed(spellings)}. Write which.", name.typed, spellings
            )
        suggestions = self._suggestions(name.letters)
        advice = (
            f"Did you mean {listed(suggestions)}?" if suggestions else "Name the coin and its currency, as in BTCUSDT."
        )
        noun = "perpetual" if name.kind is MarketKind.PERPETUAL else "market"
        raise NotListed(f"{self._title} has no {noun} {quoted(name.typed)}. {advice}", name.typed, suggestions)

    def of(self, pair: Pair) -> Market:
        """Return a pair's market, or raise NotListed."""
        return self.find(MarketName.of(pair))

    def _suggestions(self, letters: str) -> list[str]:
        pairs = [market.pair for market in self if market.active]
        of_that_coin = [pair.symbol for pair in pairs if pair.base == _TICKERS.get(letters, letters)]
        return of_that_coin[:4] or get_close_matches(letters, [pair.symbol for pair in pairs], n=3, cutoff=0.75)


def require_spot(name: MarketName) -> None:
    """Refuse a name that is not a spot market's."""
    if name.kind is not MarketKind.SPOT:
        raise Refusal(
            f"{quoted(name.typed)} is a perpetual, which is traded with /long and /short. "
            f"For the spot market, write {name.letters}."
        )
