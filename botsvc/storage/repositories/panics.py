"""Each /panic that has been confirmed and not yet reported on."""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection, delete, insert, select

from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.tables import panics


@dataclass(frozen=True)
class OpenPanic:
    ticket_id: str
    user_id: int
    started_at: datetime


def add(connection: Connection, ticket_id: str, user_id: int, now: datetime) -> None:
    connection.execute(insert(panics).values(ticket_id=ticket_id, user_id=user_id, started_at=now))
    announce(connection, Topic.PANICS, user_id)


def unfinished(connection: Connection) -> list[OpenPanic]:
    return [OpenPanic(row.ticket_id, row.user_id, row.started_at) for row in connection.execute(select(panics))]


def finish(connection: Connection, ticket_id: str) -> bool:
    return connection.execute(delete(panics).where(panics.c.ticket_id == ticket_id)).rowcount == 1
