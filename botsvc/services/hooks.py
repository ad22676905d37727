"""Making and managing a user's TradingView hooks."""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import Connection

from botsvc.domain.errors import Refusal
from botsvc.domain.people import AccountLabel, Hook, User
from botsvc.services.core import Core
from botsvc.services.names import account_named, check_name, choose_account
from botsvc.storage import accounts, hooks
from botsvc.tokens import hash_token, new_token


@dataclass(frozen=True)
class HookInfo:
    hook: Hook
    accounts: list[AccountLabel]


class Hooks:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._db = core.db

    async def create(self, user: User, name: str, account_names: Sequence[str]) -> tuple[HookInfo, str]:
        """Returns the token too, which is never stored and so can be shown only now."""
        check_name(name, "a hook")
        token = new_token()

        def write(connection: Connection) -> HookInfo:
            if any(hook.name.lower() == name.lower() for hook in hooks.of_user(connection, user.id)):
                raise Refusal(f"You already have a hook named {name}. /hook can give it a new URL.")
            linked = accounts.of_user(connection, user.id)
            chosen = [account_named(linked, each) for each in account_names]
            account_ids = sorted(
                {account.id for account in chosen or [choose_account(linked, user.default_account_id)]}
            )
            hook = hooks.add(connection, user.id, name, hash_token(token), account_ids, self._core.clock())
            return self._info(connection, hook)

        return await self._db.write(write), token

    async def of_user(self, user: User) -> list[HookInfo]:
        return await self._db.read(
            lambda connection: [self._info(connection, hook) for hook in hooks.of_user(connection, user.id)]
        )

    async def get(self, user: User, hook_id: int) -> HookInfo:
        return await self._db.read(self._owned, user, hook_id)

    async def renew(self, user: User, hook_id: int) -> tuple[HookInfo, str]:
        token = new_token()

        def write(connection: Connection) -> HookInfo:
            info = self._owned(connection, user, hook_id)
            hooks.set_token(connection, hook_id, hash_token(token))
            return info

        return await self._db.write(write), token

    async def delete(self, user: User, hook_id: int) -> HookInfo:
        def write(connection: Connection) -> HookInfo:
            info = self._owned(connection, user, hook_id)
            hooks.remove(connection, hook_id)
            return info

        return await self._db.write(write)

    def _owned(self, connection: Connection, user: User, hook_id: int) -> HookInfo:
        for hook in hooks.of_user(connection, user.id):
            if hook.id == hook_id:
                return self._info(connection, hook)
        raise Refusal("You have no such hook. /hook lists them.")

    def _info(self, connection: Connection, hook: Hook) -> HookInfo:
        return HookInfo(hook, [self._core.label(accounts.get(connection, each)) for each in hook.account_ids])
