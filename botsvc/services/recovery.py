"""What was being sent when its sender stopped may or may not have left. It is called unknown, and never sent again."""

from collections.abc import Container

from sqlalchemy import Connection

from botsvc.domain.events import FundsMoved, MarginChanged
from botsvc.domain.funds import FundsWork
from botsvc.domain.orders import State
from botsvc.domain.work import MarginChange
from botsvc.services.conversations import tell_interruptions
from botsvc.services.core import Core
from botsvc.services.ledger import Ledger
from botsvc.services.sending import conclude
from botsvc.storage import accounts, jobs, orders

_STOPPED = "The service stopped while it was being sent."


def recover(connection: Connection, core: Core, ledger: Ledger, account_ids: Container[int]) -> None:
    for order in orders.in_states(connection, [State.SENDING], None):
        if order.account_id in account_ids:
            ledger.book(connection, accounts.get(connection, order.account_id)).fail(order.id, State.UNKNOWN, _STOPPED)
    for job in (job for job in jobs.begun(connection) if job.account_id in account_ids):
        label, work = core.label(accounts.get(connection, job.account_id)), job.work
        if isinstance(work, MarginChange):
            event = MarginChanged(label, work.position, None, "", work.is_automatic, doubt=_STOPPED)
            conclude(connection, core, job, event)
        elif isinstance(work, FundsWork):
            conclude(connection, core, job, FundsMoved(label, str(work), _STOPPED))
    tell_interruptions(connection, core.clock())
