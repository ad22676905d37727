"""Stores web grants: links to the web pages, and browser sessions. Only a token's hash is stored."""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection, delete, insert, select, update

from botsvc.domain.web_auth import WebGrant
from botsvc.storage.tables import passes


@dataclass(frozen=True)
class IssuedGrant:
    """A web grant with its user and its expiry."""

    user_id: int
    grants: WebGrant
    expires_at: datetime


def add(connection: Connection, token_hash: str, issued: IssuedGrant, now: datetime) -> None:
    """Store a grant, and delete the user's expired ones."""
    connection.execute(delete(passes).where(passes.c.user_id == issued.user_id, passes.c.expires_at < now))
    connection.execute(insert(passes).values(token_hash=token_hash, **vars(issued)))


def find(connection: Connection, token_hash: str, now: datetime) -> IssuedGrant | None:
    """Return the grant for a token's hash, unless it has expired."""
    row = connection.execute(
        select(passes).where(passes.c.token_hash == token_hash, passes.c.expires_at >= now)
    ).first()
    return IssuedGrant(row.user_id, row.grants, row.expires_at) if row else None


def of_user(connection: Connection, user_id: int) -> list[WebGrant]:
    """Return all of a user's stored grants, including expired ones."""
    return list(connection.scalars(select(passes.c.grants).where(passes.c.user_id == user_id)))


def change(connection: Connection, token_hash: str, grants: WebGrant) -> None:
    connection.execute(update(passes).where(passes.c.token_hash == token_hash).values(grants=grants))


def remove(connection: Connection, token_hash: str) -> None:
    connection.execute(delete(passes).where(passes.c.token_hash == token_hash))


def remove_all(connection: Connection, user_id: int) -> None:
    connection.execute(delete(passes).where(passes.c.user_id == user_id))
