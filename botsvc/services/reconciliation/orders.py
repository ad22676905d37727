"""Reads orders from the exchange, and passes the reports to the order tracker."""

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

_TRACKED_STATES = RESTING | {OrderStatus.UNKNOWN}
_QUICK_CHECK_SECONDS = 3
_CANCEL_CHECK_SECONDS = 0.1
_MAX_MISSING_RECHECKS = 10


class OrderReconciler:
    """Brings stored orders up to date from the exchange, and waits for orders to fill or be cancelled."""

    def __init__(self, context: ServiceContext, order_tracker: OrderTracker) -> None:
        self._db = context.db
        self._context = context
        self._order_tracker = order_tracker

    async def tracked_orders(
        self, account_conn: AccountConnection, states: Collection[OrderStatus] = _TRACKED_STATES
    ) -> list[Order]:
        """Return the connection's stored orders in these states; by default, resting or of unknown outcome."""
        found = await self._db.read(orders.in_states, states, [account_conn.account_id])
        return [order for order in found if order.pair.kind is account_conn.kind]

    async def catch_up(self, account_conn: AccountConnection) -> tuple[set[str], bool]:
        """Record the account's activity since the stored cursor.

        Return the exchange's ids of the orders reported, and whether any had a new fill.
        """
        cursor = await self._db.read(accounts.cursor, account_conn.account_id, account_conn.kind)
        activity = await account_conn.session.activity(cursor)
        filled = await self._order_tracker.record(
            account_conn, activity.reports, None if activity.cursor == cursor else activity.cursor
        )
        return {report.exchange_id for report in activity.reports}, filled

    async def refresh_orders(self, account_conn: AccountConnection, targets: Sequence[Order]) -> list[Order]:
        """Read these orders from the exchange and record them. Return those that the exchange did not find."""
        if not targets:
            return []
        reports = await account_conn.session.read_orders([OrderRef.of(order) for order in targets])
        await self._order_tracker.record(account_conn, reports)
        found = {report.exchange_id for report in reports}
        return [order for order in targets if order.exchange_id not in found]

    async def resolve_unknown_orders(self, account_conn: AccountConnection) -> None:
        """Make one quick attempt to learn the outcome of pending orders, ignoring exchange errors.

        This keeps a new order from being refused or reduced over an unknown outcome that the exchange could report at
        once.
        """
        with suppress(ExchangeError, TimeoutError):
            async with asyncio.timeout(_QUICK_CHECK_SECONDS):
                await self.catch_up(account_conn)
                await self.refresh_orders(
                    account_conn, [order for order in await self.tracked_orders(account_conn) if order.is_due]
                )

    async def wait_for_pending_orders(self, account_conn: AccountConnection, pair: Pair) -> None:
        """Wait until the pair's market and crossing orders have filled or ended.

        Give up after about the lifetime of a crossing limit order. Orders of unknown outcome get one quick check, and
        are not waited for.
        """

        async def due() -> list[Order]:
            return [order for order in await self.tracked_orders(account_conn) if order.pair == pair and order.is_due]

        if any(order.state is OrderStatus.UNKNOWN for order in await due()):
            await self.resolve_unknown_orders(account_conn)
        with suppress(ExchangeError, TimeoutError):
            async with asyncio.timeout(self._context.settings.crossing_seconds + _QUICK_CHECK_SECONDS):
                for attempt in count():
                    if not (waiting := [order for order in await due() if order.state is not OrderStatus.UNKNOWN]):
                        return
                    await asyncio.sleep(min(attempt, 4) * self._context.timings.eager_seconds / 4)
                    await self.refresh_orders(account_conn, waiting)

    async def cancel_now(self, account_conn: AccountConnection, targets: Sequence[Order]) -> None:
        """Have the canceller cancel these orders, and wait a few seconds at most for them to stop resting."""
        ids = {order.id for order in targets}
        if not ids:
            return
        await self._db.write(orders.request_cancel, targets, self._context.clock())
        with suppress(TimeoutError):
            async with asyncio.timeout(2 * _QUICK_CHECK_SECONDS):
                while any(order.id in ids for order in await self.tracked_orders(account_conn, RESTING)):  # noqa: ASYNC110
                    await asyncio.sleep(_CANCEL_CHECK_SECONDS)

    async def cancel_resting_exits(self, account_conn: AccountConnection, pair: Pair, side: Side) -> None:
        """Cancel the resting exit orders on one side of a market, to free what a more urgent exit needs."""
        with suppress(ExchangeError, TimeoutError):
            async with asyncio.timeout(_QUICK_CHECK_SECONDS):
                await self._order_tracker.record(account_conn, (await account_conn.session.open_orders([pair])).reports)
        resting = await self.tracked_orders(account_conn, RESTING)
        await self.cancel_now(
            account_conn, [each for each in resting if (each.pair, each.side) == (pair, side) and not each.is_entry]
        )

    async def sweep_open_orders(self, account_conn: AccountConnection, extra_pairs: Collection[Pair] = ()) -> bool:
        """Find and record resting orders, wherever they were placed. Return whether the search was complete.

        The search covers at least the markets of tracked orders and `extra_pairs`. Tracked orders that are no longer
        listed, and the latest missing ones, are read again.
        """
        tracked = await self.tracked_orders(account_conn)
        listed = await account_conn.session.open_orders({order.pair for order in tracked} | set(extra_pairs))
        await self._order_tracker.record(account_conn, listed.reports)
        still_open = {report.exchange_id for report in listed.reports}
        missing = (await self.tracked_orders(account_conn, [OrderStatus.MISSING]))[-_MAX_MISSING_RECHECKS:]
        await self.refresh_orders(
            account_conn, [order for order in tracked + missing if order.exchange_id not in still_open]
        )
        return listed.complete
