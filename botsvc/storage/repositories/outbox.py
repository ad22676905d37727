"""Stores notifications until they are delivered.

Each is added in the same transaction as the change that it reports.
"""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import Enum, auto
from typing import TypeVar

from sqlalchemy import Connection, Integer, bindparam, delete, func, select, update

from botsvc.domain.events import Event, Urgency, urgency_of
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.db.columns import STORED_NAMES, pack, unpack
from botsvc.storage.db.prepared import Prepared, inserting, matching, setting
from botsvc.storage.tables import outbox, users

E = TypeVar("E")

_WAITING = outbox.c.delivered_at.is_(None)
_ADD = inserting(outbox)
_WAITING_FOR_USER = (_WAITING, *matching(outbox, "user_id"))
# Only repeats are delayed, so that setting the clock back delays no other notification.
_DELAYED = outbox.c.repeat_key.is_not(None) & (outbox.c.not_before > bindparam("now"))
_READY = Prepared(
    select(outbox)
    .where(*_WAITING_FOR_USER, ~_DELAYED)
    .order_by(outbox.c.urgency, outbox.c.id)
    .limit(bindparam("limit", type_=Integer))
)
_NEXT_DUE = Prepared(select(func.min(outbox.c.not_before)).where(*_WAITING_FOR_USER, _DELAYED))
_IS_UNREACHABLE = Prepared(select(users.c.unreachable).where(*matching(users, "id")))
_MARK_DELIVERED = Prepared(update(outbox).where(*matching(outbox, "id")).values(setting(outbox, "delivered_at")))


@dataclass(frozen=True)
class Delay:
    """When a late notification was due, in the user's time zone, and how long ago that is."""

    local_time: datetime
    zone: str
    age: timedelta


class WarningEnd(Enum):
    """Why a liquidation warning no longer holds."""

    POSITION_GONE = auto()
    RISK_FELL = auto()


@dataclass(frozen=True)
class Notification:
    """An event that is due for delivery. `times` counts the repeats that were merged into it."""

    id: int
    # None if the stored event cannot be decoded. The user is then notified of that instead.
    event: Event | None
    urgency: Urgency
    times: int
    silent: bool = False
    due_at: datetime | None = None
    # Set at delivery: for one that is late, and for a liquidation warning that no longer holds.
    delay: Delay | None = None
    warning_end: WarningEnd | None = None


def add(
    connection: Connection,
    user_id: int,
    event: Event,
    not_before: datetime,
    repeat_key: str | None = None,
    subject: str | None = None,
) -> None:
    """Queue a notification, and wake its delivery. `not_before` delays it only if it has a `repeat_key`."""
    row = {"user_id": user_id, "urgency": urgency_of(event), "times": 1, "not_before": not_before}
    _ADD.value(connection, **row | pack(event), repeat_key=repeat_key, subject=subject, delivered_at=None)
    announce(connection, Topic.OUTBOX, user_id)


def add_repeating(
    connection: Connection, user_id: int, event: Event, now: datetime, repeat_key: str, window: timedelta
) -> None:
    """Queue a notification, merging repeats that have the same key.

    The first is due at once. Those that follow within the window are counted, and delivered as one at its end.
    """
    same_key = select(outbox.c.id, outbox.c.not_before).where(outbox.c.repeat_key == repeat_key)
    last = connection.execute(same_key.order_by(outbox.c.id.desc()).limit(1)).first()
    if last is not None and last.not_before > now:
        connection.execute(update(outbox).where(outbox.c.id == last.id).values(times=outbox.c.times + 1, **pack(event)))
    else:
        add(connection, user_id, event, max(now, last.not_before + window) if last else now, repeat_key)


def add_replacing(connection: Connection, user_id: int, event: Event, now: datetime, subject: str) -> None:
    """Queue a notification, and drop any undelivered ones with the same subject, which it makes obsolete."""
    withdraw(connection, subject, now)
    add(connection, user_id, event, now, subject=subject)


def withdraw(connection: Connection, subject: str, now: datetime) -> None:
    """Drop the undelivered notifications that have this subject."""
    connection.execute(update(outbox).where(outbox.c.subject == subject, _WAITING).values(delivered_at=now))


def take_waiting(connection: Connection, user_id: int, kind: type[E]) -> list[E]:
    """Delete a user's undelivered notifications of one kind, and return their events, oldest first."""
    conditions = (_WAITING, outbox.c.user_id == user_id, outbox.c.kind == STORED_NAMES[kind])
    rows = connection.execute(select(outbox).where(*conditions).order_by(outbox.c.id)).all()
    connection.execute(delete(outbox).where(*conditions))
    return [event for row in rows if isinstance(event := _event(row.kind, row.payload), kind)]


def waiting_users(connection: Connection) -> list[int]:
    return list(connection.scalars(select(outbox.c.user_id).where(_WAITING).distinct()))


def due(connection: Connection, user_id: int, now: datetime, limit: int) -> tuple[list[Notification], datetime | None]:
    """Return the user's due notifications, most urgent first, and when the next delayed one becomes due.

    Nothing is due for a user who is unreachable.
    """
    if _IS_UNREACHABLE.value(connection, id_=user_id):
        return [], None
    ready = _READY.rows(connection, user_id_=user_id, now=now, limit=limit)
    notifications = [
        Notification(row.id, _event(row.kind, row.payload), Urgency(row.urgency), row.times, due_at=row.not_before)
        for row in ready
    ]
    return notifications, _NEXT_DUE.value(connection, user_id_=user_id, now=now)


def mark_delivered(connection: Connection, notification_ids: Collection[int], now: datetime) -> None:
    for notification_id in notification_ids:
        _MARK_DELIVERED.run(connection, id_=notification_id, delivered_at=now)


def _event(kind: str, payload: str) -> Event | None:
    try:
        event: Event = unpack(Event, kind, payload)
    except ValueError:
        return None
    return event
