"""Asking an exchange what is true, and handing its answers to the ledger."""

import asyncio
from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import count

from botsvc.domain.markets import Pair, Side
from botsvc.domain.orders import RESTING, Order, OrderStatus
from botsvc.exchanges.errors import ExchangeError
from botsvc.exchanges.ports import OrderRef
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.tracking.order_tracker import OrderTracker
from botsvc.storage.repositories import accounts, orders

_WATCHED = RESTING | {OrderStatus.UNKNOWN}
_QUICK_LOOK_SECONDS = 3
_CANCEL_CHECK_SECONDS = 0.1
_MISSING_RECHECKED = 10


class OrderReconciler:
    def __init__(self, context: ServiceContext, order_tracker: OrderTracker) -> None:
        self._db = context.db
        self._context = context
        self._order_tracker = order_tracker

    async def tracked_orders(
        self, account_conn: AccountConnection, states: Collection[OrderStatus] = _WATCHED
    ) -> list[Order]:
        found = await self._db.read(orders.in_states, states, [account_conn.account_id])
        return [order for order in found if order.pair.kind is account_conn.kind]

    async def catch_up(self, account_conn: AccountConnection) -> tuple[set[str], bool]:
        """Returns the exchange's ids of the orders reported, and whether any had a new fill."""
        cursor = await self._db.read(accounts.cursor, account_conn.account_id, account_conn.kind)
        activity = await account_conn.session.activity(cursor)
        filled = await self._order_tracker.record(
            account_conn, activity.reports, None if activity.cursor == cursor else activity.cursor
        )
        return {report.exchange_id for report in activity.reports}, filled

    async def refresh_orders(self, account_conn: AccountConnection, wanted: Sequence[Order]) -> list[Order]:
        """Returns those that the exchange did not find."""
        if not wanted:
            return []
        reports = await account_conn.session.read_orders([OrderRef.of(order) for order in wanted])
        await self._order_tracker.record(account_conn, reports)
        found = {report.exchange_id for report in reports}
        return [order for order in wanted if order.exchange_id not in found]

    async def resolve_unknown_orders(self, account_conn: AccountConnection) -> None:
        """One quick look, so that no order is refused or shrunk over a doubt that the exchange could end at once."""
        with suppress(ExchangeError, TimeoutError):
            async with asyncio.timeout(_QUICK_LOOK_SECONDS):
                await self.catch_up(account_conn)
                await self.refresh_orders(
                    account_conn, [order for order in await self.tracked_orders(account_conn) if order.is_due]
                )

    async def wait_for_pending_orders(self, account_conn: AccountConnection, pair: Pair) -> None:
        """Waits, for about as long as a crossing limit lives, until the market's orders have filled or ended."""

        async def due() -> list[Order]:
            return [order for order in await self.tracked_orders(account_conn) if order.pair == pair and order.is_due]

        if any(order.state is OrderStatus.UNKNOWN for order in await due()):
            await self.resolve_unknown_orders(account_conn)
        with suppress(ExchangeError, TimeoutError):
            async with asyncio.timeout(self._context.settings.crossing_seconds + _QUICK_LOOK_SECONDS):
                for looks in count():
                    if not (waiting := [order for order in await due() if order.state is not OrderStatus.UNKNOWN]):
                        return
                    await asyncio.sleep(min(looks, 4) * self._context.timings.eager_seconds / 4)
                    await self.refresh_orders(account_conn, waiting)

    async def cancel_now(self, account_conn: AccountConnection, wanted: Sequence[Order]) -> None:
        """Asks the canceller, and gives it a moment."""
        ids = {order.id for order in wanted}
        if not ids:
            return
        await self._db.write(orders.request_cancel, wanted, self._context.clock())
        with suppress(TimeoutError):
            async with asyncio.timeout(2 * _QUICK_LOOK_SECONDS):
                while any(order.id in ids for order in await self.tracked_orders(account_conn, RESTING)):  # noqa: ASYNC110
                    await asyncio.sleep(_CANCEL_CHECK_SECONDS)

    async def cancel_resting_exits(self, account_conn: AccountConnection, pair: Pair, side: Side) -> None:
        """Cancels the resting exits that hold what a more pressing one needs."""
        with suppress(ExchangeError, TimeoutError):
            async with asyncio.timeout(_QUICK_LOOK_SECONDS):
                await self._order_tracker.record(account_conn, (await account_conn.session.open_orders([pair])).reports)
        resting = await self.tracked_orders(account_conn, RESTING)
        await self.cancel_now(
            account_conn, [each for each in resting if (each.pair, each.side) == (pair, side) and not each.is_entry]
        )

    async def sweep_open_orders(self, account_conn: AccountConnection, also: Collection[Pair] = ()) -> bool:
        """Finds resting orders, wherever they were placed. Returns whether the search was complete."""
        watched = await self.tracked_orders(account_conn)
        listed = await account_conn.session.open_orders({order.pair for order in watched} | set(also))
        await self._order_tracker.record(account_conn, listed.reports)
        still_open = {report.exchange_id for report in listed.reports}
        missing = (await self.tracked_orders(account_conn, [OrderStatus.MISSING]))[-_MISSING_RECHECKED:]
        await self.refresh_orders(
            account_conn, [order for order in watched + missing if order.exchange_id not in still_open]
        )
        return listed.complete
