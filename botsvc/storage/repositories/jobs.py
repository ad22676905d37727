"""The work that waits in each account's lane."""

from collections.abc import Collection
from datetime import datetime
from enum import StrEnum
from typing import Any

from sqlalchemy import Connection, Row, func, select, update

from botsvc.domain.jobs import ExecuteSignal, Job, JobPayload
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.db.columns import pack, unpack
from botsvc.storage.db.prepared import Prepared, inserting, matching, setting
from botsvc.storage.tables import jobs

_QUEUED = "queued"
# Marks work that is no order, and yet must not be sent twice.
_BEGUN = "begun"
_PLACE = func.coalesce(jobs.c.place, jobs.c.id)
_IN_TURN = (_PLACE, jobs.c.is_last, jobs.c.id)
_ADD = inserting(jobs)
_PARENT = Prepared(select(_PLACE, jobs.c.signal_id).where(*matching(jobs, "id")))
_WAITING = (jobs.c.state == _QUEUED, *matching(jobs, "account_id"))
_PRESSING = select(jobs.c.market).where(*_WAITING, jobs.c.is_rescue).correlate(None)
_NEXT = Prepared(select(jobs).where(*_WAITING).order_by(jobs.c.market.not_in(_PRESSING), *_IN_TURN).limit(1))
_FINISH = Prepared(
    update(jobs)
    .where(*matching(jobs, "id"), jobs.c.state.in_([_QUEUED, _BEGUN]))
    .values(setting(jobs, "state", "reason"))
)


class JobOutcome(StrEnum):
    DONE = "done"
    DENIED = "denied"
    OFFERED = "offered"


def add(
    connection: Connection,
    account_id: int,
    payload: JobPayload,
    now: datetime,
    expires_at: datetime,
    *,
    ticket_id: str | None = None,
    parent_id: int | None = None,
) -> None:
    parent = _PARENT.rows(connection, id_=parent_id) if parent_id else None
    place, signal_id = (
        parent[0] if parent else (None, payload.signal_id if isinstance(payload, ExecuteSignal) else None)
    )
    row = {
        "account_id": account_id,
        "signal_id": signal_id,
        "ticket_id": ticket_id,
        "state": _QUEUED,
        "place": place,
        "is_last": isinstance(payload, ExecuteSignal) and payload.after_close,
        "market": payload.market_name.letters,
        "is_rescue": payload.has_priority,
        "created_at": now,
        "expires_at": expires_at,
    }
    _ADD.value(connection, **row | pack(payload), reason=None)
    announce(connection, Topic.JOBS, account_id)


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
    return next(map(_job, _NEXT.rows(connection, account_id_=account_id)), None)


def waiting(connection: Connection, account_id: int) -> list[Job]:
    queued = select(jobs).where(jobs.c.state == _QUEUED, jobs.c.account_id == account_id)
    return [_job(row) for row in connection.execute(queued.order_by(*_IN_TURN))]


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


def finish(connection: Connection, job_id: int, outcome: JobOutcome, reason: str | None = None) -> bool:
    """True for exactly one caller, who alone may act on the job."""
    return _FINISH.run(connection, id_=job_id, state=outcome, reason=reason) == 1


def _job(row: Row[Any]) -> Job:
    return Job(
        row.id, row.account_id, unpack(JobPayload, row.kind, row.payload), row.expires_at, row.created_at, row.signal_id
    )
