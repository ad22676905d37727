"""Runs an AccountSync for each connection of the accounts that are in service and that this replica owns."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from functools import partial

from botsvc.common.tasks import Tasks, Wakeup, run_forever
from botsvc.common.tokens import hash_token
from botsvc.domain.accounts import Health
from botsvc.domain.errors import Refusal
from botsvc.domain.markets import MarketKind
from botsvc.domain.orders import RESTING, OrderType
from botsvc.errors import AccountRemoved
from botsvc.exchanges.ports import TakesCallbacks
from botsvc.services.base.connections import AccountConnections, KeyUnusable
from botsvc.services.base.context import ServiceContext
from botsvc.services.base.shards import ShardSet
from botsvc.services.reconciliation.account_health import set_health
from botsvc.services.reconciliation.account_sync import AccountSync, SyncServices
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.db.work_owner import working_for
from botsvc.storage.db.write_scope import writing_for
from botsvc.storage.repositories import accounts, orders


class UnknownCallback(Exception):
    """A callback's token belongs to no account on that exchange."""


class SyncSupervisor:
    """Starts and stops account syncs as accounts and shards change, and routes exchange callbacks to them."""

    def __init__(self, context: ServiceContext, account_conns: AccountConnections, sync_services: SyncServices) -> None:
        self._context = context
        self._account_conns = account_conns
        self._sync_services = sync_services
        self._syncs: dict[int, list[AccountSync]] = {}
        self._changed: set[int] = set()
        self._wakeup = Wakeup()
        self._tasks = Tasks()
        self._lock = asyncio.Lock()
        context.db.listen(Topic.ACCOUNTS, self._account_changed)
        context.db.listen(Topic.ORDERS, self._orders_changed)

    def start(self) -> None:
        self._tasks.spawn(run_forever(self._restart_changed, self._wakeup, self._context.timings))

    def of(self, account_id: int) -> list[AccountSync]:
        """Return the syncs that run here for the account, if any: one per kind of market, the primary first."""
        return self._syncs.get(account_id, [])

    async def take_shards(self, shard_set: ShardSet) -> None:
        async with self._lock:
            for account in await self._context.db.read(accounts.in_service):
                if account.id in shard_set:
                    await self._start_syncs(account.id)

    async def release_shards(self, shard_set: ShardSet) -> None:
        async with self._lock:
            await asyncio.gather(
                *(self._stop_syncs(account_id) for account_id in list(self._syncs) if account_id in shard_set)
            )
            # A replica that lost its lease may also have missed the announcement that a key was replaced.
            await self._account_conns.drop_all(shard_set)

    async def stop(self) -> None:
        """Stop every sync, after a short wait for crossing limit orders to end.

        Their remainders would otherwise rest on the exchange until the next start.
        """
        await self._tasks.stop()
        with suppress(Exception):
            async with asyncio.timeout(self._context.settings.crossing_seconds + 2):
                while await self._has_crossing_orders():  # noqa: ASYNC110
                    await asyncio.sleep(0.1)
        await asyncio.gather(*(sync.stop() for each in self._syncs.values() for sync in each))

    async def handle_callback(self, exchange: str, token: str, headers: Mapping[str, str], body: bytes) -> bool:
        """Handle an exchange's callback, and return whether it was authentic.

        A callback only prompts a read from the exchange: nothing in it is trusted. Raise UnknownCallback if the token
        is not known.
        """
        account = await self._context.db.read(accounts.with_callback, hash_token(token))
        if account is None or account.exchange != exchange:
            raise UnknownCallback
        try:
            with working_for(account.user_id):
                session = (await self._account_conns.all_of(account.id))[0].session
        except KeyUnusable:
            return False
        except (Refusal, AccountRemoved):
            # It was disconnected a moment ago.
            raise UnknownCallback from None
        hint = session.read_callback(headers, body) if isinstance(session, TakesCallbacks) else None
        if hint is not None and (syncs := self.of(account.id)):
            syncs[0].hint(hint)
        elif hint is not None:
            with writing_for(account.user_id):
                await self._context.db.write(announce, Topic.ORDERS, (account.id, MarketKind.SPOT))
        return hint is not None

    async def _has_crossing_orders(self) -> bool:
        resting = await self._context.db.read(orders.in_states, RESTING, None)
        return any(order.style is OrderType.CROSSING and order.account_id in self._syncs for order in resting)

    def _account_changed(self, account_id: int) -> None:
        self._changed.add(account_id)
        self._wakeup.set()

    def _orders_changed(self, account_and_kind: tuple[int, str]) -> None:
        for sync in self.of(account_and_kind[0]):
            if sync.account_conn.kind == account_and_kind[1]:
                sync.orders_changed()

    async def _restart_changed(self) -> None:
        """Reopen the connections and restart the syncs of each account that has changed."""
        while self._changed:
            account_id = self._changed.pop()
            try:
                async with self._lock:
                    await self._stop_syncs(account_id)
                    await self._account_conns.drop(account_id)
                    await self._start_syncs(account_id)
            except Exception:
                self._changed.add(account_id)
                raise

    async def _stop_syncs(self, account_id: int) -> None:
        for sync in self._syncs.pop(account_id, []):
            await sync.stop()
        self._sync_services.position_tracker.forget(account_id)

    async def _start_syncs(self, account_id: int) -> None:
        context = self._context
        if account_id not in context.shards.owned or account_id in self._syncs:
            return
        for account in await context.db.read(accounts.in_service, account_id):
            # A sync is stopped only after a disconnect has committed, and must store nothing in between.
            is_linked = partial(accounts.is_linked, account_id=account_id)
            with context.shards.acting_for(account.user_id), working_for(account.user_id, is_linked):
                try:
                    account_conns = await self._account_conns.all_of(account_id)
                except KeyUnusable as error:
                    with suppress(AccountRemoved):
                        await context.db.write(set_health, context, account_id, Health.KEY_REFUSED, str(error))
                    return
                except (Refusal, AccountRemoved):
                    # It was disconnected a moment ago.
                    return
                self._syncs[account_id] = [
                    AccountSync(context, account_conn, account.health, self._sync_services)
                    for account_conn in account_conns
                ]
                for sync in self._syncs[account_id]:
                    sync.start()
