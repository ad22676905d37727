"""Streams Coinstore marks: the mid price, or the last price while one side of the book is empty."""

from collections.abc import AsyncGenerator, Collection
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal

from botsvc.common.timings import Timings
from botsvc.domain.markets import Pair
from botsvc.exchanges import wire
from botsvc.exchanges.cache import RULES_MAX_AGE, Cached
from botsvc.exchanges.coinstore import market_data
from botsvc.exchanges.coinstore.connection import Frame, connect
from botsvc.exchanges.coinstore.parse import Catalogue
from botsvc.exchanges.ports import Subscribed


@dataclass
class _Subscription:
    """One subscribed market's channels, and the state needed to derive its mark."""

    channels: list[str]
    last: Decimal | None = None
    lacks_a_side: bool = False

    def mark_after(self, frame: Frame) -> Decimal | None:
        """Apply a depth or ticker frame, and return the mark if it gives one."""
        if frame["T"] == "ticker":
            self.last = market_data.ticker(frame).day.last
        elif middle := market_data.book(frame).quote.middle:
            self.lacks_a_side = False
            return middle
        else:
            self.lacks_a_side = True
        return self.last if self.lacks_a_side else None


async def stream_marks(
    url: str, catalogues: Cached[Catalogue], wanted: Collection[Pair], timings: Timings
) -> AsyncGenerator[Subscribed | dict[Pair, Decimal]]:
    """Connect, yield Subscribed, then yield marks, subscribing and unsubscribing as `wanted` changes."""
    subscriptions: dict[Pair, _Subscription] = {}
    async with connect(url, await catalogues.get(RULES_MAX_AGE), timings) as connection:
        yield Subscribed()
        while True:
            catalogue = await catalogues.get(RULES_MAX_AGE)
            for pair in [pair for pair in subscriptions if pair not in wanted]:
                await connection.send("UNSUB", subscriptions.pop(pair).channels)
            # One command per market, since a single refused channel name may fail the whole command.
            for pair in [pair for pair in wanted if pair not in subscriptions and pair in catalogue.listings]:
                name = catalogue.listings[pair].symbol.lower()
                subscriptions[pair] = _Subscription([f"{name}@depth@5", f"{name}@ticker"])
                await connection.send("SUB", subscriptions[pair].channels)

            frame, mark = await connection.receive(timings.hint_seconds), None
            listing = catalogue.named(frame.get("symbol")) or catalogue.named(frame.get("instrumentId"))
            if frame.get("T") in ("depth", "ticker") and listing and (pair := listing.market.pair) in subscriptions:
                with suppress(*wire.MALFORMED):
                    mark = subscriptions[pair].mark_after(frame)
                if mark and pair in wanted and listing.market.active:
                    yield {pair: mark}
