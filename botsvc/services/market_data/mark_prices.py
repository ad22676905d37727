"""Keeps mark prices current, with one feed for each venue that all users share."""

import asyncio
import math
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from decimal import Decimal
from functools import partial

import structlog

from botsvc.common.tasks import Tasks, Wakeup, run_forever
from botsvc.common.timings import Timings
from botsvc.domain.amounts import ZERO
from botsvc.domain.markets import Pair
from botsvc.exchanges.errors import ExchangeError
from botsvc.exchanges.ports import HasMarks, StreamsMarks, Venue
from botsvc.exchanges.reconnect import ReconnectingStream
from botsvc.services.base.context import underlying_venue

log = structlog.get_logger()

# A mark older than this many polls is not acted on.
_MAX_AGE_POLLS = 5
_TIMEOUT_SECONDS = 3
# How many low-priority pairs one poll requests, where each pair costs a request.
_LOW_PRIORITY_BATCH_SIZE = 2

# The (low, high) range within which a change of the mark makes no difference to a listener.
Band = tuple[Decimal, Decimal]
_NO_BAND = (ZERO, ZERO)


class MarkFeed:
    """One venue's mark prices, from its stream where it has one and otherwise by polling.

    The stream and the poll run only while the feed has a listener.
    """

    def __init__(self, venue: Venue, timings: Timings, tasks: Tasks) -> None:
        self._venue = venue
        self._timings = timings
        self._tasks = tasks
        self._running: list[asyncio.Task[None]] = []
        self._wakeup = Wakeup()
        self._marks: dict[Pair, tuple[Decimal, float]] = {}
        self._listeners: dict[Pair, dict[Callable[[], None], Band]] = {}
        self._low_priority: set[Callable[[], None]] = set()
        self._requested_at: dict[Pair, float] = {}
        self._stream = (
            ReconnectingStream(
                partial(venue.mark_stream, self._listeners.keys()), timings, self._on_stream_marks, self._wakeup.set
            )
            if isinstance(venue, StreamsMarks)
            else None
        )

    def follow(
        self, listener: Callable[[], None], before: set[Pair], after: set[Pair], *, can_wait: bool = False
    ) -> None:
        """Move a listener's subscription from the pairs in `before` to those in `after`.

        The listener is called when the mark of one of its pairs changes. `can_wait` gives it low priority on venues
        where each pair costs a request.
        """
        (self._low_priority.add if can_wait and after else self._low_priority.discard)(listener)
        for pair in after - before:
            # Drop a mark left over from an earlier position, or it would be taken for the current price.
            if pair not in self._listeners and not self.recent([pair], self._timings.mark_seconds):
                self._marks.pop(pair, None)
            self._listeners.setdefault(pair, {})[listener] = _NO_BAND
            self._wakeup.set()
        for pair in before - after:
            self._listeners[pair].pop(listener, None)
            if not self._listeners[pair]:
                del self._listeners[pair]
        if self._listeners and not self._running:
            loops = [
                run_forever(self._poll, self._wakeup, self._timings),
                *([self._stream.run()] if self._stream else []),
            ]
            self._running = [self._tasks.spawn(loop) for loop in loops]
        while self._running and not self._listeners:
            self._running.pop().cancel()

    def offer(self, marks: Mapping[Pair, Decimal]) -> None:
        """Store new marks. For each that changed, call the listeners whose band it is outside."""
        now = time.monotonic()
        for pair, mark in marks.items():
            moved = self._marks.get(pair, (None, 0))[0] != mark
            self._marks[pair] = (mark, now)
            for listener, (low, high) in self._listeners.get(pair, {}).items() if moved else ():
                if not low <= mark <= high:
                    listener()

    def set_bands(self, listener: Callable[[], None], pairs: Collection[Pair], bands: Mapping[Pair, Band]) -> None:
        """Set, for each of a listener's pairs, the band of marks that it need not be called for.

        A pair with no band calls the listener on every change.
        """
        for pair in pairs:
            self._listeners[pair][listener] = bands.get(pair, _NO_BAND)

    def updated_at(self, pair: Pair) -> float:
        """Return when the pair's mark was last stored, by time.monotonic(); minus infinity if there is none."""
        return self._marks.get(pair, (None, -math.inf))[1]

    def age(self, pair: Pair) -> float:
        """Return the seconds since the pair's mark was last stored; infinity if there is none."""
        return time.monotonic() - self.updated_at(pair)

    def recent(self, pairs: Collection[Pair], max_age: float) -> dict[Pair, Decimal]:
        """Return the pairs' marks that are at most `max_age` seconds old."""
        oldest = time.monotonic() - max_age
        return {pair: self._marks[pair][0] for pair in pairs if self.updated_at(pair) >= oldest}

    def usable(self, pairs: Collection[Pair]) -> dict[Pair, Decimal]:
        """Return the pairs' marks that are recent enough to act on."""
        return self.recent(pairs, _MAX_AGE_POLLS * self._timings.mark_seconds)

    async def fresh(self, pairs: Collection[Pair]) -> dict[Pair, Decimal]:
        """Request the pairs' marks now, and return the usable ones, even if the request fails."""
        with suppress(ExchangeError, TimeoutError):
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                await self._refresh(pairs)
        return self.usable(pairs)

    async def _refresh(self, pairs: Collection[Pair]) -> None:
        """Request the pairs' marks. On a venue that has none, use the middle of the order book."""
        if isinstance(self._venue, HasMarks):
            requested_at = time.monotonic()
            self.offer_unless_newer(requested_at, await self._venue.marks(pairs) if pairs else {})
            return
        for pair in pairs:
            requested_at = self._requested_at[pair] = time.monotonic()
            with suppress(ExchangeError):
                quote = await self._venue.quote(pair, self._timings.mark_seconds / 4)
                if quote.middle:
                    self.offer_unless_newer(requested_at, {pair: quote.middle})

    def offer_unless_newer(self, requested_at: float, marks: Mapping[Pair, Decimal]) -> None:
        """Store a reply's marks, except where a newer one has arrived since the request, as from the stream."""
        self.offer({pair: mark for pair, mark in marks.items() if self.updated_at(pair) <= requested_at})

    def _pairs_to_request(self, stale: set[Pair]) -> Collection[Pair]:
        """Choose which stale pairs to request in this poll.

        Where each pair costs a request, those that only price alerts follow take turns, after the pairs of positions
        and stops.
        """
        if isinstance(self._venue, HasMarks):
            return stale
        low_priority = {pair for pair in stale if self._listeners[pair].keys() <= self._low_priority}
        return [
            *stale - low_priority,
            *sorted(low_priority, key=lambda pair: self._requested_at.get(pair, 0))[:_LOW_PRIORITY_BATCH_SIZE],
        ]

    async def _on_stream_marks(self, marks: dict[Pair, Decimal]) -> None:
        self.offer(marks)

    async def _poll(self) -> float:
        """Request the marks that the stream, if any, has not sent lately. Return the seconds until the next poll."""
        if stale := self._listeners.keys() - self.recent(self._listeners, self._timings.mark_seconds).keys():
            try:
                await self._refresh(self._pairs_to_request(stale))
            except ExchangeError as error:
                log.info("marks failed", reason=str(error))
            if self._stream:
                self._stream.suspect()
        return self._timings.mark_seconds / 2


class MarkFeeds:
    """The mark feeds of all venues, created on first use."""

    def __init__(self, timings: Timings) -> None:
        self._timings = timings
        self._tasks = Tasks()
        self._feeds: dict[Venue, MarkFeed] = {}

    def of(self, venue: Venue) -> MarkFeed:
        """Return the venue's feed. A paper venue shares that of the venue that it follows."""
        venue = underlying_venue(venue)
        if venue not in self._feeds:
            self._feeds[venue] = MarkFeed(venue, self._timings, self._tasks)
        return self._feeds[venue]

    async def stop(self) -> None:
        await self._tasks.stop()
