"""Links to the web pages, and sessions there. Only a token's hash is stored."""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection, delete, insert, select

from botsvc.domain.passes import Pass
from botsvc.storage.tables import passes


@dataclass(frozen=True)
class Issued:
    user_id: int
    grants: Pass
    expires_at: datetime


def add(connection: Connection, token_hash: str, issued: Issued, now: datetime) -> None:
    connection.execute(delete(passes).where(passes.c.expires_at < now))
    connection.execute(insert(passes).values(token_hash=token_hash, **vars(issued)))


def find(connection: Connection, token_hash: str, now: datetime) -> Issued | None:
    row = connection.execute(
        select(passes).where(passes.c.token_hash == token_hash, passes.c.expires_at >= now)
    ).first()
    return Issued(row.user_id, row.grants, row.expires_at) if row else None


def remove(connection: Connection, token_hash: str) -> bool:
    """True for exactly one caller."""
    return connection.execute(delete(passes).where(passes.c.token_hash == token_hash)).rowcount == 1


def remove_all(connection: Connection, user_id: int) -> None:
    connection.execute(delete(passes).where(passes.c.user_id == user_id))
