"""Cleans up after a process that stopped in the middle of sending something."""

from collections.abc import Container

from sqlalchemy import Connection

from botsvc.domain.events import FundsMoved, MarginChanged
from botsvc.domain.funds import FundsPayload
from botsvc.domain.jobs import AdjustMargin
from botsvc.domain.orders import OrderStatus
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.submitter import finish_and_notify
from botsvc.services.notifications.conversations import notify_interrupted_updates
from botsvc.services.tracking.order_tracker import OrderTracker
from botsvc.storage.repositories import accounts, jobs, orders

_STOPPED = "The service stopped while it was being sent."


def recover(
    connection: Connection, context: ServiceContext, order_tracker: OrderTracker, account_ids: Container[int]
) -> None:
    """Mark these accounts' interrupted orders, margin changes and funds requests as having an unknown outcome.

    Each may or may not have reached the exchange, so none is ever sent again. Their users are notified, and so are
    users whose chat messages were interrupted.
    """
    for order in orders.in_states(connection, [OrderStatus.SENDING], None):
        if order.account_id in account_ids:
            order_tracker.transaction(connection, accounts.get(connection, order.account_id)).mark_failed(
                order.id, OrderStatus.UNKNOWN, _STOPPED
            )
    for job in (job for job in jobs.begun(connection) if job.account_id in account_ids):
        label, payload = context.label(accounts.get(connection, job.account_id)), job.payload
        if isinstance(payload, AdjustMargin):
            event = MarginChanged(label, payload.position, None, "", payload.is_automatic, doubt=_STOPPED)
            finish_and_notify(connection, context, job, event)
        elif isinstance(payload, FundsPayload):
            finish_and_notify(connection, context, job, FundsMoved(label, str(payload), _STOPPED))
    notify_interrupted_updates(connection, context.clock())
