"""The work that waits in each account's lane."""

from collections.abc import Collection
from datetime import datetime
from enum import StrEnum
from typing import Any

from sqlalchemy import Connection, Row, func, insert, select, update

from botsvc.domain.signals import OPENING
from botsvc.domain.work import Job, PositionWork, Signalled, Work, is_entry, market_of
from botsvc.storage.columns import pack, unpack
from botsvc.storage.tables import jobs
from botsvc.storage.topics import Topic, announce

_QUEUED = "queued"
# Marks work that is no order, and yet must not be sent twice.
_BEGUN = "begun"
_PLACE = func.coalesce(jobs.c.place, jobs.c.id)
_IN_TURN = (_PLACE, jobs.c.is_last, jobs.c.id)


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
    ticket_id: str | None = None,
    parent_id: int | None = None,
) -> None:
    parent = (
        connection.execute(select(_PLACE, jobs.c.signal_id).where(jobs.c.id == parent_id)).first()
        if parent_id
        else None
    )
    place, signal_id = parent or (None, work.signal_id if isinstance(work, Signalled) else None)
    row = {
        "account_id": account_id,
        "signal_id": signal_id,
        "ticket_id": ticket_id,
        "state": _QUEUED,
        "place": place,
        "is_last": isinstance(work, Signalled) and work.after_close,
        "market": market_of(work).letters,
        "is_rescue": _is_rescue(work),
        "created_at": now,
        "expires_at": expires_at,
    }
    connection.execute(insert(jobs), row | pack(work))
    announce(connection, Topic.JOBS, account_id)


def _is_rescue(work: Work) -> bool:
    """An alert's own orders run in the order written, so only one that says no more than "close" goes ahead."""
    if isinstance(work, Signalled):
        return not work.signal.may_enter and work.signal.action not in OPENING
    return isinstance(work, PositionWork) and not is_entry(work)


def any_waiting(connection: Connection, account_ids: Collection[int], market: str) -> bool:
    waiting = select(jobs.c.id).where(
        jobs.c.state == _QUEUED, jobs.c.account_id.in_(account_ids), jobs.c.market == market
    )
    return connection.scalar(waiting.limit(1)) is not None


def is_overtaken(connection: Connection, job_id: int) -> bool:
    """Whether work with an earlier place has been queued in its market since it was taken up."""
    job = connection.execute(select(jobs.c.account_id, jobs.c.market).where(jobs.c.id == job_id)).one()
    waiting = select(jobs.c.id).where(
        jobs.c.state == _QUEUED, jobs.c.account_id == job.account_id, jobs.c.market == job.market
    )
    return bool(connection.scalar(waiting.order_by(*_IN_TURN).limit(1)) != job_id)


def of_signal(connection: Connection, signal_id: int) -> list[tuple[Job, str, str | None]]:
    rows = connection.execute(select(jobs).where(jobs.c.signal_id == signal_id).order_by(*_IN_TURN))
    return [(_job(row), row.state, row.reason) for row in rows]


def exists(connection: Connection, ticket_id: str) -> bool:
    return connection.scalar(select(jobs.c.id).where(jobs.c.ticket_id == ticket_id)) is not None


def next_for(connection: Connection, account_id: int) -> Job | None:
    """The oldest; but a market with a close or a rescue waiting goes first, and keeps its own order."""
    waiting = (jobs.c.state == _QUEUED) & (jobs.c.account_id == account_id)
    pressing = select(jobs.c.market).where(waiting, jobs.c.is_rescue).correlate(None)
    row = connection.execute(
        select(jobs).where(waiting).order_by(jobs.c.market.not_in(pressing), *_IN_TURN).limit(1)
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
    return Job(
        row.id, row.account_id, unpack(Work, row.kind, row.payload), row.expires_at, row.created_at, row.signal_id
    )
