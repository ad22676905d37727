"""Asking an exchange what is true, and handing its answers to the ledger."""

import asyncio
from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import count

from botsvc.domain.markets import Pair, Side
from botsvc.domain.orders import RESTING, Order, State
from botsvc.exchanges.errors import ExchangeError
from botsvc.exchanges.ports import OrderRef
from botsvc.services.core import Core
from botsvc.services.ledger import Ledger
from botsvc.services.links import Link
from botsvc.storage import accounts, orders

_WATCHED = RESTING | {State.UNKNOWN}
_QUICK_LOOK_SECONDS = 3
_CANCEL_CHECK_SECONDS = 0.1
_MISSING_RECHECKED = 10


class Reconciler:
    def __init__(self, core: Core, ledger: Ledger) -> None:
        self._db = core.db
        self._core = core
        self._ledger = ledger

    async def watched(self, link: Link, states: Collection[State] = _WATCHED) -> list[Order]:
        found = await self._db.read(orders.in_states, states, [link.account_id])
        return [order for order in found if order.pair.kind is link.kind]

    async def catch_up(self, link: Link) -> tuple[set[str], bool]:
        """Returns the exchange's ids of the orders reported, and whether any had a new fill."""
        cursor = await self._db.read(accounts.cursor, link.account_id, link.kind)
        activity = await link.session.activity(cursor)
        filled = await self._ledger.record(
            link, activity.reports, None if activity.cursor == cursor else activity.cursor
        )
        return {report.exchange_id for report in activity.reports}, filled

    async def read(self, link: Link, wanted: Sequence[Order]) -> list[Order]:
        """Returns those that the exchange did not find."""
        if not wanted:
            return []
        reports = await link.session.read_orders([OrderRef.of(order) for order in wanted])
        await self._ledger.record(link, reports)
        found = {report.exchange_id for report in reports}
        return [order for order in wanted if order.exchange_id not in found]

    async def look_for_unknown(self, link: Link) -> None:
        """One quick look, so that no order is refused or shrunk over a doubt that the exchange could end at once."""
        with suppress(ExchangeError, TimeoutError):
            async with asyncio.timeout(_QUICK_LOOK_SECONDS):
                await self.catch_up(link)
                await self.read(link, [order for order in await self.watched(link) if order.is_due])

    async def settle(self, link: Link, pair: Pair) -> None:
        """Waits, for about as long as a crossing limit lives, until the market's orders have filled or ended."""

        async def due() -> list[Order]:
            return [order for order in await self.watched(link) if order.pair == pair and order.is_due]

        if any(order.state is State.UNKNOWN for order in await due()):
            await self.look_for_unknown(link)
        with suppress(ExchangeError, TimeoutError):
            async with asyncio.timeout(self._core.settings.crossing_seconds + _QUICK_LOOK_SECONDS):
                for looks in count():
                    if not (waiting := [order for order in await due() if order.state is not State.UNKNOWN]):
                        return
                    await asyncio.sleep(min(looks, 4) * self._core.pace.eager_seconds / 4)
                    await self.read(link, waiting)

    async def cancel_now(self, link: Link, wanted: Sequence[Order]) -> None:
        """Asks the canceller, and gives it a moment."""
        ids = {order.id for order in wanted}
        if not ids:
            return
        await self._db.write(orders.ask_to_cancel, wanted, self._core.clock())
        with suppress(TimeoutError):
            async with asyncio.timeout(2 * _QUICK_LOOK_SECONDS):
                while any(order.id in ids for order in await self.watched(link, RESTING)):  # noqa: ASYNC110
                    await asyncio.sleep(_CANCEL_CHECK_SECONDS)

    async def clear_the_way(self, link: Link, pair: Pair, side: Side) -> None:
        """Cancels the resting exits that hold what a more pressing one needs."""
        with suppress(ExchangeError, TimeoutError):
            async with asyncio.timeout(_QUICK_LOOK_SECONDS):
                await self._ledger.record(link, (await link.session.open_orders([pair])).reports)
        resting = await self.watched(link, RESTING)
        await self.cancel_now(
            link, [each for each in resting if (each.pair, each.side) == (pair, side) and not each.is_entry]
        )

    async def sweep(self, link: Link, also: Collection[Pair] = ()) -> bool:
        """Finds resting orders, wherever they were placed. Returns whether the search was complete."""
        watched = await self.watched(link)
        listed = await link.session.open_orders({order.pair for order in watched} | set(also))
        await self._ledger.record(link, listed.reports)
        still_open = {report.exchange_id for report in listed.reports}
        missing = (await self.watched(link, [State.MISSING]))[-_MISSING_RECHECKED:]
        await self.read(link, [order for order in watched + missing if order.exchange_id not in still_open])
        return listed.complete
