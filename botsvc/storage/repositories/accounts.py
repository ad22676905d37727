"""Stores linked exchange accounts and their poll cursors."""

from datetime import datetime
from typing import Any

from sqlalchemy import ColumnElement, Connection, delete, insert, select, update

from botsvc.domain.accounts import Account, Health
from botsvc.domain.hook_rules import AccountLimits
from botsvc.domain.positions import MarginSettings
from botsvc.storage.db.prepared import Prepared, matching
from botsvc.storage.tables import (
    accounts,
    alarms,
    cursors,
    held_stops,
    hook_accounts,
    paper_books,
    positions,
    savings,
    tracked,
    trades,
    users,
)

_LINKED = accounts.c.name_key.is_not(None)
_USER_NOT_REVOKED = select(users.c.id).where(users.c.id == accounts.c.user_id, ~users.c.revoked).exists()
_ACCOUNTS = select(*accounts.c["id", "user_id", "exchange", "name", "health", "linked_at", "terms", "limits"])
_GET = Prepared(_ACCOUNTS.where(*matching(accounts, "id")))
_IN_SERVICE = Prepared(_ACCOUNTS.where(*matching(accounts, "id"), _LINKED, _USER_NOT_REVOKED))
_IS_LINKED = Prepared(select(accounts.c.id).where(*matching(accounts, "id"), _LINKED))
_CURSOR = Prepared(select(cursors.c.cursor).where(*matching(cursors, "account_id", "subject")))


def get(connection: Connection, account_id: int) -> Account:
    """Return an account, even if it has been disconnected."""
    return _account(_GET.rows(connection, id_=account_id)[0])


def user_id_of(connection: Connection, account_id: int) -> int | None:
    """Return the id of an account's user, or None if the account was erased with them."""
    return next((row.user_id for row in _GET.rows(connection, id_=account_id)), None)


def is_linked(connection: Connection, account_id: int) -> bool:
    return _IS_LINKED.value(connection, id_=account_id) is not None


def of_user(connection: Connection, user_id: int) -> list[Account]:
    """Return a user's linked accounts, oldest first."""
    return _where(connection, _LINKED & (accounts.c.user_id == user_id))


def of_user_including_disconnected(connection: Connection, user_id: int) -> list[Account]:
    """Return every account that a user has ever linked, oldest first."""
    return _where(connection, accounts.c.user_id == user_id)


def in_service(connection: Connection, account_id: int | None = None) -> list[Account]:
    """Return the linked accounts whose user is not revoked: all of them, or only the one with `account_id`."""
    if account_id is None:
        return _where(connection, _LINKED, _USER_NOT_REVOKED)
    return list(map(_account, _IN_SERVICE.rows(connection, id_=account_id)))


def with_callback(connection: Connection, callback_hash: str) -> Account | None:
    """Return the account whose callback token has this hash, unless its user is revoked."""
    return next(iter(_where(connection, accounts.c.callback_hash == callback_hash, _USER_NOT_REVOKED)), None)


def with_callback_urls(connection: Connection, user_id: int) -> list[Account]:
    """Return a user's accounts that have been given a callback URL."""
    return _where(connection, accounts.c.user_id == user_id, accounts.c.callback_hash.is_not(None))


def with_key(connection: Connection, user_id: int, key_hash: str) -> Account | None:
    return next(iter(_where(connection, accounts.c.user_id == user_id, accounts.c.key_hash == key_hash)), None)


def all_with_key(connection: Connection, key_hash: str) -> list[Account]:
    """Return every user's accounts that have this key."""
    return _where(connection, accounts.c.key_hash == key_hash)


def sharing_key_with(connection: Connection, account_id: int) -> list[Account]:
    """Return the other accounts that have the same key as this one."""
    key_hash = connection.scalar(select(accounts.c.key_hash).where(accounts.c.id == account_id))
    return [each for each in all_with_key(connection, key_hash) if each.id != account_id] if key_hash else []


def last_seen(connection: Connection, account_id: int) -> tuple[bool | None, datetime | None]:
    """Return whether the account's stream was up and when the account was last read, as its replica stored them."""
    row = connection.execute(
        select(accounts.c.stream_is_up, accounts.c.seen_at).where(accounts.c.id == account_id)
    ).one()
    return row.stream_is_up, row.seen_at


def sealed_key(connection: Connection, account_id: int) -> str | None:
    """Return the account's encrypted credentials, or None if it is disconnected."""
    return connection.scalars(select(accounts.c.sealed_key).where(accounts.c.id == account_id)).first()


def cursor(connection: Connection, account_id: int, subject: str) -> str | None:
    found: str | None = _CURSOR.value(connection, account_id_=account_id, subject_=subject)
    return found


def set_cursor(connection: Connection, account_id: int, subject: str, value: str) -> None:
    connection.execute(delete(cursors).where(cursors.c.account_id == account_id, cursors.c.subject == subject))
    connection.execute(insert(cursors).values(account_id=account_id, subject=subject, cursor=value))


def add(connection: Connection, user_id: int, exchange: str, name: str, now: datetime) -> int:
    row = {"user_id": user_id, "exchange": exchange, "name": name, "name_key": name.lower(), "linked_at": now}
    return int(
        connection.execute(
            insert(accounts)
            .values(health=Health.OK, terms=MarginSettings(), limits=AccountLimits(), **row)
            .returning(accounts.c.id)
        ).scalar_one()
    )


def change(connection: Connection, account_id: int, /, **values: Any) -> None:
    connection.execute(update(accounts).where(accounts.c.id == account_id).values(**values))


def remove(connection: Connection, account_id: int, now: datetime) -> None:
    """Disconnect an account: erase its key and its live state, but keep its row and its trading history."""
    key_hash = select(accounts.c.key_hash).where(accounts.c.id == account_id)
    connection.execute(delete(paper_books).where(paper_books.c.key_hash.in_(key_hash)))
    change(connection, account_id, name_key=None, sealed_key=None, key_hash=None, callback_hash=None)
    for table in (hook_accounts, cursors, positions, held_stops, savings, alarms, tracked):
        connection.execute(delete(table).where(table.c.account_id == account_id))
    is_open = (trades.c.account_id == account_id) & trades.c.closed_at.is_(None)
    connection.execute(update(trades).where(is_open).values(goal=None, closed_at=now))
    connection.execute(update(users).where(users.c.default_account_id == account_id).values(default_account_id=None))


def _where(connection: Connection, *conditions: ColumnElement[bool]) -> list[Account]:
    return list(map(_account, connection.execute(_ACCOUNTS.where(*conditions).order_by(accounts.c.id))))


def _account(row: Any) -> Account:
    return Account(
        row.id, row.user_id, row.exchange, row.name, Health(row.health), row.linked_at, row.terms, row.limits
    )
