"""Amends the price or size of an open order."""

from contextlib import suppress

from sqlalchemy import Connection

from botsvc.domain.errors import Refusal
from botsvc.domain.events import OrderChange
from botsvc.domain.jobs import Job, ModifyOrder
from botsvc.domain.orders import RESTING
from botsvc.exchanges.errors import ExchangeError, NoAnswer
from botsvc.exchanges.ports import OrderRef, SupportsPeggedOrders
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.retries import JobRetries
from botsvc.services.reconciliation.orders import OrderReconciler
from botsvc.services.risk import trading_state
from botsvc.services.tracking.order_tracker import OrderTracker
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.repositories import jobs, orders


class ModifyOrderExecutor:
    """Runs `ModifyOrder` jobs."""

    def __init__(
        self, context: ServiceContext, retries: JobRetries, order_tracker: OrderTracker, reconciler: OrderReconciler
    ) -> None:
        self._db = context.db
        self._retries = retries
        self._order_tracker = order_tracker
        self._reconciler = reconciler

    async def modify(self, account_conn: AccountConnection, job: Job, payload: ModifyOrder) -> None:
        """Send the amendment and read the order back. Report an error only if the order does not show the change.

        It is safe to repeat after a crash, because the request states the new price and total, not a difference.
        """
        order = await self._db.read(orders.get, payload.order.id)
        await self._db.read(trading_state.check_order, account_conn.account_id, order.pair, order.is_entry)
        if order.state not in RESTING:
            raise Refusal("The order is no longer open.")
        if order.terms not in (payload.order.terms, payload.terms):
            raise Refusal("The order has changed since the preview. See /orders.")
        self._retries.check_can_send(job)
        failure: ExchangeError | None = None
        try:
            if payload.peg is not None and isinstance(account_conn.session, SupportsPeggedOrders):
                await account_conn.session.amend_peg(OrderRef.of(order), payload.peg, payload.price, payload.quantity)
            else:
                await account_conn.session.amend(OrderRef.of(order), payload.price, payload.quantity)
        except ExchangeError as error:
            failure = error
        with suppress(ExchangeError):
            await self._reconciler.refresh_orders(account_conn, [order])

        def write(connection: Connection) -> None:
            jobs.finish(connection, job.id, jobs.JobOutcome.DONE)
            announce(connection, Topic.ORDERS, (account_conn.account_id, account_conn.kind))
            current = orders.get(connection, order.id)
            if failure is not None and current.terms != payload.terms:
                change = OrderChange.AMEND_UNKNOWN if isinstance(failure, NoAnswer) else OrderChange.AMEND_FAILED
                self._order_tracker.transaction(connection, account_conn).notify(change, current, reason=str(failure))

        await self._db.write(write)
