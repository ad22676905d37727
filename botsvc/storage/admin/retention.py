"""Erasing a user, and pruning what is old."""

from collections.abc import Collection
from datetime import datetime

from sqlalchemy import Connection, Table, delete, func, select, update

from botsvc.domain.events import UserJoined
from botsvc.storage.db.columns import STORED_NAMES
from botsvc.storage.tables import accounts, hooks, invites, jobs, metadata, orders, outbox, signals, top_ups, users

_AT_ONCE = 500


def mark_for_deletion(connection: Connection, user_id: int, now: datetime) -> None:
    connection.execute(update(users).where(users.c.id == user_id).values(revoked=True, name="", leaving_at=now))


def marked_for_deletion(connection: Connection, before: datetime) -> list[int]:
    return list(connection.scalars(select(users.c.id).where(users.c.leaving_at < before)))


def erase_user(connection: Connection, user_id: int) -> None:
    """By the columns that tie a row to its user, so that a new table is covered with no change here."""
    theirs = {
        "user_id": [user_id],
        "account_id": select(accounts.c.id).where(accounts.c.user_id == user_id),
        "hook_id": select(hooks.c.id).where(hooks.c.user_id == user_id),
    }
    for table in reversed(metadata.sorted_tables):
        if name := next((name for name in theirs if name in table.c), None):
            connection.execute(delete(table).where(table.c[name].in_(theirs[name])))
    connection.execute(delete(invites).where(invites.c.invited_by == user_id))
    is_join_notice = outbox.c.kind == STORED_NAMES[UserJoined]
    connection.execute(delete(outbox).where(is_join_notice, outbox.c.payload.contains(f":{user_id},")))
    connection.execute(delete(users).where(users.c.id == user_id))


def prune(connection: Connection, alerts_before: datetime, messages_before: datetime) -> int:
    """A batch of each. Returns how many rows went. Orders and fills stay: they are the user's history."""
    old_jobs = _oldest(connection, jobs, "created_at", alerts_before)
    _remove_jobs(connection, old_jobs)
    old_signals = _oldest(connection, signals, "received_at", alerts_before)
    _remove_jobs(connection, connection.scalars(select(jobs.c.id).where(jobs.c.signal_id.in_(old_signals))).all())
    connection.execute(delete(signals).where(signals.c.id.in_(old_signals)))
    told = select(outbox.c.id).where(outbox.c.delivered_at < messages_before).limit(_AT_ONCE)
    messages = connection.execute(delete(outbox).where(outbox.c.id.in_(connection.scalars(told).all()))).rowcount
    return len(old_jobs) + len(old_signals) + messages


def prune_refused(connection: Connection, hook_id: int, kept: int) -> int:
    """Alerts that led to nothing, beyond a hook's newest. A leaked URL must not fill the disk."""
    idle = select(signals.c.id).where(signals.c.hook_id == hook_id, signals.c.fingerprint.is_(None))
    surplus = connection.scalars(idle.order_by(signals.c.id.desc()).offset(kept).limit(_AT_ONCE)).all()
    return connection.execute(delete(signals).where(signals.c.id.in_(surplus))).rowcount


def hooks_with_refused_over(connection: Connection, count: int) -> list[int]:
    idle = select(signals.c.hook_id).where(signals.c.fingerprint.is_(None)).group_by(signals.c.hook_id)
    return list(connection.scalars(idle.having(func.count() > count)))


def _oldest(connection: Connection, table: Table, dated: str, before: datetime) -> list[int]:
    """Ids rise with time, so only the lowest are looked at."""
    lowest = select(table.c.id, table.c[dated]).order_by(table.c.id).limit(_AT_ONCE)
    return [row_id for row_id, at in connection.execute(lowest) if at < before]


def _remove_jobs(connection: Connection, ids: Collection[int]) -> None:
    connection.execute(update(orders).where(orders.c.job_id.in_(ids)).values(job_id=None))
    connection.execute(delete(top_ups).where(top_ups.c.job_id.in_(ids)))
    connection.execute(delete(jobs).where(jobs.c.id.in_(ids)))
