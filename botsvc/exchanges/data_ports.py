"""Market data that only some venues have. Each call raises only ExchangeError."""

from collections.abc import Sequence
from datetime import timedelta
from decimal import Decimal
from typing import Protocol, runtime_checkable

from botsvc.domain.market_data import Candle, OrderBook, PerpetualStatistics, PublicTrade
from botsvc.domain.markets import Pair


@runtime_checkable
class ShowsBook(Protocol):
    async def book(self, pair: Pair) -> OrderBook:
        """At least ten levels of each side, where there are so many."""


@runtime_checkable
class ShowsTrades(Protocol):
    async def recent_trades(self, pair: Pair) -> list[PublicTrade]:
        """Newest first."""


@runtime_checkable
class HasCandles(Protocol):
    @property
    def intervals(self) -> Sequence[timedelta]: ...

    async def candles(self, pair: Pair, interval: timedelta, count: int) -> list[Candle]:
        """The latest, oldest first."""


@runtime_checkable
class ListsPrices(Protocol):
    async def last_prices(self, max_age: float) -> dict[Pair, Decimal]:
        """Of every market that has one. Cached, and one request at most."""


@runtime_checkable
class HasStatistics(Protocol):
    """A session, since the exchange asks for a key."""

    async def statistics(self, pair: Pair) -> PerpetualStatistics: ...


@runtime_checkable
class HasReferencePrice(Protocol):
    async def reference_price(self, pair: Pair) -> Decimal | None:
        """The outside price that pegged orders follow. None where the exchange does not publish it."""
