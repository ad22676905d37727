"""Runs a watcher for each link of an account in service, and for no other."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress

from botsvc.common.tasks import Tasks, Wakeup, run_forever
from botsvc.common.tokens import hash_token
from botsvc.domain.accounts import Health
from botsvc.domain.markets import MarketKind
from botsvc.domain.orders import RESTING, OrderType
from botsvc.exchanges.ports import TakesCallbacks
from botsvc.services.base.connections import AccountConnections, KeyUnusable
from botsvc.services.base.context import ServiceContext
from botsvc.services.base.shards import ShardSet
from botsvc.services.reconciliation.account_health import set_health
from botsvc.services.reconciliation.account_sync import AccountSync, SyncServices
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.db.write_scope import writing_for
from botsvc.storage.repositories import accounts, orders


class UnknownCallback(Exception):
    pass


class SyncSupervisor:
    def __init__(self, context: ServiceContext, account_conns: AccountConnections, sync_services: SyncServices) -> None:
        self._context = context
        self._account_conns = account_conns
        self._sync_services = sync_services
        self._watchers: dict[int, list[AccountSync]] = {}
        self._changed: set[int] = set()
        self._wakeup = Wakeup()
        self._tasks = Tasks()
        self._changing = asyncio.Lock()
        context.db.listen(Topic.ACCOUNTS, self._account_changed)
        context.db.listen(Topic.ORDERS, self._orders_changed)

    def start(self) -> None:
        self._tasks.spawn(run_forever(self._follow_changes, self._wakeup, self._context.timings))

    def of(self, account_id: int) -> list[AccountSync]:
        """One for each kind of market, and none for an account that is not in service."""
        return self._watchers.get(account_id, [])

    async def take_shards(self, shard_set: ShardSet) -> None:
        async with self._changing:
            for account in await self._context.db.read(accounts.in_service):
                if account.id in shard_set:
                    await self._watch(account.id)

    async def release_shards(self, shard_set: ShardSet) -> None:
        async with self._changing:
            await asyncio.gather(
                *(self._unwatch(account_id) for account_id in list(self._watchers) if account_id in shard_set)
            )
            # With its seat, a replica may also have lost word of a key that was replaced.
            await self._account_conns.drop_all(shard_set)

    async def stop(self) -> None:
        """First lets crossing limits end: their remainders would otherwise rest until the next start."""
        await self._tasks.stop()
        with suppress(Exception):
            async with asyncio.timeout(self._context.settings.crossing_seconds + 2):
                while await self._has_crossing_orders():  # noqa: ASYNC110
                    await asyncio.sleep(0.1)
        await asyncio.gather(*(watcher.stop() for each in self._watchers.values() for watcher in each))

    async def handle_callback(self, exchange: str, token: str, headers: Mapping[str, str], body: bytes) -> bool:
        """Whether it was authentic. It only prompts a read: nothing in it is believed."""
        account = await self._context.db.read(accounts.with_callback, hash_token(token))
        if account is None or account.exchange != exchange:
            raise UnknownCallback
        try:
            session = (await self._account_conns.all_of(account.id))[0].session
        except KeyUnusable:
            return False
        hint = session.read_callback(headers, body) if isinstance(session, TakesCallbacks) else None
        if hint is not None and (watchers := self.of(account.id)):
            watchers[0].hint(hint)
        elif hint is not None:
            with writing_for(account.user_id):
                await self._context.db.write(announce, Topic.ORDERS, (account.id, MarketKind.SPOT))
        return hint is not None

    async def _has_crossing_orders(self) -> bool:
        resting = await self._context.db.read(orders.in_states, RESTING, None)
        return any(order.style is OrderType.CROSSING and order.account_id in self._watchers for order in resting)

    def _account_changed(self, account_id: int) -> None:
        self._changed.add(account_id)
        self._wakeup.set()

    def _orders_changed(self, where: tuple[int, str]) -> None:
        for watcher in self.of(where[0]):
            if watcher.link.kind == where[1]:
                watcher.orders_changed()

    async def _follow_changes(self) -> None:
        while self._changed:
            account_id = self._changed.pop()
            try:
                async with self._changing:
                    await self._unwatch(account_id)
                    await self._account_conns.drop(account_id)
                    await self._watch(account_id)
            except Exception:
                self._changed.add(account_id)
                raise

    async def _unwatch(self, account_id: int) -> None:
        for watcher in self._watchers.pop(account_id, []):
            await watcher.stop()
        self._sync_services.position_tracker.forget(account_id)

    async def _watch(self, account_id: int) -> None:
        context = self._context
        if account_id not in context.shards.owned or account_id in self._watchers:
            return
        for account in await context.db.read(accounts.in_service, account_id):
            with context.shards.acting_for(account.user_id):
                try:
                    account_conns = await self._account_conns.all_of(account_id)
                except KeyUnusable as error:
                    await context.db.write(set_health, context, account_id, Health.KEY_REFUSED, str(error))
                    return
                self._watchers[account_id] = [
                    AccountSync(context, account_conn, account.health, self._sync_services)
                    for account_conn in account_conns
                ]
                for watcher in self._watchers[account_id]:
                    watcher.start()
