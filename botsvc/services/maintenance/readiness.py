"""Checks whether the service can accept alerts and whether its loops make progress, and reads its gauges."""

import asyncio
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

from botsvc.common.progress import Stall, TrackedLoops
from botsvc.errors import DatabaseUnavailable
from botsvc.exchanges.cache import Cached
from botsvc.services.base.context import ServiceContext
from botsvc.storage.admin import gauges
from botsvc.storage.db.write_scope import writing_for
from botsvc.storage.repositories import db_metadata

# TradingView hangs up after three seconds.
_PROBE_TIMEOUT_SECONDS = 2.5
_NO_USER_ID = 0


class Worker(Protocol):
    """A component whose loops must make progress for a stop to fire."""

    loops: TrackedLoops


class Readiness:
    """Answers the readiness probe, and supplies the gauges for the metrics endpoint."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self._probe = Cached(self._try_write)
        self._probe_failed_at = -math.inf
        self._workers: Sequence[Worker] = ()

    def track(self, workers: Sequence[Worker]) -> None:
        self._workers = workers

    async def not_ready_reason(self) -> str | None:
        """Return why an alert could not be accepted now, or None."""
        if not self._context.shards.holds_lease:
            return "This replica has no seat in the database."
        return "The database takes no writes." if await self.write_failure() else None

    async def write_failure(self) -> str | None:
        """Try a write, and return the cause if it fails. Concurrent callers share one attempt.

        The cause is in the database's own words, which can name its server.
        """
        return await self._probe.get(0) or None

    def stalls(self) -> list[Stall]:
        """Return the tracked loops that have ended, hang, or keep failing."""
        limit = self._context.timings.stuck_seconds
        return [stall for worker in self._workers for stall in worker.loops.stalls(limit, self._probe_failed_at)]

    async def gauges(self) -> dict[str, tuple[str, float]]:
        """Return each gauge's help text and value, by name."""
        shards, db = self._context.shards, self._context.db
        own: dict[str, tuple[str, float]] = {
            "slots_owned": ("This replica's share of the accounts, in 64ths.", len(shards.owned.numbers)),
            "database_writable": ("Whether the database takes writes.", not await self.write_failure()),
            "loops_stalled": ("Guard, stop and exit loops that make no progress.", len(self.stalls())),
        }
        if reserve := db.reserve:
            own["disk_on_reserve"] = ("Whether the disk is full, so that entries are refused.", reserve.is_in_use)
            own["disk_reserve_bytes"] = ("The space that is still set aside for exits.", reserve.size())
            with suppress(OSError):
                own["disk_free_bytes"] = ("Free space on the database's disk.", reserve.free_bytes())
        try:
            stored = await db.read_long(gauges.read, self._context.clock())
        except DatabaseUnavailable:
            stored = {}
        return {**own, **stored, "database_up": ("Whether the database can be read.", bool(stored))}

    async def _try_write(self) -> str:
        """Try a write, and return the cause if it fails, or an empty string.

        It has to be a real write, because an empty transaction succeeds on a full disk.
        """
        try:
            with writing_for(_NO_USER_ID):
                async with asyncio.timeout(_PROBE_TIMEOUT_SECONDS):
                    await self._context.db.write(
                        db_metadata.put, db_metadata.PROBED_AT, self._context.clock().isoformat()
                    )
        except Exception as error:
            # Any error counts, such as a right that the service's role has lost.
            self._probe_failed_at = time.monotonic()
            return str(error).partition("\n")[0] or "it does not answer in time"
        return ""
