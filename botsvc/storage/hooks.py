"""Hooks, and the accounts that they feed."""

from collections.abc import Collection
from dataclasses import replace
from datetime import datetime
from typing import Any

from sqlalchemy import ColumnElement, Connection, delete, insert, select, update

from botsvc.domain.hook_rules import HookRules
from botsvc.domain.people import Hook
from botsvc.storage.tables import hook_accounts, hooks, users


def of_user(connection: Connection, user_id: int) -> list[Hook]:
    return _where(connection, hooks.c.user_id == user_id, hooks.c.token_hash.is_not(None))


def with_token(connection: Connection, token_hash: str) -> Hook | None:
    """A revoked user's hooks are not found."""
    owner_is_in = select(users.c.id).where(users.c.id == hooks.c.user_id, ~users.c.revoked).exists()
    return next(iter(_where(connection, hooks.c.token_hash == token_hash, owner_is_in)), None)


def add(connection: Connection, user_id: int, name: str, token_hash: str, rules: HookRules, now: datetime) -> int:
    row = {"user_id": user_id, "name": name, "name_key": name.lower(), "token_hash": token_hash, "rules": rules}
    return int(connection.execute(insert(hooks).values(created_at=now, **row).returning(hooks.c.id)).scalar_one())


def change(connection: Connection, hook_id: int, /, **values: Any) -> None:
    connection.execute(update(hooks).where(hooks.c.id == hook_id).values(**values))


def set_accounts(connection: Connection, hook_id: int, account_ids: Collection[int]) -> None:
    connection.execute(delete(hook_accounts).where(hook_accounts.c.hook_id == hook_id))
    for account_id in account_ids:
        connection.execute(insert(hook_accounts).values(hook_id=hook_id, account_id=account_id))


def remove(connection: Connection, hook_id: int) -> None:
    change(connection, hook_id, name_key=None, token_hash=None)
    set_accounts(connection, hook_id, ())


def _where(connection: Connection, *conditions: ColumnElement[bool]) -> list[Hook]:
    query = select(hooks.c.id, hooks.c.user_id, hooks.c.name, hooks.c.rules, hook_accounts.c.account_id)
    found: dict[int, Hook] = {}
    for row in connection.execute(query.outerjoin(hook_accounts).where(*conditions).order_by(hooks.c.id, "account_id")):
        hook = found.get(row.id) or Hook(row.id, row.user_id, row.name, (), row.rules)
        found[row.id] = replace(hook, account_ids=(*hook.account_ids, *filter(None, [row.account_id])))
    return list(found.values())
