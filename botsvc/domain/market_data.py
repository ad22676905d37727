"""What an exchange shows of a market, beyond its best prices. Sizes are in coins."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from botsvc.domain.markets import Quote, Side


@dataclass(frozen=True)
class OrderBook:
    # Each is a price and a size, best first.
    bids: Sequence[tuple[Decimal, Decimal]]
    asks: Sequence[tuple[Decimal, Decimal]]

    @property
    def quote(self) -> Quote:
        return Quote(self.bids[0][0] if self.bids else None, self.asks[0][0] if self.asks else None)


@dataclass(frozen=True)
class PublicTrade:
    price: Decimal
    quantity: Decimal
    # The taker's.
    side: Side | None
    at: datetime | None


@dataclass(frozen=True)
class Candle:
    opened_at: datetime
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal


@dataclass(frozen=True)
class PerpetualStatistics:
    """A perpetual's. All are in percent."""

    # The price's change over each span, named as in "1h".
    changes: Mapping[str, Decimal]
    # The longs' share of all positions.
    long_by_count: Decimal | None
    long_by_value: Decimal | None
    funding_rate: Decimal | None
