"""Marks from Coinstore's public stream: the middle of the book, or the last price while a side is empty."""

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
class _Followed:
    channels: list[str]
    last: Decimal | None = None
    lacks_a_side: bool = False

    def mark_after(self, frame: Frame) -> Decimal | None:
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
    followed: dict[Pair, _Followed] = {}
    async with connect(url, await catalogues.get(RULES_MAX_AGE), timings) as connection:
        yield Subscribed()
        while True:
            catalogue = await catalogues.get(RULES_MAX_AGE)
            for pair in [pair for pair in followed if pair not in wanted]:
                await connection.send("UNSUB", followed.pop(pair).channels)
            # A command for each market, since one name that is refused may spoil the rest.
            for pair in [pair for pair in wanted if pair not in followed and pair in catalogue.listings]:
                name = catalogue.listings[pair].symbol.lower()
                followed[pair] = _Followed([f"{name}@depth@5", f"{name}@ticker"])
                await connection.send("SUB", followed[pair].channels)

            frame, mark = await connection.receive(timings.hint_seconds), None
            listing = catalogue.named(frame.get("symbol")) or catalogue.named(frame.get("instrumentId"))
            if frame.get("T") in ("depth", "ticker") and listing and (pair := listing.market.pair) in followed:
                with suppress(*wire.MALFORMED):
                    mark = followed[pair].mark_after(frame)
                if mark and pair in wanted and listing.market.active:
                    yield {pair: mark}
