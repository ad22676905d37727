"""Spot marks, from the ticker, the book and the stream.

They fire stop-losses, so one must never be older than the one before it: a cached ticker from before a rise would
look like a fall, and fire the trailing stop that the rise had moved up.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from botsvc.domain.markets import Pair, Quote
from botsvc.exchanges import wire
from botsvc.exchanges.coindcx.rest import TITLE
from botsvc.exchanges.errors import ExchangeError, NoAnswer
from botsvc.exchanges.server_clock import ServerClock

# A ticker is made each second and timed in whole seconds, and the exchange's clock is known to within two.
_TOO_OLD_SECONDS = 5
# One slow request must not hold up the marks that another can give.
_PATIENCE_SECONDS = 1.5
# Half of a second's requests, so that orders still get their prices while the ticker is down.
_MOST_BOOKS = 8


@dataclass(frozen=True)
class _Mark:
    price: Decimal | None
    # By the monotonic clock.
    as_of: float


class SpotMarks:
    def __init__(
        self,
        read_tickers: Callable[[], Awaitable[Mapping[str, Any]]],
        read_book: Callable[[Pair], Awaitable[Quote]],
        server_clock: ServerClock,
    ) -> None:
        self._read_tickers = read_tickers
        self._read_book = read_book
        self._server_clock = server_clock
        self._latest: dict[Pair, _Mark] = {}
        # Before a restart, the service may have acted on any price up to now.
        self._unknown = _Mark(None, time.monotonic())
        self._book_asked_at: dict[Pair, float] = {}

    async def poll(self, names: Mapping[Pair, str]) -> dict[Pair, Decimal]:
        """From one ticker. Books stand in where that will not do, taking turns when there are many."""
        rows: Mapping[str, Any] = {}
        failure: ExchangeError | None = None
        try:
            async with asyncio.timeout(_PATIENCE_SECONDS):
                rows = await self._read_tickers()
        except TimeoutError:
            failure = NoAnswer(f"{TITLE} did not answer in time.")
        except ExchangeError as error:
            failure = error
        fresh = {pair for pair, name in names.items() if self._take_ticker(pair, rows.get(name))}
        lacking = sorted(names.keys() - fresh, key=lambda pair: self._book_asked_at.get(pair, -math.inf))
        fresh |= await self._take_books(lacking[:_MOST_BOOKS], has_marks=bool(fresh))
        if failure and not fresh:
            raise failure
        return {pair: price for pair in fresh if (price := self._latest[pair].price)}

    def apply_quote(self, pair: Pair, quote: Quote, as_of: float) -> bool:
        """Whether it has a middle. That becomes the mark, unless a later one is known."""
        if not quote.bid or not quote.ask or quote.bid > quote.ask:
            return False
        if as_of >= self._latest.get(pair, self._unknown).as_of:
            self._latest[pair] = _Mark((quote.bid + quote.ask) / 2, as_of)
        return True

    def apply_event(self, event: Any, names: Mapping[Pair, str]) -> dict[Pair, Decimal] | None:
        """The last prices in a stream's event. None when it comes too late to act on."""
        if event.get("ts") and self._age(event["ts"]) > _TOO_OLD_SECONDS:
            return None
        prices, marks = dict(event["prices"]), {}
        for pair, name in names.items():
            with suppress(*wire.MALFORMED):
                if price := wire.positive(prices.get(name)):
                    marks[pair] = price
                    self._latest[pair] = _Mark(price, time.monotonic())
        return marks

    async def _take_books(self, pairs: Sequence[Pair], *, has_marks: bool) -> set[Pair]:
        """Those that gave a mark. Once there is any mark to return, slow books are not waited for."""
        taken: set[Pair] = set()
        patience = asyncio.timeout(_PATIENCE_SECONDS if has_marks else None)

        async def take(pair: Pair) -> None:
            asked_at = self._book_asked_at[pair] = time.monotonic()
            with suppress(ExchangeError):
                if self.apply_quote(pair, await self._read_book(pair), asked_at):
                    taken.add(pair)
            if taken and patience.when() is None:
                patience.reschedule(asyncio.get_running_loop().time() + _PATIENCE_SECONDS)

        with suppress(TimeoutError):
            async with patience, asyncio.TaskGroup() as reads:
                for pair in pairs:
                    reads.create_task(take(pair))
        return taken

    def _take_ticker(self, pair: Pair, row: Any) -> bool:
        """One that is older than the latest mark can only confirm it."""
        try:
            bid, ask, age = wire.amount(row["bid"]), wire.amount(row["ask"]), self._age(row["timestamp"])
        except wire.MALFORMED:
            return False
        if age > _TOO_OLD_SECONDS or bid <= 0:
            return False
        latest, as_of = self._latest.get(pair, self._unknown), time.monotonic() - age
        if as_of < latest.as_of:
            return latest.price is not None and bid <= latest.price <= ask
        return self.apply_quote(pair, Quote(bid, ask), as_of)

    def _age(self, timestamp: Any) -> float:
        made_at = wire.moment(timestamp)
        return math.inf if made_at is None else max(0, (self._server_clock.now() - made_at).total_seconds())
