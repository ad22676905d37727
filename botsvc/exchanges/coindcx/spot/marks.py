"""Derives CoinDCX spot marks from the ticker, the order book and the stream.

Marks trigger stop-losses, so a mark must never be older than the previous one. A cached ticker from before a rise would
look like a fall, and trigger the trailing stop that the rise had moved up.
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

# The ticker is produced once a second with a time in whole seconds, and we know the exchange's clock to within two.
_MAX_AGE_SECONDS = 5
# The timeout for a ticker or book request: a slow one must not delay the marks that another can give.
_TIMEOUT_SECONDS = 1.5
# Order books per poll. Half of one second's rate limit, so that orders still get quotes while the ticker is down.
_MAX_BOOKS_PER_POLL = 8


@dataclass(frozen=True)
class _Mark:
    price: Decimal | None
    # By the monotonic clock.
    as_of: float


class SpotMarks:
    """The latest mark of each spot market, which never goes back in time."""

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
        # Stands in for a pair with no mark yet. Before a restart, the service may have acted on any price up to now.
        self._startup_mark = _Mark(None, time.monotonic())
        self._book_requested_at: dict[Pair, float] = {}

    async def poll(self, names: Mapping[Pair, str]) -> dict[Pair, Decimal]:
        """Return fresh marks for the pairs in `names`, from one ticker request.

        A pair with no usable ticker row falls back to its order book. If there are too many of those for one poll, the
        least recently requested go first. A ticker failure is raised only if no pair got a mark.
        """
        rows: Mapping[str, Any] = {}
        failure: ExchangeError | None = None
        try:
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                rows = await self._read_tickers()
        except TimeoutError:
            failure = NoAnswer(f"{TITLE} did not answer in time.")
        except ExchangeError as error:
            failure = error
        fresh = {pair for pair, name in names.items() if self._apply_ticker(pair, rows.get(name))}
        missing = sorted(names.keys() - fresh, key=lambda pair: self._book_requested_at.get(pair, -math.inf))
        fresh |= await self._poll_books(missing[:_MAX_BOOKS_PER_POLL], has_marks=bool(fresh))
        if failure and not fresh:
            raise failure
        return {pair: price for pair in fresh if (price := self._latest[pair].price)}

    def apply_quote(self, pair: Pair, quote: Quote, as_of: float) -> bool:
        """Make a quote's mid price the mark, unless a later mark is known. Return whether it has a mid price."""
        if not quote.bid or not quote.ask or quote.bid > quote.ask:
            return False
        if as_of >= self._latest.get(pair, self._startup_mark).as_of:
            self._latest[pair] = _Mark((quote.bid + quote.ask) / 2, as_of)
        return True

    def apply_event(self, event: Any, names: Mapping[Pair, str]) -> dict[Pair, Decimal] | None:
        """Record and return the last prices in a stream event. Return None if it is too old to act on."""
        if event.get("ts") and self._age(event["ts"]) > _MAX_AGE_SECONDS:
            return None
        prices, marks = dict(event["prices"]), {}
        for pair, name in names.items():
            with suppress(*wire.MALFORMED):
                if price := wire.positive(prices.get(name)):
                    marks[pair] = price
                    self._latest[pair] = _Mark(price, time.monotonic())
        return marks

    async def _poll_books(self, pairs: Sequence[Pair], *, has_marks: bool) -> set[Pair]:
        """Fetch order books concurrently, and return the pairs that got a mark.

        Once there is any mark to return, slow books get only a short time to finish.
        """
        marked: set[Pair] = set()
        timeout = asyncio.timeout(_TIMEOUT_SECONDS if has_marks else None)

        async def poll_book(pair: Pair) -> None:
            requested_at = self._book_requested_at[pair] = time.monotonic()
            with suppress(ExchangeError):
                if self.apply_quote(pair, await self._read_book(pair), requested_at):
                    marked.add(pair)
            if marked and timeout.when() is None:
                timeout.reschedule(asyncio.get_running_loop().time() + _TIMEOUT_SECONDS)

        with suppress(TimeoutError):
            async with timeout, asyncio.TaskGroup() as reads:
                for pair in pairs:
                    reads.create_task(poll_book(pair))
        return marked

    def _apply_ticker(self, pair: Pair, row: Any) -> bool:
        """Apply a ticker row, and return whether the pair now has a fresh mark.

        A row that is older than the latest mark cannot replace it. It confirms the mark if that lies between its bid
        and ask.
        """
        try:
            bid, ask, age = wire.amount(row["bid"]), wire.amount(row["ask"]), self._age(row["timestamp"])
        except wire.MALFORMED:
            return False
        if age > _MAX_AGE_SECONDS or bid <= 0:
            return False
        latest, as_of = self._latest.get(pair, self._startup_mark), time.monotonic() - age
        if as_of < latest.as_of:
            return latest.price is not None and bid <= latest.price <= ask
        return self.apply_quote(pair, Quote(bid, ask), as_of)

    def _age(self, timestamp: Any) -> float:
        created_at = wire.moment(timestamp)
        return math.inf if created_at is None else max(0, (self._server_clock.now() - created_at).total_seconds())
