"""One poll of a Coinstore account: from its balances to its new fills, and from those to their orders."""

from collections.abc import Collection, Sequence
from functools import partial

from botsvc.common.clock import to_millis
from botsvc.common.throttle import Priority
from botsvc.common.timings import Timings
from botsvc.domain.markets import Balance, Pair
from botsvc.domain.orders import OrderReport
from botsvc.exchanges.cache import NEW_MARKET_MAX_AGE, RULES_MAX_AGE
from botsvc.exchanges.coinstore.cursor import PollCursor
from botsvc.exchanges.coinstore.fills import FillCache
from botsvc.exchanges.coinstore.order_reader import OrderReader
from botsvc.exchanges.coinstore.venue import SpotVenue
from botsvc.exchanges.ports import Activity
from botsvc.exchanges.server_clock import ServerClock

# Markets for one poll; the next goes on from there.
_LIKELY_A_POLL = 6
_POSSIBLE_A_POLL = 2
# How long an order that has traded is asked for while it cannot be read.
_UNREAD_MILLIS = 3_600_000


class FillSearch:
    def __init__(
        self, venue: SpotVenue, fills: FillCache, reading: OrderReader, server_clock: ServerClock, timings: Timings
    ) -> None:
        self._venue = venue
        self._fills = fills
        self._reading = reading
        self._server_clock = server_clock
        self._wait = int(timings.explain_seconds * 1000)

    async def run(self, cursor: str | None, balances: Sequence[Balance]) -> Activity:
        now = to_millis(self._server_clock.now())
        if cursor is None:
            return Activity([], str(PollCursor.start(balances, now)))
        trail, before = PollCursor.from_json(cursor), PollCursor.from_json(cursor)
        trail.apply_balances(balances)
        pairs, known = await self._pairs(trail.unexplained), {balance.asset for balance in balances}

        for pair in trail.likely_markets(pairs, before)[:_LIKELY_A_POLL]:
            await self._search(trail, pair, now)
        trail.update_change_times(before, now)
        for _ in range(_POSSIBLE_A_POLL):
            for pair in trail.possible_markets(pairs, known, self._wait, now)[:1]:
                await self._search(trail, pair, now)
                trail.update_change_times(before, now)
        trail.drop_searched_changes(pairs, known, self._wait)
        reports = await self._read_traded(trail, now)
        return Activity(reports, str(trail))

    async def _pairs(self, moved: Collection[str]) -> Collection[Pair]:
        """A coin that no market has may have been listed since."""
        if not moved:
            return ()
        pairs = (await self._venue.catalogue.get(RULES_MAX_AGE)).listings.keys()
        if set(moved) <= {asset for pair in pairs for asset in (pair.base, pair.quote)}:
            return pairs
        return (await self._venue.catalogue.get(NEW_MARKET_MAX_AGE)).listings.keys()

    async def _search(self, trail: PollCursor, pair: Pair, now: int) -> None:
        trail.apply_matches(pair, await self._fills.fetch_latest(pair, partial(trail.is_old, pair)), now)

    async def _read_traded(self, trail: PollCursor, now: int) -> list[OrderReport]:
        """An order can lag its fills, or not be found at all for a moment. It is then read again at the next poll."""
        reports = []
        for order_id, found_at in list(trail.unread.items()):
            report = await self._reading.by_id(order_id, Priority.POLL)
            reports += [report] if report else []
            caught_up = report and report.filled and report.filled >= self._fills.filled_quantity(order_id)
            if caught_up or now - found_at > _UNREAD_MILLIS:
                del trail.unread[order_id]
        return reports
