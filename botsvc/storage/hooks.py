"""Hooks, and the signals that they have received."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from sqlalchemy import ColumnElement, Connection, delete, func, insert, select, update

from botsvc.domain.people import Hook
from botsvc.storage.tables import hook_accounts, hooks, signals, users


def of_user(connection: Connection, user_id: int) -> list[Hook]:
    return _where(connection, hooks.c.user_id == user_id, hooks.c.token_hash.is_not(None))


def with_token(connection: Connection, token_hash: str) -> Hook | None:
    """A revoked user's hooks are not found."""
    owner_is_in = select(users.c.id).where(users.c.id == hooks.c.user_id, ~users.c.revoked).exists()
    return next(iter(_where(connection, hooks.c.token_hash == token_hash, owner_is_in)), None)


def add(
    connection: Connection, user_id: int, name: str, token_hash: str, account_ids: Sequence[int], now: datetime
) -> Hook:
    row = {"user_id": user_id, "name": name, "name_key": name.lower(), "token_hash": token_hash, "created_at": now}
    hook_id = connection.execute(insert(hooks).values(row).returning(hooks.c.id)).scalar_one()
    connection.execute(insert(hook_accounts), [{"hook_id": hook_id, "account_id": each} for each in account_ids])
    return Hook(hook_id, user_id, name, tuple(account_ids))


def set_token(connection: Connection, hook_id: int, token_hash: str) -> None:
    connection.execute(update(hooks).where(hooks.c.id == hook_id).values(token_hash=token_hash))


def remove(connection: Connection, hook_id: int) -> None:
    connection.execute(update(hooks).where(hooks.c.id == hook_id).values(name_key=None, token_hash=None))
    connection.execute(delete(hook_accounts).where(hook_accounts.c.hook_id == hook_id))


def add_signal(connection: Connection, **values: Any) -> int:
    return int(connection.execute(insert(signals).returning(signals.c.id), values).scalar_one())


def is_duplicate(connection: Connection, hook_id: int, fingerprint: str, now: datetime) -> bool:
    earlier = select(signals.c.id).where(
        signals.c.hook_id == hook_id, signals.c.fingerprint == fingerprint, signals.c.duplicate_until >= now
    )
    return connection.scalar(earlier.limit(1)) is not None


def entries_since(connection: Connection, hook_id: int, since: datetime) -> int:
    recent = (signals.c.hook_id == hook_id) & (signals.c.received_at > since) & signals.c.is_entry
    return connection.execute(select(func.count()).where(recent)).scalar_one()


def _where(connection: Connection, *conditions: ColumnElement[bool]) -> list[Hook]:
    query = select(hooks.c.id, hooks.c.user_id, hooks.c.name, hook_accounts.c.account_id).outerjoin(hook_accounts)
    found: dict[tuple[int, int, str], list[int]] = {}
    for row in connection.execute(query.where(*conditions).order_by(hooks.c.id, hook_accounts.c.account_id)):
        found.setdefault((row.id, row.user_id, row.name), []).extend(filter(None, [row.account_id]))
    return [Hook(*hook, tuple(account_ids)) for hook, account_ids in found.items()]
