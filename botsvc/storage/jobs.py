"""The work that waits in each account's lane."""

from datetime import datetime
from enum import StrEnum

from sqlalchemy import Connection, insert, select, update

from botsvc.domain.work import Job, Work
from botsvc.storage.columns import pack, unpack
from botsvc.storage.database import Topic, announce
from botsvc.storage.tables import jobs

_QUEUED = "queued"


class Outcome(StrEnum):
    DONE = "done"
    DENIED = "denied"
    OFFERED = "offered"


def add(
    connection: Connection,
    account_id: int,
    work: Work,
    now: datetime,
    expires_at: datetime,
    *,
    signal_id: int | None = None,
    ticket_id: str | None = None,
) -> None:
    row = {"account_id": account_id, "signal_id": signal_id, "ticket_id": ticket_id, "state": _QUEUED}
    connection.execute(insert(jobs), row | pack(work) | {"created_at": now, "expires_at": expires_at})
    announce(connection, Topic.JOBS, account_id)


def next_for(connection: Connection, account_id: int) -> Job | None:
    waiting = select(jobs).where(jobs.c.state == _QUEUED, jobs.c.account_id == account_id)
    row = connection.execute(waiting.order_by(jobs.c.id).limit(1)).first()
    return Job(row.id, row.account_id, unpack(Work, row.kind, row.payload), row.expires_at) if row else None


def waiting_accounts(connection: Connection) -> list[int]:
    return list(connection.scalars(select(jobs.c.account_id).where(jobs.c.state == _QUEUED).distinct()))


def finish(connection: Connection, job_id: int, outcome: Outcome, reason: str | None = None) -> bool:
    """True for exactly one caller, who alone may act on the job."""
    still_queued = update(jobs).where(jobs.c.id == job_id, jobs.c.state == _QUEUED)
    return connection.execute(still_queued.values(state=outcome, reason=reason)).rowcount == 1
