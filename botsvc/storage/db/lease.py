"""One replica's place among the others. Its locks live in one session, which the server ends if it falls silent."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Collection
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

from psycopg import AsyncConnection

from botsvc.storage.db.after_commit import Announcement
from botsvc.storage.db.postgres import CHANNEL, CONNECT_OPTIONS, Lock, parse_notify_payload


class Lease:
    def __init__(
        self, holding: AsyncConnection[Any], listening: AsyncConnection[Any], epoch: int, patience: float
    ) -> None:
        self._holding = holding
        self._listening = listening
        self._patience = patience
        self.epoch = epoch

    async def live_epochs(self) -> list[int]:
        """Of every replica that is seated, in an order that all of them see alike."""
        return await self._ask(
            f"select objid::bigint from pg_locks where locktype = 'advisory' and classid = {Lock.TERM} and granted "
            "and database = (select oid from pg_database where datname = current_database()) "
            "and mode = 'ExclusiveLock' order by 1"
        )

    async def claim(self, slots: Collection[int]) -> set[int]:
        """Those of them that were free."""
        query = f"select slot from unnest(%s::int[]) slot where pg_try_advisory_lock({Lock.SLOT}, slot)"
        return set(await self._ask(query, list(slots)))

    async def release(self, slots: Collection[int]) -> None:
        await self._ask(f"select pg_advisory_unlock({Lock.SLOT}, slot) from unnest(%s::int[]) slot", list(slots))

    async def announcements(self) -> AsyncIterator[tuple[str, list[Announcement]]]:
        async for notice in self._listening.notifies():
            yield parse_notify_payload(notice.payload)

    async def _ask(self, query: str, *values: object) -> list[int]:
        async with asyncio.timeout(self._patience):
            return [row[0] for row in await (await self._holding.execute(query, values)).fetchall()]


@asynccontextmanager
async def acquire_lease(url: str, lease_seconds: float) -> AsyncIterator[Lease]:
    async with AsyncExitStack() as stack:
        connections = []
        # Apart, because a server that is stuck sending notices to a frozen replica does not count it as idle.
        for _ in range(2):
            connections.append(await AsyncConnection.connect(url, autocommit=True, **CONNECT_OPTIONS))
            stack.push_async_callback(connections[-1].close)
        holding, listening = connections
        epoch = secrets.randbelow(2**31)
        async with asyncio.timeout(lease_seconds):
            await listening.execute(f"set idle_session_timeout = 0; listen {CHANNEL}")
            await holding.execute(
                f"set idle_session_timeout = {int(lease_seconds * 1000)}; "
                f"select pg_advisory_lock_shared({Lock.SERVICE}, 0), pg_advisory_lock({Lock.TERM}, {epoch})"
            )
        yield Lease(holding, listening, epoch, lease_seconds / 2)
