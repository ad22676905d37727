"""Erases a user's data, and prunes old rows."""

from collections.abc import Collection
from datetime import datetime

from sqlalchemy import Connection, Table, delete, func, select, update

from botsvc.domain.events import UserJoined
from botsvc.storage.db.columns import STORED_NAMES
from botsvc.storage.tables import accounts, hooks, invites, jobs, metadata, orders, outbox, signals, top_ups, users

_BATCH_SIZE = 500


def mark_for_deletion(connection: Connection, user_id: int, now: datetime) -> None:
    """Revoke a user and clear their name, as the step before `erase_user`."""
    connection.execute(update(users).where(users.c.id == user_id).values(revoked=True, name="", leaving_at=now))


def marked_for_deletion(connection: Connection, before: datetime) -> list[int]:
    """Return the ids of the users who were marked for deletion before a time."""
    return list(connection.scalars(select(users.c.id).where(users.c.leaving_at < before)))


def erase_user(connection: Connection, user_id: int) -> None:
    """Delete a user, all of their rows, and the notifications that they joined.

    Rows are found by their `user_id`, `account_id` or `hook_id` column, so a new table needs no change here.
    """
    ids_by_column = {
        "user_id": [user_id],
        "account_id": select(accounts.c.id).where(accounts.c.user_id == user_id),
        "hook_id": select(hooks.c.id).where(hooks.c.user_id == user_id),
    }
    for table in reversed(metadata.sorted_tables):
        if name := next((name for name in ids_by_column if name in table.c), None):
            connection.execute(delete(table).where(table.c[name].in_(ids_by_column[name])))
    connection.execute(delete(invites).where(invites.c.invited_by == user_id))
    is_join_event = outbox.c.kind == STORED_NAMES[UserJoined]
    connection.execute(delete(outbox).where(is_join_event, outbox.c.payload.contains(f":{user_id},")))
    connection.execute(delete(users).where(users.c.id == user_id))


def prune(connection: Connection, alerts_before: datetime, messages_before: datetime) -> int:
    """Delete one batch each of old jobs, signals and delivered notifications, and return how many were found.

    Orders and fills are kept, because they are the user's history.
    """
    old_jobs = _oldest(connection, jobs, "created_at", alerts_before)
    _remove_jobs(connection, old_jobs)
    old_signals = _oldest(connection, signals, "received_at", alerts_before)
    _remove_jobs(connection, connection.scalars(select(jobs.c.id).where(jobs.c.signal_id.in_(old_signals))).all())
    connection.execute(delete(signals).where(signals.c.id.in_(old_signals)))
    delivered = select(outbox.c.id).where(outbox.c.delivered_at < messages_before).limit(_BATCH_SIZE)
    messages = connection.execute(delete(outbox).where(outbox.c.id.in_(connection.scalars(delivered).all()))).rowcount
    return len(old_jobs) + len(old_signals) + messages


def prune_refused(connection: Connection, hook_id: int, keep: int) -> int:
    """Delete a batch of a hook's alerts that were not admitted, except the newest `keep`. Return how many.

    This stops a leaked hook URL from filling the disk.
    """
    refused = select(signals.c.id).where(signals.c.hook_id == hook_id, signals.c.fingerprint.is_(None))
    surplus = connection.scalars(refused.order_by(signals.c.id.desc()).offset(keep).limit(_BATCH_SIZE)).all()
    return connection.execute(delete(signals).where(signals.c.id.in_(surplus))).rowcount


def hooks_with_refused_over(connection: Connection, count: int) -> list[int]:
    """Return the ids of the hooks with more than `count` alerts that were not admitted."""
    refused = select(signals.c.hook_id).where(signals.c.fingerprint.is_(None)).group_by(signals.c.hook_id)
    return list(connection.scalars(refused.having(func.count() > count)))


def _oldest(connection: Connection, table: Table, time_column: str, before: datetime) -> list[int]:
    """Return a batch of ids of rows older than `before`. Ids rise with time, so only the lowest are read."""
    lowest = select(table.c.id, table.c[time_column]).order_by(table.c.id).limit(_BATCH_SIZE)
    return [row_id for row_id, at in connection.execute(lowest) if at < before]


def _remove_jobs(connection: Connection, ids: Collection[int]) -> None:
    connection.execute(update(orders).where(orders.c.job_id.in_(ids)).values(job_id=None))
    connection.execute(delete(top_ups).where(top_ups.c.job_id.in_(ids)))
    connection.execute(delete(jobs).where(jobs.c.id.in_(ids)))
