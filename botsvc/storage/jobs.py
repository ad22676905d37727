"""The work that waits in each account's lane."""

from datetime import datetime
from enum import StrEnum
from typing import Any

from sqlalchemy import Connection, Row, insert, select, update

from botsvc.domain.work import Job, PositionWork, Work, is_entry, market_of
from botsvc.storage.columns import pack, unpack
from botsvc.storage.database import Topic, announce
from botsvc.storage.tables import jobs

_QUEUED = "queued"
# Marks work that is no order, and yet must not be sent twice.
_BEGUN = "begun"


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
    place = {"market": market_of(work).letters, "is_rescue": isinstance(work, PositionWork) and not is_entry(work)}
    connection.execute(insert(jobs), row | place | pack(work) | {"created_at": now, "expires_at": expires_at})
    announce(connection, Topic.JOBS, account_id)


def exists(connection: Connection, ticket_id: str) -> bool:
    return connection.scalar(select(jobs.c.id).where(jobs.c.ticket_id == ticket_id)) is not None


def next_for(connection: Connection, account_id: int) -> Job | None:
    """The oldest; but a market with a close or a rescue waiting goes first, and keeps its own order."""
    waiting = (jobs.c.state == _QUEUED) & (jobs.c.account_id == account_id)
    pressing = select(jobs.c.market).where(waiting, jobs.c.is_rescue).correlate(None)
    row = connection.execute(
        select(jobs).where(waiting).order_by(jobs.c.market.not_in(pressing), jobs.c.id).limit(1)
    ).first()
    return _job(row) if row else None


def begin(connection: Connection, job_id: int) -> bool:
    return (
        connection.execute(
            update(jobs).where(jobs.c.id == job_id, jobs.c.state == _QUEUED).values(state=_BEGUN)
        ).rowcount
        == 1
    )


def begun(connection: Connection) -> list[Job]:
    return [_job(row) for row in connection.execute(select(jobs).where(jobs.c.state == _BEGUN))]


def waiting_accounts(connection: Connection) -> list[int]:
    return list(connection.scalars(select(jobs.c.account_id).where(jobs.c.state == _QUEUED).distinct()))


def finish(connection: Connection, job_id: int, outcome: Outcome, reason: str | None = None) -> bool:
    """True for exactly one caller, who alone may act on the job."""
    unfinished = update(jobs).where(jobs.c.id == job_id, jobs.c.state.in_([_QUEUED, _BEGUN]))
    return connection.execute(unfinished.values(state=outcome, reason=reason)).rowcount == 1


def _job(row: Row[Any]) -> Job:
    return Job(row.id, row.account_id, unpack(Work, row.kind, row.payload), row.expires_at)
