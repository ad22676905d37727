"""Which accounts and users this process works for: all on SQLite, and a share of them among replicas."""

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
# Whoever has this id's slot does what only one may: polling Telegram, and housekeeping.
LEADER_ID = 0
_BEATS_A_LEASE = 8


@dataclass(frozen=True)
class ShardSet:
    """Of all ids, those that fall in these slots. It serves for accounts and users alike."""

    slots: frozenset[int] = frozenset()

    def __contains__(self, any_id: object) -> bool:
        return isinstance(any_id, int) and any_id % SHARD_COUNT in self.slots


class ShardWorker(Protocol):
    async def take_shards(self, shard_set: ShardSet) -> None: ...

    async def release_shards(self, shard_set: ShardSet) -> None:
        """Returns once nothing more is done for it."""


class ShardManager:
    def __init__(self, db: Database, url: str | None, timings: Timings) -> None:
        self._db = db
        self._url = url
        self._timings = timings
        self._workers: list[ShardWorker] = []
        self._tasks = Tasks()
        self._changing = asyncio.Lock()
        self._wakeup = Wakeup()
        self._wanted: frozenset[int] = frozenset()
        self._settled = asyncio.Event()
        self._is_stopping = False
        self._sure_until = -math.inf if url else math.inf
        self.owned = ShardSet()
        self.epoch: int | None = None

    @property
    def is_sure(self) -> bool:
        """False from a little before the others may have taken over, as after a freeze."""
        return time.monotonic() < self._sure_until

    def acting_for(self, user_id: int | None) -> AbstractContextManager[None]:
        """For an owner's work. Its writes are refused once this replica has lost its seat."""
        return writing_for(user_id, self.epoch or 0 if self._url else None)

    async def add_worker(self, worker: ShardWorker) -> None:
        async with self._changing:
            self._workers.append(worker)
            await worker.take_shards(self.owned)

    async def start(self, recover: Callable[[ShardSet], Awaitable[None]]) -> None:
        """`recover` deals with what a share's last owner left in flight, before anything else is done for it."""
        self._recover = recover
        if self._url is None:
            await self._gain(frozenset(range(SHARD_COUNT)))
            return
        self._tasks.spawn(self._stay_seated(self._url))
        with suppress(TimeoutError):
            async with asyncio.timeout(self._timings.lease_seconds):
                await self._settled.wait()

    async def begin_shutdown(self) -> None:
        """For a stop: it keeps its share while its workers finish, and takes on no more."""
        self._is_stopping = True
        async with self._changing:
            self._workers.clear()

    async def close(self) -> None:
        await self._tasks.stop()

    async def _stay_seated(self, url: str) -> None:
        from botsvc.storage.db.lease import acquire_lease

        while not self._is_stopping:
            try:
                async with acquire_lease(url, self._timings.lease_seconds) as seat, asyncio.TaskGroup() as group:
                    self.epoch = seat.epoch
                    group.create_task(self._beat(seat))
                    group.create_task(self._listen(seat))
                    group.create_task(self._rebalance(seat, group))
            except* Exception as errors:
                reason = " ".join(str(errors.exceptions[0]).split()) or "no answer in time"
                log.warning("lost the database, and with it this replica's accounts", reason=reason)
            finally:
                self.epoch, self._sure_until, self._wanted = None, -math.inf, frozenset()
            self.owned = ShardSet()
            await self._leave(frozenset(range(SHARD_COUNT)))
            await asyncio.sleep(self._timings.lease_seconds / _BEATS_A_LEASE)

    async def _beat(self, seat: "Lease") -> None:
        lease = self._timings.lease_seconds
        while True:
            asked_at = time.monotonic()
            terms = await seat.live_epochs()
            self._sure_until = asked_at + lease * (1 - 1 / _BEATS_A_LEASE)
            self._timings.replicas.count = len(terms)
            self._wanted = frozenset(range(terms.index(seat.epoch), SHARD_COUNT, len(terms)))
            self._wakeup.set()
            await asyncio.sleep(lease / _BEATS_A_LEASE)

    async def _listen(self, seat: "Lease") -> None:
        async for origin, announced in seat.announcements():
            if origin != self._db.origin:
                self._db.wake(announced)

    async def _rebalance(self, seat: "Lease", group: asyncio.TaskGroup) -> None:
        leaving: set[int] = set()

        async def hand_over(slot: int) -> None:
            await self._leave(frozenset({slot}))
            # A stop ends the workers its own way, so the slot is kept until the seat goes.
            if not self._is_stopping:
                await seat.release([slot])
                leaving.remove(slot)

        while True:
            await self._wakeup.wait(None)
            if self._is_stopping:
                return
            surplus = self.owned.slots - self._wanted
            self.owned = ShardSet(self.owned.slots - surplus)
            leaving |= surplus
            # Each by itself, so that one order that hangs holds up only its own slot.
            for slot in surplus:
                group.create_task(hand_over(slot))
            if lacking := self._wanted - self.owned.slots - leaving:
                await self._gain(frozenset(await seat.claim(lacking)))
            self._settled.set()

    async def _gain(self, slots: frozenset[int]) -> None:
        async with self._changing:
            if not slots or self._is_stopping:
                return
            with self.acting_for(None):
                await self._recover(ShardSet(slots))
            self.owned = ShardSet(self.owned.slots | slots)
            for worker in self._workers:
                await worker.take_shards(ShardSet(slots))
        if self._url:
            log.info("took on accounts", slots=len(slots), of=SHARD_COUNT)

    async def _leave(self, slots: frozenset[int]) -> None:
        for worker in self._workers[::-1]:
            await worker.release_shards(ShardSet(slots))
