"""One feed of mark prices for each venue, shared by all users, and running only while something follows it."""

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
_USABLE_POLLS = 5
_ASKING_SECONDS = 3
_WAITING_A_POLL = 2

# The marks between these two concern a listener no more than the one that it last saw.
Band = tuple[Decimal, Decimal]
_NO_BAND = (ZERO, ZERO)


class MarkFeed:
    def __init__(self, venue: Venue, timings: Timings, tasks: Tasks) -> None:
        self._venue = venue
        self._timings = timings
        self._tasks = tasks
        self._running: list[asyncio.Task[None]] = []
        self._wakeup = Wakeup()
        self._marks: dict[Pair, tuple[Decimal, float]] = {}
        self._listeners: dict[Pair, dict[Callable[[], None], Band]] = {}
        self._can_wait: set[Callable[[], None]] = set()
        self._asked_at: dict[Pair, float] = {}
        self._stream = (
            ReconnectingStream(
                partial(venue.mark_stream, self._listeners.keys()), timings, self._take, self._wakeup.set
            )
            if isinstance(venue, StreamsMarks)
            else None
        )

    def follow(
        self, listener: Callable[[], None], before: set[Pair], after: set[Pair], *, can_wait: bool = False
    ) -> None:
        """Moves a listener from one set of pairs to another. It is called when one of their marks changes."""
        (self._can_wait.add if can_wait and after else self._can_wait.discard)(listener)
        for pair in after - before:
            # Left from an earlier position, it would be taken for today's price.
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
        now = time.monotonic()
        for pair, mark in marks.items():
            moved = self._marks.get(pair, (None, 0))[0] != mark
            self._marks[pair] = (mark, now)
            for listener, (low, high) in self._listeners.get(pair, {}).items() if moved else ():
                if not low <= mark <= high:
                    listener()

    def spare(self, listener: Callable[[], None], pairs: Collection[Pair], bands: Mapping[Pair, Band]) -> None:
        """It is not called for a mark inside its band. A pair with none calls it for every change."""
        for pair in pairs:
            self._listeners[pair][listener] = bands.get(pair, _NO_BAND)

    def updated_at(self, pair: Pair) -> float:
        return self._marks.get(pair, (None, -math.inf))[1]

    def recent(self, pairs: Collection[Pair], max_age: float) -> dict[Pair, Decimal]:
        oldest = time.monotonic() - max_age
        return {pair: self._marks[pair][0] for pair in pairs if self.updated_at(pair) >= oldest}

    def usable(self, pairs: Collection[Pair]) -> dict[Pair, Decimal]:
        return self.recent(pairs, _USABLE_POLLS * self._timings.mark_seconds)

    async def fresh(self, pairs: Collection[Pair]) -> dict[Pair, Decimal]:
        with suppress(ExchangeError, TimeoutError):
            async with asyncio.timeout(_ASKING_SECONDS):
                await self._refresh(pairs)
        return self.usable(pairs)

    async def _refresh(self, pairs: Collection[Pair]) -> None:
        """Where there is no mark, the middle of the book stands in."""
        if isinstance(self._venue, HasMarks):
            asked_at = time.monotonic()
            self._offer_since(asked_at, await self._venue.marks(pairs) if pairs else {})
            return
        for pair in pairs:
            asked_at = self._asked_at[pair] = time.monotonic()
            with suppress(ExchangeError):
                quote = await self._venue.quote(pair, self._timings.mark_seconds / 4)
                if quote.middle:
                    self._offer_since(asked_at, {pair: quote.middle})

    def _offer_since(self, asked_at: float, marks: Mapping[Pair, Decimal]) -> None:
        """A slow reply must not replace what the stream has said meanwhile."""
        self.offer({pair: mark for pair, mark in marks.items() if self.updated_at(pair) <= asked_at})

    def _next_to_ask(self, stale: set[Pair]) -> Collection[Pair]:
        """Where each pair costs a request, price alerts take turns behind positions and stops."""
        if isinstance(self._venue, HasMarks):
            return stale
        waiting = {pair for pair in stale if self._listeners[pair].keys() <= self._can_wait}
        return [*stale - waiting, *sorted(waiting, key=lambda pair: self._asked_at.get(pair, 0))[:_WAITING_A_POLL]]

    async def _take(self, marks: dict[Pair, Decimal]) -> None:
        self.offer(marks)

    async def _poll(self) -> float:
        """Asks for what the stream, if there is one, has not given lately."""
        if stale := self._listeners.keys() - self.recent(self._listeners, self._timings.mark_seconds).keys():
            try:
                await self._refresh(self._next_to_ask(stale))
            except ExchangeError as error:
                log.info("marks failed", reason=str(error))
            if self._stream:
                self._stream.suspect()
        return self._timings.mark_seconds / 2


class MarkFeeds:
    def __init__(self, timings: Timings) -> None:
        self._timings = timings
        self._tasks = Tasks()
        self._feeds: dict[Venue, MarkFeed] = {}

    def of(self, venue: Venue) -> MarkFeed:
        venue = underlying_venue(venue)
        if venue not in self._feeds:
            self._feeds[venue] = MarkFeed(venue, self._timings, self._tasks)
        return self._feeds[venue]

    async def stop(self) -> None:
        await self._tasks.stop()
