"""Links to the web pages, and sessions there. Only a token's hash is stored."""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection, delete, insert, select, update

from botsvc.domain.passes import Pass
from botsvc.storage.tables import passes


@dataclass(frozen=True)
class Issued:
    user_id: int
    grants: Pass
    expires_at: datetime


def add(connection: Connection, token_hash: str, issued: Issued, now: datetime) -> None:
    connection.execute(delete(passes).where(passes.c.user_id == issued.user_id, passes.c.expires_at < now))
    connection.execute(insert(passes).values(token_hash=token_hash, **vars(issued)))


def find(connection: Connection, token_hash: str, now: datetime) -> Issued | None:
    row = connection.execute(
        select(passes).where(passes.c.token_hash == token_hash, passes.c.expires_at >= now)
    ).first()
    return Issued(row.user_id, row.grants, row.expires_at) if row else None


def of_user(connection: Connection, user_id: int) -> list[Pass]:
    return list(connection.scalars(select(passes.c.grants).where(passes.c.user_id == user_id)))


def change(connection: Connection, token_hash: str, grants: Pass) -> None:
    connection.execute(update(passes).where(passes.c.token_hash == token_hash).values(grants=grants))


def remove(connection: Connection, token_hash: str) -> None:
    connection.execute(delete(passes).where(passes.c.token_hash == token_hash))


def remove_all(connection: Connection, user_id: int) -> None:
    connection.execute(delete(passes).where(passes.c.user_id == user_id))
