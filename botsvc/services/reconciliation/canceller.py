"""Cancels an account's orders when their `cancel_at` comes, until the exchange confirms it.

It runs beside the lane, so that a cancel never waits behind an order that is slow to place.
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

_TRIES_BEFORE_TELLING = 3
# A long /cancel all goes in rounds, so that its first results are told while the rest are sent.
_ROUND, _BATCH_ROUND = 10, 50


@dataclass
class _Tries:
    count: int = 0
    next_at: float = 0
    reason: str | None = None


class Canceller:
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
        self._tries: dict[int, _Tries] = {}

    async def step(self) -> float | None:
        """Returns the seconds until there is more to do."""
        resting = await self._reconciler.tracked_orders(self._account_conn, RESTING)
        now = self._context.clock()
        waits = {order.id: (order.cancel_at - now).total_seconds() for order in resting if order.cancel_at}
        self._tries = {order_id: self._tries.get(order_id, _Tries()) for order_id in waits}
        for order_id, tries in self._tries.items():
            waits[order_id] = max(waits[order_id], tries.next_at - time.monotonic())
        due = [order for order in resting if waits.get(order.id, 1) <= 0]
        if not due:
            return min(waits.values(), default=None)
        due.sort(key=lambda order: self._tries[order.id].count)
        await self._cancel(due[: _BATCH_ROUND if isinstance(self._account_conn.session, CancelsBatches) else _ROUND])
        return 0

    async def _cancel(self, due: list[Order]) -> None:
        session = self._account_conn.session
        # A second try goes alone, in case one order is what spoils the batch.
        batch = [order for order in due if not self._tries[order.id].count]
        if len(batch) > 1 and isinstance(session, CancelsBatches):
            await self._ask(batch, session.cancel_many([OrderRef.of(order) for order in batch]))
        else:
            batch = []
        for order in [each for each in due if each not in batch][:_ROUND]:
            await self._ask([order], session.cancel(OrderRef.of(order)))
        # Neither answer proves anything: a cancel can be queued, and a refusal can mean "just filled".
        with suppress(ExchangeError):
            await self._reconciler.refresh_orders(self._account_conn, due)
        for order in due:
            if self._tries[order.id].count == _TRIES_BEFORE_TELLING:
                await self._context.db.write(self._tell_if_still_open, order.id, self._tries[order.id].reason)

    async def _ask(self, wanted: list[Order], request: Awaitable[None]) -> None:
        timings, reason, least_rest = self._context.timings, None, 0.0
        try:
            await request
        except ExchangeError as error:
            reason, least_rest = str(error), timings.retry_cap_seconds * isinstance(error, KeyRefused)
        for tries in (self._tries[order.id] for order in wanted):
            tries.count += 1
            tries.reason = reason or tries.reason
            tries.next_at = time.monotonic() + max(least_rest, timings.eager_seconds + timings.backoff(tries.count))

    def _tell_if_still_open(self, connection: Connection, order_id: int, reason: str | None) -> None:
        order = orders.get(connection, order_id)
        if order.state in RESTING:
            self._order_tracker.transaction(connection, self._account_conn).notify(
                OrderChange.CANCEL_FAILED, order, reason=reason
            )
