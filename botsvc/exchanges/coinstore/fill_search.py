"""Polls a Coinstore account: its balances lead to its new fills, and those to their orders."""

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

# How many markets one poll searches. The next poll continues with the rest.
_LIKELY_PER_POLL = 6
_POSSIBLE_PER_POLL = 2
# How long polls keep retrying an order that has traded but cannot be read, or does not show its fills.
_MAX_ORDER_LAG_MILLIS = 3_600_000


class FillSearch:
    """Finds the orders that have traded, by searching the markets whose balances changed."""

    def __init__(
        self, venue: SpotVenue, fills: FillCache, reader: OrderReader, server_clock: ServerClock, timings: Timings
    ) -> None:
        self._venue = venue
        self._fills = fills
        self._reader = reader
        self._server_clock = server_clock
        self._wait_millis = int(timings.explain_seconds * 1000)

    async def run(self, cursor: str | None, balances: Sequence[Balance]) -> Activity:
        """Run one poll, given the current balances. With no cursor, only record them as the starting point."""
        now = to_millis(self._server_clock.now())
        if cursor is None:
            return Activity([], str(PollCursor.start(balances, now)))
        state, before = PollCursor.from_json(cursor), PollCursor.from_json(cursor)
        state.apply_balances(balances)
        pairs, account_assets = await self._pairs(state.unexplained), {balance.asset for balance in balances}

        for pair in state.likely_markets(pairs, before)[:_LIKELY_PER_POLL]:
            await self._search(state, pair, now)
        state.update_change_times(before, now)
        for _ in range(_POSSIBLE_PER_POLL):
            for pair in state.possible_markets(pairs, account_assets, self._wait_millis, now)[:1]:
                await self._search(state, pair, now)
                state.update_change_times(before, now)
        state.drop_searched_changes(pairs, account_assets, self._wait_millis)
        reports = await self._read_traded(state, now)
        return Activity(reports, str(state))

    async def _pairs(self, changed_assets: Collection[str]) -> Collection[Pair]:
        """Return the listed pairs, or none if no balance has changed.

        The list is refreshed if a changed asset is in no market, since it may have been listed recently.
        """
        if not changed_assets:
            return ()
        pairs = (await self._venue.catalogue.get(RULES_MAX_AGE)).listings.keys()
        if set(changed_assets) <= {asset for pair in pairs for asset in (pair.base, pair.quote)}:
            return pairs
        return (await self._venue.catalogue.get(NEW_MARKET_MAX_AGE)).listings.keys()

    async def _search(self, cursor: PollCursor, pair: Pair, now: int) -> None:
        cursor.apply_matches(pair, await self._fills.fetch_latest(pair, partial(cursor.is_old, pair)), now)

    async def _read_traded(self, cursor: PollCursor, now: int) -> list[OrderReport]:
        """Read the orders that have new fills.

        An order can lag its fills, or briefly not be found at all. It is then read again at the next poll.
        """
        reports = []
        for order_id, found_at in list(cursor.unread.items()):
            report = await self._reader.by_id(order_id, Priority.POLL)
            reports += [report] if report else []
            caught_up = report and report.filled and report.filled >= self._fills.filled_quantity(order_id)
            if caught_up or now - found_at > _MAX_ORDER_LAG_MILLIS:
                del cursor.unread[order_id]
        return reports
