"""Caches every market's last price, so that checking a market order's value needs no request."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal

from botsvc.common.timings import Timings
from botsvc.domain.markets import Pair, Quote
from botsvc.exchanges.data_ports import ListsPrices
from botsvc.exchanges.errors import ExchangeError
from botsvc.exchanges.ports import Venue
from botsvc.services.base.context import underlying_venue


@dataclass
class _PriceList:
    prices: dict[Pair, Decimal] = field(default_factory=dict)
    read_at: float = -math.inf
    requested_at: float = -math.inf


class LastPriceCache:
    """The last prices of all markets on each venue. They are for rough checks only."""

    def __init__(self, timings: Timings) -> None:
        self.max_age = timings.rough_price_seconds
        self._price_lists: dict[Venue, _PriceList] = {}

    def quote(self, venue: Venue, pair: Pair) -> Quote | None:
        """Return the cached price as both bid and ask, or None if it is missing or older than `max_age`."""
        cached = self._price_lists.get(underlying_venue(venue))
        price = cached.prices.get(pair) if cached and time.monotonic() - cached.read_at <= self.max_age else None
        return Quote(price, price) if price else None

    async def refresh(self, venue: Venue) -> None:
        """Reload the venue's prices with one request, at most three times per `max_age`.

        Any account's poll may call it. Exchange errors are ignored.
        """
        cached, now = self._price_lists.setdefault(source := underlying_venue(venue), _PriceList()), time.monotonic()
        if now - cached.requested_at >= self.max_age / 3 and isinstance(source, ListsPrices):
            cached.requested_at = now
            with suppress(ExchangeError):
                cached.prices, cached.read_at = await source.last_prices(self.max_age / 10), now
