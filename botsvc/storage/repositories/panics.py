"""Stores each confirmed /panic until its result has been reported."""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection, delete, insert, select

from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.tables import panics


@dataclass(frozen=True)
class OpenPanic:
    """A /panic in progress. `ticket_id` is the id of the confirmation that started it."""

    ticket_id: str
    user_id: int
    started_at: datetime


def add(connection: Connection, confirmation_id: str, user_id: int, now: datetime) -> None:
    connection.execute(insert(panics).values(ticket_id=confirmation_id, user_id=user_id, started_at=now))
    announce(connection, Topic.PANICS, user_id)


def unfinished(connection: Connection) -> list[OpenPanic]:
    return [OpenPanic(row.ticket_id, row.user_id, row.started_at) for row in connection.execute(select(panics))]


def finish(connection: Connection, confirmation_id: str) -> bool:
    """Remove a panic, and return whether it was still open."""
    return connection.execute(delete(panics).where(panics.c.ticket_id == confirmation_id)).rowcount == 1
