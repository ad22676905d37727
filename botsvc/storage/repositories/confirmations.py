"""What a Confirm button stands for. The button itself carries only the ticket's id."""

import secrets
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import Connection, delete, insert, select, update

from botsvc.domain.jobs import ConfirmationPayload
from botsvc.storage.db.columns import pack, unpack
from botsvc.storage.tables import tickets

LIFETIME = timedelta(seconds=60)
# An expired ticket can still be turned into a fresh preview for this long.
_KEPT = timedelta(days=2)


@dataclass(frozen=True)
class Confirmation:
    account_id: int | None
    payload: ConfirmationPayload
    expires_at: datetime


def add(
    connection: Connection, user_id: int, account_id: int | None, payload: ConfirmationPayload, now: datetime
) -> str:
    connection.execute(delete(tickets).where(tickets.c.expires_at < now - _KEPT))
    ticket_id = secrets.token_hex(12)
    row = {"id": ticket_id, "user_id": user_id, "account_id": account_id, "expires_at": now + LIFETIME, "used": False}
    connection.execute(insert(tickets), row | pack(payload))
    return ticket_id


def use(connection: Connection, user_id: int, ticket_id: str) -> Confirmation | None:
    """Returns the ticket once, and only to its owner."""
    unused = update(tickets).where(tickets.c.id == ticket_id, tickets.c.user_id == user_id, ~tickets.c.used)
    if connection.execute(unused.values(used=True)).rowcount != 1:
        return None
    row = connection.execute(select(tickets).where(tickets.c.id == ticket_id)).one()
    return Confirmation(row.account_id, unpack(ConfirmationPayload, row.kind, row.payload), row.expires_at)


def use_all(connection: Connection) -> None:
    connection.execute(update(tickets).values(used=True))
