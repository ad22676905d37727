"""Runs a watcher for each link of an account in service, and for no other."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress

from botsvc.domain.markets import MarketKind
from botsvc.domain.orders import RESTING, Style
from botsvc.domain.people import Health
from botsvc.exchanges.ports import TakesCallbacks
from botsvc.services.core import Core
from botsvc.services.duties import Share
from botsvc.services.health import set_health
from botsvc.services.links import KeyUnusable, Links
from botsvc.services.watcher import Tools, Watcher
from botsvc.storage import accounts, orders
from botsvc.storage.scope import writing_for
from botsvc.storage.topics import Topic, announce
from botsvc.tasks import Bell, Tasks, repeat
from botsvc.tokens import hash_token


class UnknownCallback(Exception):
    pass


class Watchers:
    def __init__(self, core: Core, links: Links, tools: Tools) -> None:
        self._core = core
        self._links = links
        self._tools = tools
        self._watchers: dict[int, list[Watcher]] = {}
        self._changed: set[int] = set()
        self._bell = Bell()
        self._tasks = Tasks()
        self._changing = asyncio.Lock()
        core.db.listen(Topic.ACCOUNTS, self._account_changed)
        core.db.listen(Topic.ORDERS, self._orders_changed)

    def start(self) -> None:
        self._tasks.spawn(repeat(self._follow_changes, self._bell, self._core.pace))

    def of(self, account_id: int) -> list[Watcher]:
        """One for each kind of market, and none for an account that is not in service."""
        return self._watchers.get(account_id, [])

    async def take(self, share: Share) -> None:
        async with self._changing:
            for account in await self._core.db.read(accounts.in_service):
                if account.id in share:
                    await self._watch(account.id)

    async def leave(self, share: Share) -> None:
        async with self._changing:
            await asyncio.gather(
                *(self._unwatch(account_id) for account_id in list(self._watchers) if account_id in share)
            )
            # With its seat, a replica may also have lost word of a key that was replaced.
            await self._links.drop_all(share)

    async def stop(self) -> None:
        """First lets crossing limits end: their remainders would otherwise rest until the next start."""
        await self._tasks.stop()
        with suppress(Exception):
            async with asyncio.timeout(self._core.settings.crossing_seconds + 2):
                while await self._has_crossing_orders():  # noqa: ASYNC110
                    await asyncio.sleep(0.1)
        await asyncio.gather(*(watcher.stop() for each in self._watchers.values() for watcher in each))

    async def take_callback(self, exchange: str, token: str, headers: Mapping[str, str], body: bytes) -> bool:
        """Whether it was authentic. It only prompts a read: nothing in it is believed."""
        account = await self._core.db.read(accounts.with_callback, hash_token(token))
        if account is None or account.exchange != exchange:
            raise UnknownCallback
        try:
            session = (await self._links.all_of(account.id))[0].session
        except KeyUnusable:
            return False
        hint = session.read_callback(headers, body) if isinstance(session, TakesCallbacks) else None
        if hint is not None and (watchers := self.of(account.id)):
            watchers[0].hint(hint)
        elif hint is not None:
            with writing_for(account.user_id):
                await self._core.db.write(announce, Topic.ORDERS, (account.id, MarketKind.SPOT))
        return hint is not None

    async def _has_crossing_orders(self) -> bool:
        resting = await self._core.db.read(orders.in_states, RESTING, None)
        return any(order.style is Style.CROSSING and order.account_id in self._watchers for order in resting)

    def _account_changed(self, account_id: int) -> None:
        self._changed.add(account_id)
        self._bell.ring()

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
                    await self._links.drop(account_id)
                    await self._watch(account_id)
            except Exception:
                self._changed.add(account_id)
                raise

    async def _unwatch(self, account_id: int) -> None:
        for watcher in self._watchers.pop(account_id, []):
            await watcher.stop()
        self._tools.sightings.forget(account_id)

    async def _watch(self, account_id: int) -> None:
        core = self._core
        if account_id not in core.duties.owned or account_id in self._watchers:
            return
        for account in await core.db.read(accounts.in_service, account_id):
            with core.duties.acting_for(account.user_id):
                try:
                    links = await self._links.all_of(account_id)
                except KeyUnusable as error:
                    await core.db.write(set_health, core, account_id, Health.KEY_REFUSED, str(error))
                    return
                self._watchers[account_id] = [Watcher(core, link, account.health, self._tools) for link in links]
                for watcher in self._watchers[account_id]:
                    watcher.start()
