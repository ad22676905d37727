"""Leveraged positions: perpetuals, and margin orders that have filled."""

from dataclasses import dataclass, field
from decimal import Decimal

from botsvc.domain.amounts import ONE, ZERO
from botsvc.domain.intents import ExitType, MarginMode
from botsvc.domain.markets import MarketKind, Pair, Side


@dataclass(frozen=True)
class MarginSettings:
    """How a position is financed. These defaults are those of a new account."""

    # None leaves it as it is set on the exchange.
    leverage: Decimal | None = ONE
    mode: MarginMode = MarginMode.ISOLATED
    currency: str = "USDT"


# The prices at which a whole position is closed.
Bracket = dict[ExitType, Decimal]


@dataclass(frozen=True)
class PositionRef:
    pair: Pair
    # A long is BUY.
    side: Side
    # Tells apart an account's positions on one side of a market: the margin's currency, a margin order's id,
    # or the owner of spot coins.
    tag: str

    def __str__(self) -> str:
        if self.pair.kind is MarketKind.SPOT:
            return f"{self.pair.base} bought by {self.tag} on {self.pair.symbol}"
        return f"{self.side.direction} {self.pair.symbol}"


@dataclass(frozen=True)
class Position:
    ref: PositionRef
    exchange_id: str
    # In coins, and above zero.
    quantity: Decimal
    entry: Decimal
    terms: MarginSettings
    # In the pair's quote currency, whatever the margin is paid in.
    margin: Decimal
    # None under cross margin, where it means nothing, and where no price would liquidate.
    liquidation_price: Decimal | None
    # Those that the exchange holds.
    bracket: Bracket = field(default_factory=dict)
    trailing: bool = False
    # The part that resting orders have claimed, and that no other close can have.
    reserved: Decimal = ZERO
    being_liquidated: bool = False
    # What one unit of the quote currency costs in the margin's currency; None when that is not known.
    rate: Decimal | None = ONE
    # Our number for it, once it is stored. A position that is opened again gets a new one.
    id: int = 0

    def profit(self, price: Decimal) -> Decimal:
        return self.ref.side.sign * (price - self.entry) * self.quantity


@dataclass(frozen=True)
class CrossPool:
    """The funds behind all of an account's cross positions, in the quote currency."""

    # Before their open profit or loss.
    funds: Decimal
    maintenance: Decimal


@dataclass(frozen=True)
class AccountPositions:
    positions: tuple[Position, ...]
    # None when there is no cross position, or the pool could not be read.
    pool: CrossPool | None = None
    # Where the exchange gives fresh marks along with the positions.
    marks: dict[Pair, Decimal] = field(default_factory=dict)
    # Where the exchange says how markets with no position are set.
    idle_terms: frozenset[tuple[Pair, MarginSettings]] = frozenset()

    def is_set_for(self, pair: Pair, terms: MarginSettings) -> bool:
        """Whether an entry on those terms needs nothing changed first."""
        held = {position.terms for position in self.positions if position.ref.pair == pair}
        return held == {terms} if held else (pair, terms) in self.idle_terms

    def find(self, ref: PositionRef) -> Position | None:
        return next((position for position in self.positions if position.ref == ref), None)
