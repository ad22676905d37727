"""Stores hooks, and the accounts that each one trades on."""

from collections.abc import Collection
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, delete, insert, select, update

from botsvc.domain.accounts import Hook
from botsvc.domain.hook_rules import HookRules
from botsvc.storage.db.prepared import Prepared, matching
from botsvc.storage.tables import hook_accounts, hooks, users

_WITH_ACCOUNTS = (
    select(hooks.c.id, hooks.c.user_id, hooks.c.name, hooks.c.rules, hooks.c.unconfirmed, hook_accounts.c.account_id)
    .outerjoin(hook_accounts)
    .order_by(hooks.c.id, hook_accounts.c.account_id)
)
_OF_USER = Prepared(_WITH_ACCOUNTS.where(*matching(hooks, "user_id"), hooks.c.token_hash.is_not(None)))
_USER_NOT_REVOKED = select(users.c.id).where(users.c.id == hooks.c.user_id, ~users.c.revoked).exists()
_WITH_TOKEN = Prepared(_WITH_ACCOUNTS.where(*matching(hooks, "token_hash"), _USER_NOT_REVOKED))


def of_user(connection: Connection, user_id: int) -> list[Hook]:
    return _hooks(_OF_USER.rows(connection, user_id_=user_id))


def with_token(connection: Connection, token_hash: str) -> Hook | None:
    """Return the hook whose token has this hash, unless its user is revoked."""
    return next(iter(_hooks(_WITH_TOKEN.rows(connection, token_hash_=token_hash))), None)


def add(connection: Connection, user_id: int, name: str, token_hash: str, rules: HookRules, now: datetime) -> int:
    row = {"user_id": user_id, "name": name, "name_key": name.lower(), "token_hash": token_hash, "rules": rules}
    return int(connection.execute(insert(hooks).values(created_at=now, **row).returning(hooks.c.id)).scalar_one())


def change(connection: Connection, hook_id: int, /, **values: Any) -> None:
    connection.execute(update(hooks).where(hooks.c.id == hook_id).values(**values))


def unconfirm_all(connection: Connection) -> None:
    connection.execute(update(hooks).values(unconfirmed=True))


def set_accounts(connection: Connection, hook_id: int, account_ids: Collection[int]) -> None:
    connection.execute(delete(hook_accounts).where(hook_accounts.c.hook_id == hook_id))
    for account_id in account_ids:
        connection.execute(insert(hook_accounts).values(hook_id=hook_id, account_id=account_id))


def remove(connection: Connection, hook_id: int) -> None:
    """Disable a hook's URL and free its name. The row stays, because signals refer to it."""
    change(connection, hook_id, name_key=None, token_hash=None)
    set_accounts(connection, hook_id, ())


def _hooks(rows: list[Any]) -> list[Hook]:
    """Build hooks from joined rows, of which there is one for each of a hook's accounts."""
    account_ids: dict[int, list[int]] = {row.id: [] for row in rows}
    for row in rows:
        account_ids[row.id] += [row.account_id] if row.account_id else []
    return [
        Hook(row.id, row.user_id, row.name, tuple(account_ids[row.id]), row.rules, row.unconfirmed)
        for row in {r.id: r for r in rows}.values()
    ]
