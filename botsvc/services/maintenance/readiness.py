"""Checks whether the service is ready to accept alerts, and reads its gauges."""

import asyncio

from botsvc.errors import DatabaseUnavailable
from botsvc.exchanges.cache import Cached
from botsvc.services.base.context import ServiceContext
from botsvc.storage.admin import gauges
from botsvc.storage.db.write_scope import writing_for
from botsvc.storage.repositories import db_metadata

# TradingView hangs up after three seconds.
_PROBE_TIMEOUT_SECONDS = 2.5
_NO_USER_ID = 0


class Readiness:
    """Answers the readiness probe, and supplies the gauges for the metrics endpoint."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self._probe = Cached(self._try_write)

    async def not_ready_reason(self) -> str | None:
        """Return why an alert could not be accepted now, or None. Concurrent callers share one probe."""
        if not self._context.shards.holds_lease:
            return "This replica has no seat in the database."
        return await self._probe.get(0) or None

    async def gauges(self) -> dict[str, tuple[str, float]]:
        """Return each gauge's help text and value, by name."""
        shards = self._context.shards
        own = {"slots_owned": ("This replica's share of the accounts, in 64ths.", len(shards.owned.numbers))}
        try:
            stored = await self._context.db.read_long(gauges.read, self._context.clock())
        except DatabaseUnavailable:
            stored = {}
        return {**own, **stored, "database_up": ("Whether the database can be read.", bool(stored))}

    async def _try_write(self) -> str:
        """Try a write, and return the reason if it fails, or an empty string.

        It has to be a real write, because an empty transaction succeeds on a full disk.
        """
        try:
            with writing_for(_NO_USER_ID):
                async with asyncio.timeout(_PROBE_TIMEOUT_SECONDS):
                    await self._context.db.write(
                        db_metadata.put, db_metadata.PROBED_AT, self._context.clock().isoformat()
                    )
        except (DatabaseUnavailable, TimeoutError):
            return "The database takes no writes."
        return ""
