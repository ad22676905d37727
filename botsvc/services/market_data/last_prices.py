"""Every market's last price, kept at hand so that checking a market order's value costs no request."""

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
class _List:
    prices: dict[Pair, Decimal] = field(default_factory=dict)
    read_at: float = -math.inf
    asked_at: float = -math.inf


class LastPriceCache:
    def __init__(self, timings: Timings) -> None:
        self.max_age = timings.rough_price_seconds
        self._lists: dict[Venue, _List] = {}

    def quote(self, venue: Venue, pair: Pair) -> Quote | None:
        known = self._lists.get(underlying_venue(venue))
        price = known.prices.get(pair) if known and time.monotonic() - known.read_at <= self.max_age else None
        return Quote(price, price) if price else None

    async def refresh(self, venue: Venue) -> None:
        """Any account's poll may call it. It costs one request for all markets, a few times in their life."""
        known, now = self._lists.setdefault(source := underlying_venue(venue), _List()), time.monotonic()
        if now - known.asked_at >= self.max_age / 3 and isinstance(source, ListsPrices):
            known.asked_at = now
            with suppress(ExchangeError):
                known.prices, known.read_at = await source.last_prices(self.max_age / 10), now
