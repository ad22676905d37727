"""Stores the action behind each Confirm button. The button itself carries only the confirmation's id."""

import secrets
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import Connection, delete, insert, select, update

from botsvc.domain.jobs import ConfirmationPayload
from botsvc.storage.db.columns import pack, unpack
from botsvc.storage.tables import tickets

LIFETIME = timedelta(seconds=60)
# An expired confirmation can still be turned into a fresh preview for this long.
_RETENTION = timedelta(days=2)


@dataclass(frozen=True)
class Confirmation:
    """An action that was offered to a user. `account_id` is None if it applies to all of their accounts."""

    account_id: int | None
    payload: ConfirmationPayload
    expires_at: datetime


def add(
    connection: Connection, user_id: int, account_id: int | None, payload: ConfirmationPayload, now: datetime
) -> str:
    """Store a confirmation, and return its id. Also delete those that expired long ago."""
    connection.execute(delete(tickets).where(tickets.c.expires_at < now - _RETENTION))
    confirmation_id = secrets.token_hex(12)
    row = {
        "id": confirmation_id,
        "user_id": user_id,
        "account_id": account_id,
        "expires_at": now + LIFETIME,
        "used": False,
    }
    connection.execute(insert(tickets), row | pack(payload))
    return confirmation_id


def use(connection: Connection, user_id: int, confirmation_id: str) -> Confirmation | None:
    """Mark a confirmation as used and return it, or return None if it is unknown, used or another user's.

    An expired confirmation is returned too, so the caller must check `expires_at`.
    """
    unused = update(tickets).where(tickets.c.id == confirmation_id, tickets.c.user_id == user_id, ~tickets.c.used)
    if connection.execute(unused.values(used=True)).rowcount != 1:
        return None
    row = connection.execute(select(tickets).where(tickets.c.id == confirmation_id)).one()
    return Confirmation(row.account_id, unpack(ConfirmationPayload, row.kind, row.payload), row.expires_at)


def use_all(connection: Connection) -> None:
    """Mark every confirmation as used, so that no existing Confirm button works."""
    connection.execute(update(tickets).values(used=True))
