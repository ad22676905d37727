"""Reads orders from the exchange, and passes the reports to the order tracker."""

import asyncio
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from datetime import timedelta
from itertools import count

from botsvc.domain.markets import MarketKind, Pair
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
# An order that was found not to be placed is still looked up for this long.
_KEEP_LOOKING = timedelta(minutes=15)


class OrderReconciler:
    """Brings stored orders up to date from the exchange, and waits for orders to fill or be cancelled."""

    def __init__(self, context: ServiceContext, order_tracker: OrderTracker) -> None:
        self._db = context.db
        self._context = context
        self._order_tracker = order_tracker
        # By `time.monotonic()`: when each connection may last have missed a fill, and when its last catch-up began.
        self._behind_at: dict[tuple[int, MarketKind], float] = {}
        self._caught_up_at: dict[tuple[int, MarketKind], float] = {}

    def mark_behind(self, account_conn: AccountConnection) -> None:
        """Note that the connection may have missed fills, as after a start or a reconnect."""
        self._behind_at[account_conn.account_id, account_conn.kind] = time.monotonic()

    def is_caught_up(self, account_conn: AccountConnection) -> bool:
        key = (account_conn.account_id, account_conn.kind)
        return key in self._caught_up_at and self._caught_up_at[key] >= self._behind_at.get(key, 0)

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
        started_at = time.monotonic()
        cursor = await self._db.read(accounts.cursor, account_conn.account_id, account_conn.kind)
        activity = await account_conn.session.activity(cursor)
        filled = await self._order_tracker.record(
            account_conn, activity.reports, None if activity.cursor == cursor else activity.cursor
        )
        self._caught_up_at[account_conn.account_id, account_conn.kind] = started_at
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
        are not waited for. Nor are the orders of exit goals.
        """

        async def due() -> list[Order]:
            return [
                order
                for order in await self.tracked_orders(account_conn)
                if order.pair == pair and order.is_due and not order.is_exit_attempt
            ]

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

    async def find_open_orders(self, account_conn: AccountConnection, pair: Pair) -> None:
        """Make one quick search for open orders, starting in one market, and ignore exchange errors."""
        with suppress(ExchangeError, TimeoutError):
            async with asyncio.timeout(_QUICK_CHECK_SECONDS):
                await self._order_tracker.record(account_conn, (await account_conn.session.open_orders([pair])).reports)

    async def sweep_open_orders(self, account_conn: AccountConnection, extra_pairs: Collection[Pair] = ()) -> bool:
        """Find and record resting orders, wherever they were placed. Return whether the search was complete.

        The search covers at least the markets of tracked orders and `extra_pairs`. Tracked orders that are no longer
        listed are read again, and so are the latest that are missing or were found not to be placed.
        """
        tracked = await self.tracked_orders(account_conn)
        listed = await account_conn.session.open_orders({order.pair for order in tracked} | set(extra_pairs))
        await self._order_tracker.record(account_conn, listed.reports)
        still_open = {report.exchange_id for report in listed.reports}
        missing = (await self.tracked_orders(account_conn, [OrderStatus.MISSING]))[-_MAX_MISSING_RECHECKS:]
        not_placed = await self.tracked_orders(account_conn, [OrderStatus.NOT_PLACED])
        since = self._context.clock() - _KEEP_LOOKING
        missing += [order for order in not_placed[-_MAX_MISSING_RECHECKS:] if order.created_at > since]
        await self.refresh_orders(
            account_conn, [order for order in tracked + missing if order.exchange_id not in still_open]
        )
        return listed.complete
