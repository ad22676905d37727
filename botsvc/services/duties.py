"""Which accounts and users this process works for: all on SQLite, and a share of them among replicas."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import structlog

from botsvc.pace import Pace
from botsvc.storage.database import Database
from botsvc.storage.scope import writing_for
from botsvc.tasks import Bell, Tasks

if TYPE_CHECKING:
    from botsvc.storage.seat import Seat

log = structlog.get_logger()

SLOTS = 64
# Whoever has this id's slot does what only one may: polling Telegram, and housekeeping.
LEADER = 0
_BEATS_A_LEASE = 8


@dataclass(frozen=True)
class Share:
    """Of all ids, those that fall in these slots. It serves for accounts and users alike."""

    slots: frozenset[int] = frozenset()

    def __contains__(self, any_id: object) -> bool:
        return isinstance(any_id, int) and any_id % SLOTS in self.slots


class Worker(Protocol):
    async def take(self, share: Share) -> None: ...

    async def leave(self, share: Share) -> None:
        """Returns once nothing more is done for it."""


class Duties:
    def __init__(self, db: Database, url: str | None, pace: Pace) -> None:
        self._db = db
        self._url = url
        self._pace = pace
        self._workers: list[Worker] = []
        self._tasks = Tasks()
        self._changing = asyncio.Lock()
        self._bell = Bell()
        self._wanted: frozenset[int] = frozenset()
        self._settled = asyncio.Event()
        self._is_stopping = False
        self._sure_until = -math.inf if url else math.inf
        self.owned = Share()
        self.term: int | None = None

    @property
    def is_sure(self) -> bool:
        """False from a little before the others may have taken over, as after a freeze."""
        return time.monotonic() < self._sure_until

    def acting_for(self, user_id: int | None) -> AbstractContextManager[None]:
        """For an owner's work. Its writes are refused once this replica has lost its seat."""
        return writing_for(user_id, self.term or 0 if self._url else None)

    async def join(self, worker: Worker) -> None:
        async with self._changing:
            self._workers.append(worker)
            await worker.take(self.owned)

    async def start(self, recover: Callable[[Share], Awaitable[None]]) -> None:
        """`recover` deals with what a share's last owner left in flight, before anything else is done for it."""
        self._recover = recover
        if self._url is None:
            await self._gain(frozenset(range(SLOTS)))
            return
        self._tasks.spawn(self._stay_seated(self._url))
        with suppress(TimeoutError):
            async with asyncio.timeout(self._pace.lease_seconds):
                await self._settled.wait()

    async def hold(self) -> None:
        """For a stop: it keeps its share while its workers finish, and takes on no more."""
        self._is_stopping = True
        async with self._changing:
            self._workers.clear()

    async def close(self) -> None:
        await self._tasks.stop()

    async def _stay_seated(self, url: str) -> None:
        from botsvc.storage.seat import take_seat

        while not self._is_stopping:
            try:
                async with take_seat(url, self._pace.lease_seconds) as seat, asyncio.TaskGroup() as group:
                    self.term = seat.term
                    group.create_task(self._beat(seat))
                    group.create_task(self._listen(seat))
                    group.create_task(self._rebalance(seat, group))
            except* Exception as errors:
                reason = " ".join(str(errors.exceptions[0]).split()) or "no answer in time"
                log.warning("lost the database, and with it this replica's accounts", reason=reason)
            finally:
                self.term, self._sure_until, self._wanted = None, -math.inf, frozenset()
            self.owned = Share()
            await self._leave(frozenset(range(SLOTS)))
            await asyncio.sleep(self._pace.lease_seconds / _BEATS_A_LEASE)

    async def _beat(self, seat: "Seat") -> None:
        lease = self._pace.lease_seconds
        while True:
            asked_at = time.monotonic()
            terms = await seat.terms()
            self._sure_until = asked_at + lease * (1 - 1 / _BEATS_A_LEASE)
            self._pace.replicas.count = len(terms)
            self._wanted = frozenset(range(terms.index(seat.term), SLOTS, len(terms)))
            self._bell.ring()
            await asyncio.sleep(lease / _BEATS_A_LEASE)

    async def _listen(self, seat: "Seat") -> None:
        async for origin, announced in seat.notices():
            if origin != self._db.origin:
                self._db.wake(announced)

    async def _rebalance(self, seat: "Seat", group: asyncio.TaskGroup) -> None:
        leaving: set[int] = set()

        async def hand_over(slot: int) -> None:
            await self._leave(frozenset({slot}))
            # A stop ends the workers its own way, so the slot is kept until the seat goes.
            if not self._is_stopping:
                await seat.release([slot])
                leaving.remove(slot)

        while True:
            await self._bell.wait(None)
            if self._is_stopping:
                return
            surplus = self.owned.slots - self._wanted
            self.owned = Share(self.owned.slots - surplus)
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
                await self._recover(Share(slots))
            self.owned = Share(self.owned.slots | slots)
            for worker in self._workers:
                await worker.take(Share(slots))
        if self._url:
            log.info("took on accounts", slots=len(slots), of=SLOTS)

    async def _leave(self, slots: frozenset[int]) -> None:
        for worker in self._workers[::-1]:
            await worker.leave(Share(slots))
