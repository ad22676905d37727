"""Events that wait to be told. One is stored in the same transaction as the change that it tells of."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import Connection, Integer, bindparam, func, select, update

from botsvc.domain.events import Event, Urgency, urgency_of
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.db.columns import pack, unpack
from botsvc.storage.db.prepared import Prepared, inserting, matching, setting
from botsvc.storage.tables import outbox, users

_WAITING = outbox.c.delivered_at.is_(None)
_ADD = inserting(outbox)
_THEIRS = (_WAITING, *matching(outbox, "user_id"))
# Only a repeat is held back, so a clock that was set back delays nothing else.
_HELD_BACK = outbox.c.repeat_key.is_not(None) & (outbox.c.not_before > bindparam("now"))
_READY = Prepared(
    select(outbox)
    .where(*_THEIRS, ~_HELD_BACK)
    .order_by(outbox.c.urgency, outbox.c.id)
    .limit(bindparam("limit", type_=Integer))
)
_NEXT_DUE = Prepared(select(func.min(outbox.c.not_before)).where(*_THEIRS, _HELD_BACK))
_IS_UNREACHABLE = Prepared(select(users.c.unreachable).where(*matching(users, "id")))
_MARK = Prepared(update(outbox).where(*matching(outbox, "id")).values(setting(outbox, "delivered_at")))


@dataclass(frozen=True)
class Notification:
    id: int
    # None when the stored event cannot be read; the user is then told that much.
    event: Event | None
    urgency: Urgency
    times: int
    silent: bool = False


def add(
    connection: Connection,
    user_id: int,
    event: Event,
    not_before: datetime,
    repeat_key: str | None = None,
    subject: str | None = None,
) -> None:
    row = {"user_id": user_id, "urgency": urgency_of(event), "times": 1, "not_before": not_before}
    _ADD.value(connection, **row | pack(event), repeat_key=repeat_key, subject=subject, delivered_at=None)
    announce(connection, Topic.OUTBOX, user_id)


def add_repeating(
    connection: Connection, user_id: int, event: Event, now: datetime, repeat_key: str, window: timedelta
) -> None:
    """The first is told at once. Those that follow within the window are counted, and told as one at its end."""
    same = select(outbox.c.id, outbox.c.not_before).where(outbox.c.repeat_key == repeat_key)
    last = connection.execute(same.order_by(outbox.c.id.desc()).limit(1)).first()
    if last is not None and last.not_before > now:
        connection.execute(update(outbox).where(outbox.c.id == last.id).values(times=outbox.c.times + 1, **pack(event)))
    else:
        add(connection, user_id, event, max(now, last.not_before + window) if last else now, repeat_key)


def add_replacing(connection: Connection, user_id: int, event: Event, now: datetime, subject: str) -> None:
    """What waits on the same subject is outdated by this, and is not told."""
    connection.execute(update(outbox).where(outbox.c.subject == subject, _WAITING).values(delivered_at=now))
    add(connection, user_id, event, now, subject=subject)


def waiting_users(connection: Connection) -> list[int]:
    return list(connection.scalars(select(outbox.c.user_id).where(_WAITING).distinct()))


def due(connection: Connection, user_id: int, now: datetime, limit: int) -> tuple[list[Notification], datetime | None]:
    """What can be told now, most urgent first, and when the next that is held back comes due."""
    if _IS_UNREACHABLE.value(connection, id_=user_id):
        return [], None
    ready = _READY.rows(connection, user_id_=user_id, now=now, limit=limit)
    notices = [Notification(row.id, _event(row.kind, row.payload), Urgency(row.urgency), row.times) for row in ready]
    return notices, _NEXT_DUE.value(connection, user_id_=user_id, now=now)


def mark_delivered(connection: Connection, notice_ids: Collection[int], now: datetime) -> None:
    for notice_id in notice_ids:
        _MARK.run(connection, id_=notice_id, delivered_at=now)


def _event(kind: str, payload: str) -> Event | None:
    try:
        event: Event = unpack(Event, kind, payload)
    except ValueError:
        return None
    return event
