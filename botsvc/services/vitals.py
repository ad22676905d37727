"""Whether the service is ready for alerts, and its gauges."""

import asyncio

from botsvc.errors import Unavailable
from botsvc.exchanges.cache import Cached
from botsvc.services.core import Core
from botsvc.storage import facts, gauges
from botsvc.storage.scope import writing_for

# TradingView hangs up after three.
_PROBE_SECONDS = 2.5
_NOBODY = 0


class Vitals:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._probe = Cached(self._write)

    async def obstacle(self) -> str | None:
        """Why an alert could not be taken now. Callers that come together share one probe."""
        if not self._core.duties.is_sure:
            return "This replica has no seat in the database."
        return await self._probe.get(0) or None

    async def gauges(self) -> dict[str, tuple[str, float]]:
        duties = self._core.duties
        own = {"slots_owned": ("This replica's share of the accounts, in 64ths.", len(duties.owned.slots))}
        try:
            stored = await self._core.db.read_long(gauges.read, self._core.clock())
        except Unavailable:
            stored = {}
        return {**own, **stored, "database_up": ("Whether the database can be read.", bool(stored))}

    async def _write(self) -> str:
        """A real write: an empty transaction succeeds on a full disk."""
        try:
            with writing_for(_NOBODY):
                async with asyncio.timeout(_PROBE_SECONDS):
                    await self._core.db.write(facts.put, facts.PROBED_AT, self._core.clock().isoformat())
        except (Unavailable, TimeoutError):
            return "The database takes no writes."
        return ""
