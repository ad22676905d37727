"""Stores which Telegram updates have been seen and answered, and the command that each user is completing."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import Connection, delete, insert, select

from botsvc.storage.db.postgres import ended_epochs, is_postgres
from botsvc.storage.tables import dialogues, telegram_updates, unanswered_updates

# Longer than Telegram keeps an update, and shorter than the week without updates after which it restarts its ids.
_UPDATE_RETENTION = timedelta(days=2)


@dataclass(frozen=True)
class UnansweredUpdate:
    """A Telegram update whose handler started but did not finish."""

    user_id: int
    command: str | None
    seen_at: datetime


def record_update(connection: Connection, update_id: int, now: datetime) -> bool:
    """Record an update's id, and return whether it is new."""
    connection.execute(delete(telegram_updates).where(telegram_updates.c.seen_at < now - _UPDATE_RETENTION))
    if connection.scalar(select(telegram_updates.c.id).where(telegram_updates.c.id == update_id)) is not None:
        return False
    connection.execute(insert(telegram_updates).values(id=update_id, seen_at=now))
    return True


def add_unanswered(
    connection: Connection, update_id: int, user_id: int, command: str | None, epoch: int, now: datetime
) -> None:
    """Record that the replica with this epoch has started to handle an update."""
    # Telegram can reuse an id after a week without updates.
    remove_unanswered(connection, [update_id])
    row = {"id": update_id, "user_id": user_id, "command": command, "term": epoch, "seen_at": now}
    connection.execute(insert(unanswered_updates).values(row))


def remove_unanswered(connection: Connection, update_ids: Collection[int]) -> None:
    connection.execute(delete(unanswered_updates).where(unanswered_updates.c.id.in_(update_ids)))


def take_abandoned(connection: Connection) -> list[UnansweredUpdate]:
    """Remove and return the unanswered updates whose replica is gone, oldest first.

    On SQLite that is all of them.
    """
    rows = connection.execute(select(unanswered_updates).order_by(unanswered_updates.c.id)).all()
    if is_postgres(connection):
        ended = ended_epochs(connection, {row.term for row in rows})
        rows = [row for row in rows if row.term in ended]
    remove_unanswered(connection, [row.id for row in rows])
    return [UnansweredUpdate(row.user_id, row.command, row.seen_at) for row in rows]


def dialogue(connection: Connection, user_id: int, now: datetime) -> tuple[str, str] | None:
    """Return the text before and after the missing part of the user's unfinished command, if it has not expired."""
    current = select(dialogues).where(dialogues.c.user_id == user_id, dialogues.c.expires_at >= now)
    row = connection.execute(current).first()
    return (row.head, row.tail) if row else None


def end_dialogue(connection: Connection, user_id: int) -> None:
    connection.execute(delete(dialogues).where(dialogues.c.user_id == user_id))


def start_dialogue(connection: Connection, user_id: int, head: str, tail: str, expires_at: datetime) -> None:
    end_dialogue(connection, user_id)
    connection.execute(insert(dialogues).values(user_id=user_id, head=head, tail=tail, expires_at=expires_at))
