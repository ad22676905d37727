"""Ending the jobs that move money and are no order. Each is marked before it is sent, and is never sent again."""

from sqlalchemy import Connection

from botsvc.domain.events import Event, FundsMoved, MarginChanged
from botsvc.domain.funds import FundsWork
from botsvc.domain.work import Job, MarginChange, is_automatic
from botsvc.services.core import Core
from botsvc.storage import accounts, jobs, outbox

_STOPPED = "The service stopped while it was being sent."


def conclude(connection: Connection, core: Core, job: Job, event: Event) -> None:
    if jobs.finish(connection, job.id, jobs.Outcome.DONE):
        outbox.add(connection, accounts.get(connection, job.account_id).user_id, event, core.clock())


def doubt_what_was_begun(connection: Connection, core: Core) -> None:
    """At start: what was under way may or may not have been done."""
    for job in jobs.begun(connection):
        label, work = core.label(accounts.get(connection, job.account_id)), job.work
        if isinstance(work, MarginChange):
            conclude(
                connection, core, job, MarginChanged(label, work.position, None, "", is_automatic(work), doubt=_STOPPED)
            )
        elif isinstance(work, FundsWork):
            conclude(connection, core, job, FundsMoved(label, str(work), _STOPPED))
