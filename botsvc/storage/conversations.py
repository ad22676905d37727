"""The Telegram updates that have been seen, and the command that each user is in the middle of."""

from datetime import datetime, timedelta

from sqlalchemy import Connection, delete, insert, select

from botsvc.storage.tables import dialogues, telegram_updates

# Longer than Telegram keeps an update, and shorter than the quiet week after which its ids start again.
_UPDATES_KEPT = timedelta(days=2)


def first_sight(connection: Connection, update_id: int, now: datetime) -> bool:
    connection.execute(delete(telegram_updates).where(telegram_updates.c.seen_at < now - _UPDATES_KEPT))
    if connection.scalar(select(telegram_updates.c.id).where(telegram_updates.c.id == update_id)) is not None:
        return False
    connection.execute(insert(telegram_updates).values(id=update_id, seen_at=now))
    return True


def dialogue(connection: Connection, user_id: int, now: datetime) -> tuple[str, str] | None:
    current = select(dialogues).where(dialogues.c.user_id == user_id, dialogues.c.expires_at >= now)
    row = connection.execute(current).first()
    return (row.head, row.tail) if row else None


def end_dialogue(connection: Connection, user_id: int) -> None:
    connection.execute(delete(dialogues).where(dialogues.c.user_id == user_id))


def start_dialogue(connection: Connection, user_id: int, head: str, tail: str, expires_at: datetime) -> None:
    end_dialogue(connection, user_id)
    connection.execute(insert(dialogues).values(user_id=user_id, head=head, tail=tail, expires_at=expires_at))
