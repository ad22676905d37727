"""The followed venue's prices, fetched once for all paper accounts."""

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

# Real orders need the same rate limit, so with more markets than this to watch, each is looked at less often.
_BOOKS_AT_FULL_PACE = 4
_WANTED_SECONDS = 60


@dataclass(frozen=True)
class Prices:
    """Each leaves out the pairs that have none."""

    quotes: Mapping[Pair, Quote] = field(default_factory=dict)
    marks: Mapping[Pair, Decimal] = field(default_factory=dict)

    def touch(self, pair: Pair, side: Side) -> Decimal | None:
        return self.quotes[pair].against(side) if pair in self.quotes else None


def no_price(pair: Pair) -> NotSent:
    return NotSent(f"{TITLE} has no price for {pair.symbol} right now.")


class _Wanted:
    """The pairs that some account has asked for lately."""

    def __init__(self) -> None:
        self._asked_at: dict[Pair, float] = {}

    def add(self, pairs: Collection[Pair]) -> None:
        self._asked_at |= dict.fromkeys(pairs, time.monotonic())

    def pairs(self) -> set[Pair]:
        oldest = time.monotonic() - _WANTED_SECONDS
        return {pair for pair, asked_at in self._asked_at.items() if asked_at >= oldest}


class PriceCache:
    """A failure is cached like a price, so that an outage costs no more requests than a good day."""

    def __init__(self, followed: Venue, max_age: float) -> None:
        self._followed = followed
        self._max_age = max_age
        self._quotes: dict[Pair, Quote] = {}
        self._marks: dict[Pair, Decimal] = {}
        self._watched, self._marked = _Wanted(), _Wanted()
        self._quote_fetches = CachedByKey(self._fetch_quote)
        self._mark_fetches = Cached(self._fetch_marks)

    async def read(
        self, *, trading: Collection[Pair] = (), watched: Collection[Pair] = (), marked: Collection[Pair] = ()
    ) -> Prices:
        """Quotes of the pairs that are being traded or only watched, and marks."""
        has_marks = isinstance(self._followed, HasMarks)
        watched = {*watched, *(() if has_marks else marked)}
        await asyncio.gather(
            *(self._quote_fetches.get(pair, self._max_age) for pair in trading),
            self._watch(watched),
            self._mark(set(marked) if has_marks else set()),
        )
        # Read only now, so that a slow look never gives an older price than a quick one gave before it.
        quotes = {pair: self._quotes[pair] for pair in (*trading, *watched)}
        marks = self._marks if has_marks else _middles(quotes)
        return Prices(quotes, {pair: marks[pair] for pair in marked if pair in marks})

    async def _watch(self, pairs: Collection[Pair]) -> None:
        self._watched.add(pairs)
        max_age = self._max_age * max(1, len(self._watched.pairs()) / _BOOKS_AT_FULL_PACE)
        for pair in pairs:
            await self._quote_fetches.get(pair, max_age)

    async def _mark(self, pairs: set[Pair]) -> None:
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
        """One request for every account's pairs. Returns those that it asked for."""
        assert isinstance(self._followed, HasMarks)
        pairs = self._marked.pairs()
        try:
            self._marks = await self._followed.marks(pairs)
        except ExchangeError:
            self._marks = {}
        return pairs


def _middles(quotes: Mapping[Pair, Quote]) -> dict[Pair, Decimal]:
    return {pair: quote.middle for pair, quote in quotes.items() if quote.middle}
