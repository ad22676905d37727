"""Cleans up after a process, or a job, that stopped in the middle of sending something.

What was cut short may or may not have reached the exchange, so it gets an unknown outcome, and its user is notified.
"""

from collections.abc import Container, Iterable

from sqlalchemy import Connection

from botsvc.domain.events import FundsMoved, MarginChanged
from botsvc.domain.funds import FundsPayload
from botsvc.domain.jobs import AdjustMargin, Job
from botsvc.domain.orders import Order, OrderStatus
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.submitter import finish_and_notify
from botsvc.services.notifications.conversations import notify_interrupted_updates
from botsvc.services.tracking.order_tracker import OrderTracker
from botsvc.storage.repositories import accounts, jobs, orders

_STOPPED = "The service stopped while it was being sent."


def recover(
    connection: Connection, context: ServiceContext, order_tracker: OrderTracker, account_ids: Container[int]
) -> None:
    """Deal with all that these accounts had in flight, and with the chat messages that were interrupted."""
    sending = [
        each for each in orders.in_states(connection, [OrderStatus.SENDING], None) if each.account_id in account_ids
    ]
    begun = [job for job in jobs.begun(connection) if job.account_id in account_ids]
    _mark_unknown(connection, context, order_tracker, sending, begun)
    notify_interrupted_updates(connection, context.clock())


def recover_job(connection: Connection, context: ServiceContext, order_tracker: OrderTracker, job: Job) -> None:
    """Deal with what one failed job had in flight. The account's other jobs and exits may still be sending theirs."""
    own = [order for order in orders.of_job(connection, job.id) if not (order.aim and order.aim.shares)]
    sending = [order for order in own if order.state is OrderStatus.SENDING]
    _mark_unknown(
        connection, context, order_tracker, sending, [each for each in jobs.begun(connection) if each.id == job.id]
    )


def _mark_unknown(
    connection: Connection,
    context: ServiceContext,
    order_tracker: OrderTracker,
    sending: Iterable[Order],
    begun: Iterable[Job],
) -> None:
    for order in sending:
        transaction = order_tracker.transaction(connection, accounts.get(connection, order.account_id))
        transaction.mark_failed(order.id, OrderStatus.UNKNOWN, _STOPPED)
    for job in begun:
        label, payload = context.label(accounts.get(connection, job.account_id)), job.payload
        if isinstance(payload, AdjustMargin):
            event = MarginChanged(label, payload.position, None, "", payload.is_automatic, doubt=_STOPPED)
            finish_and_notify(connection, context, job, event)
        elif isinstance(payload, FundsPayload):
            finish_and_notify(connection, context, job, FundsMoved(label, str(payload), _STOPPED))
