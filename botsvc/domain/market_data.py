"""Public market data: order books, trades, candles and statistics. Sizes are in coins."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from botsvc.domain.markets import Quote, Side


@dataclass(frozen=True)
class OrderBook:
    """A snapshot of a market's bids and asks."""

    # (price, size) pairs, best price first.
    bids: Sequence[tuple[Decimal, Decimal]]
    asks: Sequence[tuple[Decimal, Decimal]]

    @property
    def quote(self) -> Quote:
        return Quote(self.bids[0][0] if self.bids else None, self.asks[0][0] if self.asks else None)


@dataclass(frozen=True)
class PublicTrade:
    """A trade from a market's public history."""

    price: Decimal
    quantity: Decimal
    # The taker's side.
    side: Side | None
    at: datetime | None


@dataclass(frozen=True)
class Candle:
    """A market's open, high, low and close over one interval."""

    opened_at: datetime
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal


@dataclass(frozen=True)
class PerpetualStatistics:
    """A perpetual's price changes, share of longs and funding rate, all in percent."""

    # The price change over each period, keyed by a name such as "1h".
    changes: Mapping[str, Decimal]
    # The share of all positions that are long, by number and by value.
    long_by_count: Decimal | None
    long_by_value: Decimal | None
    funding_rate: Decimal | None
