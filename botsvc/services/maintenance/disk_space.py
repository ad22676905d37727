"""Keeps the disk reserve whole, and warns admins as the SQLite file's disk fills up."""

import asyncio
from contextlib import suppress
from enum import IntEnum

import structlog

from botsvc.errors import DatabaseUnavailable
from botsvc.services.base.context import ServiceContext
from botsvc.services.maintenance.recipients import Recipients
from botsvc.services.notifications.direct import DirectMessages
from botsvc.storage.db.reserve import LOW_DISK_BYTES, RESERVE_BYTES, DiskReserve
from botsvc.storage.repositories import db_metadata

log = structlog.get_logger()

_MEGABYTE = 1_000_000
_VERY_LOW_BYTES = 100 * _MEGABYTE
# Well above the first warning, so that free space which hovers around it is warned of once.
_ENOUGH_BYTES = 2 * LOW_DISK_BYTES
_ROOM_NEEDED = f"{2 * RESERVE_BYTES // _MEGABYTE + 3} MB"
# The name in the database's metadata of the level that admins were last warned of.
_WARNED_OF = "disk_warning"


class _Level(IntEnum):
    ENOUGH = 0
    LOW = 1
    VERY_LOW = 2
    FULL = 3


class DiskSpace:
    """Warns once at each level of free space, also across restarts, and says when a full disk has room again."""

    def __init__(
        self, context: ServiceContext, reserve: DiskReserve, recipients: Recipients, messages: DirectMessages
    ) -> None:
        self._context = context
        self._reserve = reserve
        self._recipients = recipients
        self._messages = messages
        self._warned_of: _Level | None = None
        self._stored = _Level.ENOUGH

    async def check(self) -> float:
        """Refill the reserve if there is room, and warn if that is due. Return the seconds until the next check."""
        db, admins = self._context.db, self._recipients.admins
        await asyncio.to_thread(self._reserve.refill)
        free = await asyncio.to_thread(self._reserve.free_bytes)
        if self._warned_of is None:
            self._warned_of = self._stored = _Level(int(await db.read(db_metadata.get, _WARNED_OF) or 0))
        if admins:
            self._warned_of = self._warn(admins, self._warned_of, free)
        await self.store_warning()
        return self._context.timings.health_seconds

    async def store_warning(self) -> None:
        """Record the last warning once it is delivered, so that a restart neither loses nor repeats it."""
        level = self._warned_of
        if level is None or level is self._stored or any(map(self._messages.is_waiting, self._recipients.admins)):
            return
        with suppress(DatabaseUnavailable):
            await self._context.db.write(db_metadata.put, _WARNED_OF, str(level.value))
            self._stored = level

    def _warn(self, admins: set[int], warned_of: _Level, free: int) -> _Level:
        """Send the message that is due, if any, and return the level that admins now know of."""
        level, left = self._level(free), f"{free // _MEGABYTE:,} MB"
        if level is _Level.FULL and warned_of is not _Level.FULL:
            text = (
                "🚨 The server's disk is full.\n"
                "Entries are refused. Exits go on only while the bot's small reserve of space lasts.\n"
                f"Free at least {_ROOM_NEEDED} on the disk of {self._reserve.path.parent} now."
            )
        elif warned_of is _Level.FULL and level is not _Level.FULL:
            text = f"✅ The server's disk has room again: {left} free. Entries are placed again."
        elif level > warned_of:
            text = (
                f"⚠️ The server's disk has only {left} free.\n"
                f"Make room on the disk of {self._reserve.path.parent}. "
                "Once it is full, entries are refused, and later stops cannot fire."
            )
        else:
            return _Level.ENOUGH if level is _Level.ENOUGH and free >= _ENOUGH_BYTES else warned_of
        (log.warning if level > warned_of else log.info)("disk space", state=level.name.lower(), free=left)
        for user_id in admins:
            self._messages.send(user_id, text)
        return level

    def _level(self, free: int) -> _Level:
        if self._reserve.is_in_use:
            return _Level.FULL
        return _Level.VERY_LOW if free < _VERY_LOW_BYTES else _Level.LOW if free < LOW_DISK_BYTES else _Level.ENOUGH
