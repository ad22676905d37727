"""Stores each account's job queue."""

from collections.abc import Collection
from datetime import datetime
from enum import StrEnum
from typing import Any

from sqlalchemy import Connection, Row, case, func, select, update

from botsvc.domain.jobs import ExecuteSignal, Job, JobPayload
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.db.columns import pack, unpack
from botsvc.storage.db.prepared import Prepared, inserting, matching, setting
from botsvc.storage.tables import jobs

_QUEUED = "queued"
# The state of a started job that is not an order, but still must not be sent twice.
_BEGUN = "begun"
_PLACE = func.coalesce(jobs.c.place, jobs.c.id)
_QUEUE_ORDER = (_PLACE, jobs.c.is_last, jobs.c.id)
_ADD = inserting(jobs)
_PARENT = Prepared(select(_PLACE, jobs.c.signal_id).where(*matching(jobs, "id")))
_WAITING = (jobs.c.state == _QUEUED, *matching(jobs, "account_id"))
_NEXT = Prepared(select(jobs).where(*_WAITING, *matching(jobs, "market")).order_by(*_QUEUE_ORDER).limit(1))
_MARKETS = Prepared(
    select(jobs.c.market, func.max(case((jobs.c.is_rescue, jobs.c.id), else_=0)))
    .where(*_WAITING)
    .group_by(jobs.c.market)
    .order_by(func.min(_PLACE))
)
_FINISH = Prepared(
    update(jobs)
    .where(*matching(jobs, "id"), jobs.c.state.in_([_QUEUED, _BEGUN]))
    .values(setting(jobs, "state", "reason"))
)


class JobOutcome(StrEnum):
    """The final state of a job. OFFERED means that the user was asked to confirm it instead."""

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
    """Queue a job, and wake the account's queue.

    `ticket_id` is a unique key that stops one confirmation from queuing the same job twice. A job with a `parent_id`
    inherits that job's place in the queue and its signal.
    """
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
        "market": payload.market_name.symbol,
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
    """Return whether a job is no longer first in its market, as when one with an earlier place has been queued."""
    job = connection.execute(select(jobs.c.account_id, jobs.c.market).where(jobs.c.id == job_id)).one()
    waiting = select(jobs.c.id).where(
        jobs.c.state == _QUEUED, jobs.c.account_id == job.account_id, jobs.c.market == job.market
    )
    return bool(connection.scalar(waiting.order_by(*_QUEUE_ORDER).limit(1)) != job_id)


def of_signal(connection: Connection, signal_id: int) -> list[tuple[Job, str, str | None]]:
    """Return a signal's jobs in queue order, each with its state and the reason for it."""
    rows = connection.execute(select(jobs).where(jobs.c.signal_id == signal_id).order_by(*_QUEUE_ORDER))
    return [(_job(row), row.state, row.reason) for row in rows]


def waiting_markets(connection: Connection, account_id: int) -> dict[str, int]:
    """Return the markets in which the account has queued jobs, in queue order.

    Each comes with the id of its latest job that has priority, or 0 if none has.
    """
    return dict(_MARKETS.rows(connection, account_id_=account_id))


def next_for(connection: Connection, account_id: int, market: str) -> Job | None:
    """Return the account's first queued job in a market."""
    return next(map(_job, _NEXT.rows(connection, account_id_=account_id, market_=market)), None)


def waiting(connection: Connection, account_id: int) -> list[Job]:
    """Return the account's queued jobs in queue order, ignoring priority."""
    queued = select(jobs).where(jobs.c.state == _QUEUED, jobs.c.account_id == account_id)
    return [_job(row) for row in connection.execute(queued.order_by(*_QUEUE_ORDER))]


def begin(connection: Connection, job_id: int) -> bool:
    """Mark a queued job as begun, so that it is never sent twice. Return False if it was not queued."""
    return (
        connection.execute(
            update(jobs).where(jobs.c.id == job_id, jobs.c.state == _QUEUED).values(state=_BEGUN)
        ).rowcount
        == 1
    )


def begun(connection: Connection) -> list[Job]:
    """Return the jobs of all accounts that have begun but not finished."""
    return [_job(row) for row in connection.execute(select(jobs).where(jobs.c.state == _BEGUN))]


def waiting_accounts(connection: Connection) -> list[int]:
    return list(connection.scalars(select(jobs.c.account_id).where(jobs.c.state == _QUEUED).distinct()))


def finish(connection: Connection, job_id: int, outcome: JobOutcome, reason: str | None = None) -> bool:
    """Record a job's outcome, and return whether it was still unfinished.

    Exactly one caller gets True, and only that caller may act on the job.
    """
    return _FINISH.run(connection, id_=job_id, state=outcome, reason=reason) == 1


def _job(row: Row[Any]) -> Job:
    return Job(
        row.id, row.account_id, unpack(JobPayload, row.kind, row.payload), row.expires_at, row.created_at, row.signal_id
    )
