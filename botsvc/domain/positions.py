"""Leveraged positions: perpetuals, and margin orders that have filled."""

from dataclasses import dataclass, field
from decimal import Decimal

from botsvc.domain.amounts import ONE, ZERO
from botsvc.domain.intents import ExitType, MarginMode
from botsvc.domain.markets import MarketKind, Pair, Side


@dataclass(frozen=True)
class MarginSettings:
    """A position's leverage, margin mode and margin currency. The defaults are those of a new account."""

    # None leaves it as it is set on the exchange.
    leverage: Decimal | None = ONE
    mode: MarginMode = MarginMode.ISOLATED
    currency: str = "USDT"


# The stop-loss and take-profit prices at which a whole position is closed.
Bracket = dict[ExitType, Decimal]


@dataclass(frozen=True)
class PositionRef:
    """The key that identifies a position, or a spot holding, within an account."""

    pair: Pair
    # A long is BUY.
    side: Side
    # Distinguishes an account's positions on one side of a market: the margin currency, a margin order's id, or the
    # owner of a spot holding.
    tag: str

    def __str__(self) -> str:
        if self.pair.kind is MarketKind.SPOT:
            return f"{self.pair.base} bought by {self.tag} on {self.pair.symbol}"
        return f"{self.side.direction} {self.pair.symbol}"


@dataclass(frozen=True)
class Position:
    """An open position."""

    ref: PositionRef
    exchange_id: str
    # In coins, and above zero.
    quantity: Decimal
    # The average entry price.
    entry: Decimal
    # The leverage, margin mode and margin currency.
    terms: MarginSettings
    # In the pair's quote currency, whatever the margin is paid in.
    margin: Decimal
    # None under cross margin, where it means nothing, and where no price would liquidate.
    liquidation_price: Decimal | None
    # The stops that are set on the exchange. Emulated stops are not included.
    bracket: Bracket = field(default_factory=dict)
    # Whether the exchange's stop-loss is a trailing stop.
    trailing: bool = False
    # The quantity that resting orders have reserved, which no other close can use.
    reserved: Decimal = ZERO
    being_liquidated: bool = False
    # The price of one unit of the quote currency, in the margin currency. None if it is not known.
    rate: Decimal | None = ONE
    # The service's id for the position, once it is stored. A position that is reopened gets a new one.
    id: int = 0

    def profit(self, price: Decimal) -> Decimal:
        """Return the unrealised profit at `price`, in the quote currency."""
        return self.ref.side.sign * (price - self.entry) * self.quantity


@dataclass(frozen=True)
class CrossPool:
    """The funds behind all of an account's cross positions, in the quote currency."""

    # Excluding unrealised profit and loss.
    funds: Decimal
    # The positions' total maintenance margin.
    maintenance: Decimal


@dataclass(frozen=True)
class AccountPositions:
    """An account's open positions, with the related data that the exchange returns alongside them."""

    positions: tuple[Position, ...]
    # None when there is no cross position, or the pool could not be read.
    pool: CrossPool | None = None
    # Fresh mark prices, if the exchange returns them with the positions.
    marks: dict[Pair, Decimal] = field(default_factory=dict)
    # The margin settings of markets that have no open position, if the exchange reports them.
    idle_terms: frozenset[tuple[Pair, MarginSettings]] = frozenset()

    def is_set_for(self, pair: Pair, terms: MarginSettings) -> bool:
        """Return whether the market is known to have these margin settings, so an entry need not set them first."""
        in_use = {position.terms for position in self.positions if position.ref.pair == pair}
        return in_use == {terms} if in_use else (pair, terms) in self.idle_terms

    def find(self, ref: PositionRef) -> Position | None:
        return next((position for position in self.positions if position.ref == ref), None)
