"""Linked exchange accounts."""

from datetime import datetime
from typing import Any

from sqlalchemy import ColumnElement, Connection, delete, insert, select, update

from botsvc.domain.hook_rules import Limits
from botsvc.domain.people import Account, Health
from botsvc.domain.positions import Terms
from botsvc.storage.tables import (
    accounts,
    alarms,
    cursors,
    held_stops,
    hook_accounts,
    lots,
    paper_books,
    positions,
    stakes,
    tracked,
    users,
)

_LINKED = accounts.c.name_key.is_not(None)
_OWNER_IS_IN = accounts.c.user_id.in_(select(users.c.id).where(~users.c.revoked))


def get(connection: Connection, account_id: int) -> Account:
    """Also one that has been disconnected."""
    return _where(connection, accounts.c.id == account_id)[0]


def of_user(connection: Connection, user_id: int) -> list[Account]:
    return _where(connection, _LINKED & (accounts.c.user_id == user_id))


def ever_of_user(connection: Connection, user_id: int) -> list[Account]:
    """With those that have been disconnected."""
    return _where(connection, accounts.c.user_id == user_id)


def in_service(connection: Connection, account_id: int | None = None) -> list[Account]:
    """Linked, and their owner not revoked."""
    only = [] if account_id is None else [accounts.c.id == account_id]
    return _where(connection, _LINKED, _OWNER_IS_IN, *only)


def with_callback(connection: Connection, callback_hash: str) -> Account | None:
    return next(iter(_where(connection, accounts.c.callback_hash == callback_hash, _OWNER_IS_IN)), None)


def with_key(connection: Connection, user_id: int, key_hash: str) -> Account | None:
    return next(iter(_where(connection, accounts.c.user_id == user_id, accounts.c.key_hash == key_hash)), None)


def last_seen(connection: Connection, account_id: int) -> tuple[bool | None, datetime | None]:
    row = connection.execute(
        select(accounts.c.stream_is_up, accounts.c.seen_at).where(accounts.c.id == account_id)
    ).one()
    return row.stream_is_up, row.seen_at


def sealed_key(connection: Connection, account_id: int) -> str | None:
    return _text(connection, accounts.c.sealed_key, accounts.c.id == account_id)


def cursor(connection: Connection, account_id: int, subject: str) -> str | None:
    return _text(connection, cursors.c.cursor, (cursors.c.account_id == account_id) & (cursors.c.subject == subject))


def set_cursor(connection: Connection, account_id: int, subject: str, value: str) -> None:
    connection.execute(delete(cursors).where(cursors.c.account_id == account_id, cursors.c.subject == subject))
    connection.execute(insert(cursors).values(account_id=account_id, subject=subject, cursor=value))


def add(connection: Connection, user_id: int, exchange: str, name: str, now: datetime) -> int:
    row = {"user_id": user_id, "exchange": exchange, "name": name, "name_key": name.lower(), "linked_at": now}
    return int(
        connection.execute(
            insert(accounts).values(health=Health.OK, terms=Terms(), limits=Limits(), **row).returning(accounts.c.id)
        ).scalar_one()
    )


def change(connection: Connection, account_id: int, /, **values: Any) -> None:
    connection.execute(update(accounts).where(accounts.c.id == account_id).values(**values))


def remove(connection: Connection, account_id: int) -> None:
    key_hash = select(accounts.c.key_hash).where(accounts.c.id == account_id)
    connection.execute(delete(paper_books).where(paper_books.c.key_hash.in_(key_hash)))
    change(connection, account_id, name_key=None, sealed_key=None, key_hash=None, callback_hash=None)
    for table in (hook_accounts, cursors, positions, held_stops, stakes, alarms, lots, tracked):
        connection.execute(delete(table).where(table.c.account_id == account_id))
    connection.execute(update(users).where(users.c.default_account_id == account_id).values(default_account_id=None))


def _text(connection: Connection, column: ColumnElement[str], where: ColumnElement[bool]) -> str | None:
    return connection.scalar(select(column).where(where))


def _where(connection: Connection, *conditions: ColumnElement[bool]) -> list[Account]:
    return [
        Account(row.id, row.user_id, row.exchange, row.name, Health(row.health), row.linked_at, row.terms, row.limits)
        for row in connection.execute(select(accounts).where(*conditions).order_by(accounts.c.id))
    ]
