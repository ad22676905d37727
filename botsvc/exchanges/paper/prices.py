"""A cache of the followed venue's prices, shared by all paper accounts."""

import asyncio
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from decimal import Decimal

from botsvc.domain.markets import Pair, Quote, Side
from botsvc.exchanges.cache import Cached, CachedByKey
from botsvc.exchanges.errors import ExchangeError, NotSent
from botsvc.exchanges.paper import TITLE
from botsvc.exchanges.ports import HasMarks, Venue

# Real orders share the same rate limit, so with more markets than this to poll, each is polled less often.
_MAX_PAIRS_AT_FULL_RATE = 4
_RECENT_SECONDS = 60


@dataclass(frozen=True)
class Prices:
    """A snapshot of quotes and marks. A pair with no price is left out, or has an empty quote."""

    quotes: Mapping[Pair, Quote] = field(default_factory=dict)
    marks: Mapping[Pair, Decimal] = field(default_factory=dict)

    def best_price(self, pair: Pair, side: Side) -> Decimal | None:
        """Return the best price that an order on this side could trade at: the ask for a buy, the bid for a sell."""
        return self.quotes[pair].against(side) if pair in self.quotes else None


def no_price(pair: Pair) -> NotSent:
    return NotSent(f"{TITLE} has no price for {pair.symbol} right now.")


class _RecentPairs:
    """The pairs that any account has requested recently."""

    def __init__(self) -> None:
        self._requested_at: dict[Pair, float] = {}

    def add(self, pairs: Collection[Pair]) -> None:
        self._requested_at |= dict.fromkeys(pairs, time.monotonic())

    def pairs(self) -> set[Pair]:
        oldest = time.monotonic() - _RECENT_SECONDS
        return {pair for pair, requested_at in self._requested_at.items() if requested_at >= oldest}


class PriceCache:
    """Fetches quotes and marks from the followed venue on behalf of all paper accounts.

    A failure is cached like a price, so that an outage causes no more requests than usual.
    """

    def __init__(self, followed: Venue, max_age: float) -> None:
        self._followed = followed
        self._max_age = max_age
        self._quotes: dict[Pair, Quote] = {}
        self._marks: dict[Pair, Decimal] = {}
        self._polled, self._marked = _RecentPairs(), _RecentPairs()
        self._quote_fetches = CachedByKey(self._fetch_quote)
        self._mark_fetches = Cached(self._fetch_marks)

    async def read(
        self, *, trading: Collection[Pair] = (), polled: Collection[Pair] = (), marked: Collection[Pair] = ()
    ) -> Prices:
        """Return quotes for the `trading` and `polled` pairs, and marks for the `marked` pairs.

        Quotes for `polled` pairs may be older when there are many of them. If the venue has no marks, the middle of the
        book is used.
        """
        has_marks = isinstance(self._followed, HasMarks)
        polled = {*polled, *(() if has_marks else marked)}
        await asyncio.gather(
            *(self._quote_fetches.get(pair, self._max_age) for pair in trading),
            self._poll_quotes(polled),
            self._poll_marks(set(marked) if has_marks else set()),
        )
        # Read the cache only after all fetches, so that a slow call never returns an older price than a faster call has
        # already returned.
        quotes = {pair: self._quotes[pair] for pair in (*trading, *polled)}
        marks = self._marks if has_marks else _middles(quotes)
        return Prices(quotes, {pair: marks[pair] for pair in marked if pair in marks})

    async def _poll_quotes(self, pairs: Collection[Pair]) -> None:
        self._polled.add(pairs)
        max_age = self._max_age * max(1, len(self._polled.pairs()) / _MAX_PAIRS_AT_FULL_RATE)
        for pair in pairs:
            await self._quote_fetches.get(pair, max_age)

    async def _poll_marks(self, pairs: set[Pair]) -> None:
        """Refresh the marks, and do so again at once if the cached fetch did not ask for all of these pairs."""
        max_age = self._max_age
        while pairs:
            self._marked.add(pairs)
            pairs, max_age = pairs - await self._mark_fetches.get(max_age), 0

    async def _fetch_quote(self, pair: Pair) -> Quote:
        try:
            self._quotes[pair] = await self._followed.quote(pair, self._max_age / 2)
        except ExchangeError:
            self._quotes[pair] = Quote(None, None)
        return self._quotes[pair]

    async def _fetch_marks(self) -> set[Pair]:
        """Fetch the marks of every account's pairs in one call, and return the pairs that were asked for."""
        assert isinstance(self._followed, HasMarks)
        pairs = self._marked.pairs()
        try:
            self._marks = await self._followed.marks(pairs)
        except ExchangeError:
            self._marks = {}
        return pairs


def _middles(quotes: Mapping[Pair, Quote]) -> dict[Pair, Decimal]:
    return {pair: quote.middle for pair, quote in quotes.items() if quote.middle}
