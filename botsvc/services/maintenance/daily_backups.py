"""Has the leader replica write a backup each day, and notifies the admins when that fails."""

import asyncio
import threading
from concurrent.futures import Future
from datetime import datetime, timedelta
from pathlib import Path

import structlog
from sqlalchemy import Connection

from botsvc.common.redaction import redact
from botsvc.common.tasks import Tasks, Wakeup, run_forever
from botsvc.domain.events import BackupFailed
from botsvc.errors import StartupError
from botsvc.services.base.context import ServiceContext
from botsvc.services.base.shards import LEADER_ID
from botsvc.services.maintenance.backup_folder import BACKUP_INTERVAL, backup_times
from botsvc.services.maintenance.backup_process import back_up_in_child
from botsvc.storage.repositories import db_metadata, outbox, users

log = structlog.get_logger()

_NOTICE_INTERVAL = timedelta(days=1)
# After a failure, the wait doubles up to this many sweeps.
_MAX_RETRY_SWEEPS = 60
_LISTING_TIMEOUT_SECONDS = 60


class DailyBackups:
    """Writes a backup to BOTSVC_BACKUP_DIR whenever the newest one there is a day old."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self._db = context.db
        self._tasks = Tasks()
        self._failures = 0

    def start(self) -> None:
        self._tasks.spawn(self._run())

    async def stop(self) -> None:
        await self._tasks.stop()

    async def _run(self) -> None:
        # A backup must not compete with the start.
        await asyncio.sleep(self._context.timings.sweep_seconds)
        await run_forever(self._step, Wakeup(), self._context.timings)

    async def _step(self) -> float | None:
        """Write a backup if one is due. Return the seconds until the next check, or None if backups are off."""
        context, folder = self._context, self._context.settings.backup_dir
        if LEADER_ID not in context.shards.owned:
            return context.timings.sweep_seconds
        if folder is None:
            await self._record_newest(None)
            return None
        now, newest = context.clock(), None
        try:
            newest = await _newest_backup(folder, now)
            if newest is None or now - newest >= BACKUP_INTERVAL:
                await back_up_in_child(context.settings, now)
                log.info("backup written", folder=str(folder))
                newest = now
        except StartupError as error:
            await self._report_failure(str(error), newest)
        except OSError as error:
            cause = error.strerror or "it does not answer"
            await self._report_failure(f"{folder} cannot be used: {cause}. Check BOTSVC_BACKUP_DIR.", newest)
        else:
            self._failures = 0
        await self._record_newest(newest.isoformat() if newest else "")
        return context.timings.sweep_seconds * min(1 << self._failures, _MAX_RETRY_SWEEPS)

    async def _record_newest(self, value: str | None) -> None:
        """Store the newest backup's time if it has changed, so that every replica can report its age."""
        if value == await self._db.read(db_metadata.get, db_metadata.NEWEST_BACKUP_AT):
            return
        if value is None:
            await self._db.write(db_metadata.remove, db_metadata.NEWEST_BACKUP_AT)
        else:
            await self._db.write(db_metadata.put, db_metadata.NEWEST_BACKUP_AT, value)

    async def _report_failure(self, reason: str, newest: datetime | None) -> None:
        self._failures += 1
        log.warning("backup failed", reason=reason)
        await self._db.write(self._notify_admins, BackupFailed(redact(reason), newest))

    def _notify_admins(self, connection: Connection, event: BackupFailed) -> None:
        """Notify the admins, unless they were notified of a failure within the last day."""
        now, notified_at = self._context.clock(), db_metadata.get(connection, db_metadata.BACKUP_FAILURE_NOTIFIED_AT)
        if notified_at and abs(now - datetime.fromisoformat(notified_at)) < _NOTICE_INTERVAL:
            return
        for user in users.list_all(connection):
            if user.is_admin and not user.revoked:
                outbox.add(connection, user.id, event, now)
                db_metadata.put(connection, db_metadata.BACKUP_FAILURE_NOTIFIED_AT, now.isoformat())


async def _newest_backup(folder: Path, now: datetime) -> datetime | None:
    """Return when the folder's newest backup was taken. Raise OSError if it cannot be listed in time."""
    times: Future[list[datetime]] = Future()
    times.set_running_or_notify_cancel()

    def list_folder() -> None:
        try:
            times.set_result(backup_times(folder, now))
        except OSError as error:
            times.set_exception(error)

    # A daemon thread, because exit waits for an executor's threads, and a network disk can block one for ever.
    threading.Thread(target=list_folder, name="backup-folder", daemon=True).start()
    return max(await asyncio.wait_for(asyncio.wrap_future(times), _LISTING_TIMEOUT_SECONDS), default=None)
