"""Decides which accounts and users this process works for.

Each id falls in one of SHARD_COUNT shards. On SQLite the one process owns them all; on PostgreSQL the live replicas
divide them.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import structlog

from botsvc.common.tasks import Tasks, Wakeup
from botsvc.common.timings import Timings
from botsvc.storage.db.database import Database
from botsvc.storage.db.write_scope import writing_for

if TYPE_CHECKING:
    from botsvc.storage.db.lease import Lease

log = structlog.get_logger()

SHARD_COUNT = 64
# The replica that owns this id's shard does what only one may do: polling Telegram, and housekeeping.
LEADER_ID = 0
_HEARTBEATS_PER_LEASE = 8


@dataclass(frozen=True)
class ShardSet:
    """A set of shards. `id in shard_set` works for account and user ids alike."""

    numbers: frozenset[int] = frozenset()

    def __contains__(self, any_id: object) -> bool:
        return isinstance(any_id, int) and any_id % SHARD_COUNT in self.numbers


class ShardWorker(Protocol):
    """A component that does background work for the shards that this replica owns."""

    async def take_shards(self, shard_set: ShardSet) -> None:
        """Start working for these shards."""

    async def release_shards(self, shard_set: ShardSet) -> None:
        """Stop working for these shards, and return only when that work has ended."""


class ShardManager:
    """Holds this replica's lease, claims and releases shards, and passes each change on to the workers.

    `url` is that of the PostgreSQL database, or None on SQLite, which needs no lease.
    """

    def __init__(self, db: Database, url: str | None, timings: Timings) -> None:
        self._db = db
        self._url = url
        self._timings = timings
        self._workers: list[ShardWorker] = []
        self._tasks = Tasks()
        self._lock = asyncio.Lock()
        self._wakeup = Wakeup()
        self._wanted: frozenset[int] = frozenset()
        self._first_rebalance_done = asyncio.Event()
        self._is_stopping = False
        self._lease_valid_until = -math.inf if url else math.inf
        self.owned = ShardSet()
        self.epoch: int | None = None

    @property
    def holds_lease(self) -> bool:
        """Whether the lease is certainly still held.

        It turns False a little before other replicas may have taken over, as after this process was frozen.
        """
        return time.monotonic() < self._lease_valid_until

    def delivers_to(self, user_id: int) -> bool:
        """Return whether this replica sends the user's notifications.

        The shard's owner does. The last replica claims no more shards once it is stopping, so it sends everyone's.
        """
        return user_id in self.owned or (self._is_stopping and self.holds_lease and self._timings.replicas.count == 1)

    def acting_for(self, user_id: int | None) -> AbstractContextManager[None]:
        """Return the write scope for a shard owner's work. Its writes are refused once the lease is lost."""
        return writing_for(user_id, self.epoch or 0 if self._url else None)

    async def add_worker(self, worker: ShardWorker) -> None:
        """Register a worker, and give it the shards that are already owned."""
        async with self._lock:
            self._workers.append(worker)
            await worker.take_shards(self.owned)

    async def start(self, recover: Callable[[ShardSet], Awaitable[None]]) -> None:
        """Start claiming shards, and wait up to one lease period for the first claim.

        `recover` deals with what a shard's last owner left in flight. It runs before any worker is given the shard.
        """
        self._recover = recover
        if self._url is None:
            await self._take_shards(frozenset(range(SHARD_COUNT)))
            return
        self._tasks.spawn(self._hold_lease(self._url))
        with suppress(TimeoutError):
            async with asyncio.timeout(self._timings.lease_seconds):
                await self._first_rebalance_done.wait()

    async def begin_shutdown(self) -> None:
        """Take on no more shards, but keep the current ones while the workers finish."""
        self._is_stopping = True
        async with self._lock:
            self._workers.clear()

    async def close(self) -> None:
        await self._tasks.stop()

    async def _hold_lease(self, url: str) -> None:
        """Hold a lease until shutdown. Whenever it is lost, release every shard and acquire a new one."""
        from botsvc.storage.db.lease import acquire_lease

        while not self._is_stopping:
            try:
                async with acquire_lease(url, self._timings.lease_seconds) as lease, asyncio.TaskGroup() as group:
                    self.epoch = lease.epoch
                    group.create_task(self._heartbeat(lease))
                    group.create_task(self._listen(lease))
                    group.create_task(self._rebalance(lease, group))
            except* Exception as errors:
                reason = " ".join(str(errors.exceptions[0]).split()) or "no answer in time"
                log.warning("lost the database, and with it this replica's accounts", reason=reason)
            finally:
                self.epoch, self._lease_valid_until, self._wanted = None, -math.inf, frozenset()
            self.owned = ShardSet()
            await self._release_shards(frozenset(range(SHARD_COUNT)))
            await asyncio.sleep(self._timings.lease_seconds / _HEARTBEATS_PER_LEASE)

    async def _heartbeat(self, lease: "Lease") -> None:
        """Keep confirming the lease, and work out this replica's shards from its rank among the live replicas."""
        lease_seconds = self._timings.lease_seconds
        while True:
            requested_at = time.monotonic()
            epochs = await lease.live_epochs()
            self._lease_valid_until = requested_at + lease_seconds * (1 - 1 / _HEARTBEATS_PER_LEASE)
            self._timings.replicas.count = len(epochs)
            self._wanted = frozenset(range(epochs.index(lease.epoch), SHARD_COUNT, len(epochs)))
            self._wakeup.set()
            await asyncio.sleep(lease_seconds / _HEARTBEATS_PER_LEASE)

    async def _listen(self, lease: "Lease") -> None:
        """Pass other replicas' announcements on to this process's listeners."""
        async for origin, announced in lease.announcements():
            if origin != self._db.origin:
                self._db.wake(announced)

    async def _rebalance(self, lease: "Lease", group: asyncio.TaskGroup) -> None:
        """After each heartbeat, hand over surplus shards and claim the missing ones."""
        releasing: set[int] = set()

        async def hand_over(shard: int) -> None:
            await self._release_shards(frozenset({shard}))
            # A shutdown stops the workers by itself, so the shard is kept until the lease ends.
            if not self._is_stopping:
                await lease.release([shard])
                releasing.remove(shard)

        while True:
            await self._wakeup.wait(None)
            if self._is_stopping:
                return
            surplus = self.owned.numbers - self._wanted
            self.owned = ShardSet(self.owned.numbers - surplus)
            releasing |= surplus
            # One task for each shard, so that an order that hangs holds up only its own shard.
            for shard in surplus:
                group.create_task(hand_over(shard))
            if missing := self._wanted - self.owned.numbers - releasing:
                await self._take_shards(frozenset(await lease.claim(missing)))
            self._first_rebalance_done.set()

    async def _take_shards(self, shards: frozenset[int]) -> None:
        async with self._lock:
            if not shards or self._is_stopping:
                return
            with self.acting_for(None):
                await self._recover(ShardSet(shards))
            self.owned = ShardSet(self.owned.numbers | shards)
            for worker in self._workers:
                await worker.take_shards(ShardSet(shards))
        if self._url:
            log.info("took on accounts", slots=len(shards), of=SHARD_COUNT)

    async def _release_shards(self, shards: frozenset[int]) -> None:
        for worker in self._workers[::-1]:
            await worker.release_shards(ShardSet(shards))
