"""A replica's lease on PostgreSQL: the advisory locks that show that it is alive and which shards it owns."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Collection
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

from psycopg import AsyncConnection

from botsvc.storage.db.after_commit import Announcement
from botsvc.storage.db.postgres import CHANNEL, CONNECT_OPTIONS, LIVE_EPOCHS, Lock, parse_notify_payload


class Lease:
    """This replica's advisory locks, and its subscription to announcements.

    The locks belong to one session, which the server ends if it falls silent. `epoch` is a random fencing token that
    identifies this lease.
    """

    def __init__(
        self, lock_connection: AsyncConnection[Any], listen_connection: AsyncConnection[Any], epoch: int, timeout: float
    ) -> None:
        self._lock_connection = lock_connection
        self._listen_connection = listen_connection
        self._timeout = timeout
        self.epoch = epoch

    async def live_epochs(self) -> list[int]:
        """Return the epoch of every live replica, sorted so that all replicas see the same order."""
        return await self._query(LIVE_EPOCHS)

    async def claim(self, shards: Collection[int]) -> set[int]:
        """Try to lock the shards, and return those that were free."""
        query = f"select shard from unnest(%s::int[]) shard where pg_try_advisory_lock({Lock.SHARD}, shard)"
        return set(await self._query(query, list(shards)))

    async def release(self, shards: Collection[int]) -> None:
        await self._query(f"select pg_advisory_unlock({Lock.SHARD}, shard) from unnest(%s::int[]) shard", list(shards))

    async def announcements(self) -> AsyncIterator[tuple[str, list[Announcement]]]:
        """Yield the origin and the announcements of each NOTIFY, from any replica including this one."""
        async for notification in self._listen_connection.notifies():
            yield parse_notify_payload(notification.payload)

    async def _query(self, query: str, *values: object) -> list[int]:
        async with asyncio.timeout(self._timeout):
            return [row[0] for row in await (await self._lock_connection.execute(query, values)).fetchall()]


@asynccontextmanager
async def acquire_lease(url: str, lease_seconds: float) -> AsyncIterator[Lease]:
    """Hold a lease with a new epoch. The server ends it after `lease_seconds` without a query."""
    async with AsyncExitStack() as stack:
        connections = []
        # Locking and listening use separate connections, because a server that is blocked sending notifications to a
        # frozen replica does not count that session as idle.
        for _ in range(2):
            connections.append(await AsyncConnection.connect(url, autocommit=True, **CONNECT_OPTIONS))
            stack.push_async_callback(connections[-1].close)
        lock_connection, listen_connection = connections
        epoch = secrets.randbelow(2**31)
        async with asyncio.timeout(lease_seconds):
            await listen_connection.execute(f"set idle_session_timeout = 0; listen {CHANNEL}")
            await lock_connection.execute(
                f"set idle_session_timeout = {int(lease_seconds * 1000)}; "
                f"select pg_advisory_lock_shared({Lock.SERVICE}, 0), pg_advisory_lock({Lock.EPOCH}, {epoch})"
            )
        yield Lease(lock_connection, listen_connection, epoch, lease_seconds / 2)
