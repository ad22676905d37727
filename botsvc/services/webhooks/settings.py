"""Creates and manages a user's TradingView hooks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.common.tokens import hash_token, new_token
from botsvc.domain.accounts import Account, Hook, User
from botsvc.domain.errors import AmbiguousInput, Refusal, quoted
from botsvc.domain.hook_rules import HookMode, HookRules
from botsvc.domain.jobs import ExecuteSignal, SignalPreview
from botsvc.exchanges.errors import ExchangeError
from botsvc.parsing.alerts.alert import read_alert
from botsvc.services.base.account_lookup import account_named, check_name, choose_account
from botsvc.services.base.context import ServiceContext
from botsvc.services.webhooks.admission import UNCONFIRMED_REASON
from botsvc.services.webhooks.alert_sequence import route_exits
from botsvc.services.webhooks.signal_executor import SignalExecutor
from botsvc.storage.repositories import accounts, hooks

MAX_HOOKS = 50


@dataclass(frozen=True)
class HookInfo:
    """A hook and the accounts that it trades on."""

    hook: Hook
    accounts: list[Account]
    # The title of each account's exchange, in the same order.
    titles: list[str]


class HookService:
    """Serves /hook: a user's hooks, with their rules, accounts and tokens."""

    def __init__(self, context: ServiceContext, signal_executor: SignalExecutor) -> None:
        self._context = context
        self._db = context.db
        self._signal_executor = signal_executor

    async def create(self, user: User, name: str, account_names: Sequence[str]) -> tuple[HookInfo, str]:
        """Create a hook on the named accounts, or on the default one, and return it with its token.

        Only the token's hash is stored, so the token can be shown only now.
        """
        check_name(name, "a hook")
        token = new_token()

        def write(connection: Connection) -> HookInfo:
            user_hooks = hooks.of_user(connection, user.id)
            if len(user_hooks) >= MAX_HOOKS:
                raise Refusal(f"You have {MAX_HOOKS} hooks, which is the most. Delete one under /hook.")
            if name.lower() in ("new", *(hook.name.lower() for hook in user_hooks)):
                raise Refusal(f"The name {name} is taken. /hook can give a hook a new URL.")
            linked = accounts.of_user(connection, user.id)
            chosen = [account_named(linked, each) for each in account_names]
            chosen = chosen or [choose_account(linked, user.default_account_id)]
            hook_id = hooks.add(connection, user.id, name, hash_token(token), HookRules(), self._context.clock())
            hooks.set_accounts(connection, hook_id, {account.id for account in chosen})
            return self._get_owned(connection, user, hook_id)

        return await self._db.write(write), token

    async def of_user(self, user: User) -> list[HookInfo]:
        return await self._db.read(
            lambda connection: [self._info(connection, hook) for hook in hooks.of_user(connection, user.id)]
        )

    async def get(self, user: User, hook_id: int) -> HookInfo:
        return await self._db.read(self._get_owned, user, hook_id)

    async def named(self, user: User, name: str) -> HookInfo:
        user_hooks = await self.of_user(user)
        for info in user_hooks:
            if info.hook.name.lower() == name.lower():
                return info
        names = [info.hook.name for info in user_hooks]
        raise AmbiguousInput(f"You have no hook named {quoted(name)}. /hook new NAME makes one.", name, names[:9])

    async def change(self, user: User, hook_id: int, update: Callable[[HookRules], HookRules]) -> HookInfo:
        """Replace a hook's rules with `update(rules)`."""

        def write(connection: Connection) -> HookInfo:
            hooks.change(connection, hook_id, rules=update(self._get_owned(connection, user, hook_id).hook.rules))
            return self._get_owned(connection, user, hook_id)

        return await self._db.write(write)

    async def set_account(self, user: User, hook_id: int, account_name: str, multiplier: Decimal | None) -> HookInfo:
        """Make the hook trade on an account with this size multiplier, or stop trading there if it is None."""

        def write(connection: Connection) -> HookInfo:
            hook = self._get_owned(connection, user, hook_id).hook
            account = account_named(accounts.of_user(connection, user.id), account_name)
            multipliers = {each: value for each, value in hook.rules.account_multipliers.items() if each != account.id}
            multipliers |= {account.id: multiplier} if multiplier else {}
            hooks.change(connection, hook_id, rules=replace(hook.rules, account_multipliers=multipliers))
            others = set(hook.account_ids) - {account.id}
            hooks.set_accounts(connection, hook_id, others | {account.id} if multiplier else others)
            return self._get_owned(connection, user, hook_id)

        return await self._db.write(write)

    async def rotate_token(self, user: User, hook_id: int) -> tuple[HookInfo, str]:
        """Give the hook a new token, and return it. The old URL stops working, so the hook needs no confirming."""
        token = new_token()

        def write(connection: Connection) -> HookInfo:
            self._get_owned(connection, user, hook_id)
            hooks.change(connection, hook_id, token_hash=hash_token(token), unconfirmed=False)
            return self._get_owned(connection, user, hook_id)

        return await self._db.write(write), token

    async def confirm(self, user: User, hook_id: int) -> HookInfo:
        """Let a hook take alerts again after a restore, at the URL that it had in the backup."""

        def write(connection: Connection) -> HookInfo:
            self._get_owned(connection, user, hook_id)
            hooks.change(connection, hook_id, unconfirmed=False)
            return self._get_owned(connection, user, hook_id)

        return await self._db.write(write)

    async def delete(self, user: User, hook_id: int) -> HookInfo:
        def write(connection: Connection) -> HookInfo:
            info = self._get_owned(connection, user, hook_id)
            hooks.remove(connection, hook_id)
            return info

        return await self._db.write(write)

    async def dry_run(self, info: HookInfo, body: bytes) -> list[SignalPreview]:
        """Return what each order of an alert would do on each account right now, without storing or trading it."""
        hook = info.hook
        if hook.unconfirmed:
            raise Refusal(f"It would be refused. {UNCONFIRMED_REASON} See /hook {hook.name}")
        if hook.rules.mode is HookMode.NOTIFY:
            raise Refusal("The hook only notifies, so it would forward that text and trade nothing.")
        alert = read_alert(body).under(hook.rules)
        no_entry = alert.objection(self._context.clock()) or ("The hook is paused." if hook.rules.paused else None)
        previews, routed = [], await self._db.read(route_exits, hook, alert.signals)
        for account in info.accounts:
            for signal in routed:
                payload = ExecuteSignal(
                    signal.times(hook.rules.multiplier_for(account.id)), 0, hook.id, hook.name, hook.rules, no_entry
                )
                try:
                    previews.append(await self._signal_executor.preview(account.id, payload))
                except (Refusal, ExchangeError) as error:
                    label, refused = self._context.label(account), f"It would be refused. {error}"
                    previews.append(SignalPreview(label, hook.name, str(payload.signal), remarks=(refused,)))
        return previews

    def _get_owned(self, connection: Connection, user: User, hook_id: int) -> HookInfo:
        for hook in hooks.of_user(connection, user.id):
            if hook.id == hook_id:
                return self._info(connection, hook)
        raise Refusal("You have no such hook. /hook lists them.")

    def _info(self, connection: Connection, hook: Hook) -> HookInfo:
        hook_accounts = [accounts.get(connection, each) for each in hook.account_ids]
        return HookInfo(hook, hook_accounts, [self._context.label(account).exchange_title for account in hook_accounts])
