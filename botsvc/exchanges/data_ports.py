"""Optional protocols for market data that only some exchanges provide.

A venue implements them, except for `HasStatistics`. Every method raises only `ExchangeError`.
"""

from collections.abc import Sequence
from datetime import timedelta
from decimal import Decimal
from typing import Protocol, runtime_checkable

from botsvc.domain.market_data import Candle, OrderBook, PerpetualStatistics, PublicTrade
from botsvc.domain.markets import Pair


@runtime_checkable
class ShowsBook(Protocol):
    """A venue that publishes order books."""

    async def book(self, pair: Pair) -> OrderBook:
        """Return the order book, best prices first, with at least ten levels a side if the market has that many."""


@runtime_checkable
class ShowsTrades(Protocol):
    """A venue that publishes a market's recent trades."""

    async def recent_trades(self, pair: Pair) -> list[PublicTrade]:
        """Return the market's latest public trades, newest first."""


@runtime_checkable
class HasCandles(Protocol):
    """A venue that publishes candles."""

    @property
    def intervals(self) -> Sequence[timedelta]:
        """The candle lengths that `candles` accepts."""

    async def candles(self, pair: Pair, interval: timedelta, count: int) -> list[Candle]:
        """Return up to `count` of the latest candles, oldest first. `interval` is one of `intervals`."""


@runtime_checkable
class ListsPrices(Protocol):
    """A venue that can give the prices of all its markets at once."""

    async def last_prices(self, max_age: float) -> dict[Pair, Decimal]:
        """Return the last price of every market that has one.

        Use cached prices that are at most `max_age` seconds old, or else make at most one request.
        """


@runtime_checkable
class HasStatistics(Protocol):
    """A session that provides statistics about perpetuals.

    This belongs to the session and not the venue because the exchange requires a key for it.
    """

    async def statistics(self, pair: Pair) -> PerpetualStatistics:
        """Return a perpetual's recent price changes, share of long positions and funding rate."""


@runtime_checkable
class HasReferencePrice(Protocol):
    """A venue whose pegged orders follow an outside reference price."""

    async def reference_price(self, pair: Pair) -> Decimal | None:
        """Return the price that pegged orders in this market follow, or None if the exchange does not publish it."""
