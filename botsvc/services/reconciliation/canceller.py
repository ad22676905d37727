"""Cancels an account's orders once their `cancel_at` has come, and retries until the exchange confirms.

It runs apart from the account's job queue, so that a cancel never waits behind an order that is slow to place.
"""

import time
from collections.abc import Awaitable
from contextlib import suppress
from dataclasses import dataclass

from sqlalchemy import Connection

from botsvc.domain.events import OrderChange
from botsvc.domain.orders import RESTING, Order
from botsvc.exchanges.errors import ExchangeError, KeyRefused
from botsvc.exchanges.ports import CancelsBatches, OrderRef
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.reconciliation.orders import OrderReconciler
from botsvc.services.tracking.order_tracker import OrderTracker
from botsvc.storage.repositories import orders

_ATTEMPTS_BEFORE_NOTIFYING = 3
# A long /cancel all goes in rounds, so that the user gets the first results while the rest are sent. A round is larger
# where the exchange cancels in batches.
_ROUND_SIZE, _BATCH_ROUND_SIZE = 10, 50


@dataclass
class _Attempts:
    """The attempts so far to cancel one order."""

    count: int = 0
    next_at: float = 0
    reason: str | None = None


class Canceller:
    """Sends and retries the cancels of one account connection."""

    def __init__(
        self,
        context: ServiceContext,
        account_conn: AccountConnection,
        order_tracker: OrderTracker,
        reconciler: OrderReconciler,
    ) -> None:
        self._context = context
        self._account_conn = account_conn
        self._order_tracker = order_tracker
        self._reconciler = reconciler
        self._attempts: dict[int, _Attempts] = {}

    async def step(self) -> float | None:
        """Cancel one round of due orders. Return the seconds until more are due, or None if none is scheduled."""
        resting = await self._reconciler.tracked_orders(self._account_conn, RESTING)
        now = self._context.clock()
        waits = {order.id: (order.cancel_at - now).total_seconds() for order in resting if order.cancel_at}
        self._attempts = {order_id: self._attempts.get(order_id, _Attempts()) for order_id in waits}
        for order_id, attempts in self._attempts.items():
            waits[order_id] = max(waits[order_id], attempts.next_at - time.monotonic())
        due = [order for order in resting if waits.get(order.id, 1) <= 0]
        if not due:
            return min(waits.values(), default=None)
        due.sort(key=lambda order: self._attempts[order.id].count)
        await self._cancel(
            due[: _BATCH_ROUND_SIZE if isinstance(self._account_conn.session, CancelsBatches) else _ROUND_SIZE]
        )
        return 0

    async def _cancel(self, due: list[Order]) -> None:
        session = self._account_conn.session
        # A retry is sent on its own, in case one order is what makes the batch fail.
        batch = [order for order in due if not self._attempts[order.id].count]
        if len(batch) > 1 and isinstance(session, CancelsBatches):
            await self._attempt(batch, session.cancel_many([OrderRef.of(order) for order in batch]))
        else:
            batch = []
        for order in [each for each in due if each not in batch][:_ROUND_SIZE]:
            await self._attempt([order], session.cancel(OrderRef.of(order)))
        # Read the orders back, because the reply proves nothing: an accepted cancel may only be queued, and a refusal
        # can mean that the order has just filled.
        with suppress(ExchangeError):
            await self._reconciler.refresh_orders(self._account_conn, due)
        for order in due:
            if self._attempts[order.id].count == _ATTEMPTS_BEFORE_NOTIFYING:
                await self._context.db.write(self._notify_if_still_open, order.id, self._attempts[order.id].reason)

    async def _attempt(self, targets: list[Order], request: Awaitable[None]) -> None:
        """Await a cancel request, count the attempt for each of its orders, and set when they may be retried."""
        timings, reason, min_delay = self._context.timings, None, 0.0
        try:
            await request
        except ExchangeError as error:
            reason, min_delay = str(error), timings.retry_cap_seconds * isinstance(error, KeyRefused)
        for attempts in (self._attempts[order.id] for order in targets):
            attempts.count += 1
            attempts.reason = reason or attempts.reason
            attempts.next_at = time.monotonic() + max(
                min_delay, timings.eager_seconds + timings.backoff(attempts.count)
            )

    def _notify_if_still_open(self, connection: Connection, order_id: int, reason: str | None) -> None:
        order = orders.get(connection, order_id)
        if order.state in RESTING:
            self._order_tracker.transaction(connection, self._account_conn).notify(
                OrderChange.CANCEL_FAILED, order, reason=reason
            )
