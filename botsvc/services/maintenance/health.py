"""Watches the service's own health, and reports it to users, to admins, to an outside monitor and to systemd."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from botsvc.common.tasks import Tasks, Wakeup, run_forever
from botsvc.domain.accounts import User
from botsvc.exchanges.routing import proxy_failure
from botsvc.services.base.context import ServiceContext
from botsvc.services.exits.stop_monitor import StopMonitor
from botsvc.services.maintenance.disk_space import DiskSpace
from botsvc.services.maintenance.heartbeat import Heartbeat
from botsvc.services.maintenance.outages import OutageNotices
from botsvc.services.maintenance.readiness import Readiness, Worker
from botsvc.services.maintenance.recipients import Recipients
from botsvc.services.maintenance.systemd import SystemdNotifier
from botsvc.services.notifications.direct import DirectMessages
from botsvc.storage.db.reserve import LOW_DISK_BYTES
from botsvc.storage.repositories import emulated_stops


@dataclass(frozen=True)
class HealthStatus:
    """What /status says about the service itself. All but the first two fields are for admins only."""

    is_disk_full: bool
    # A sentence about a loop that makes no progress.
    stall: str | None
    # The free space, if it is low.
    low_disk_bytes: int | None = None
    needs_heartbeat: bool = False
    heartbeat_failure: str | None = None


class ServiceHealth:
    """Runs the checks of the database and its disk, and holds the heartbeat and the systemd notifier."""

    def __init__(self, context: ServiceContext, readiness: Readiness, workers: Sequence[Worker]) -> None:
        self._context = context
        self._readiness = readiness
        readiness.track(workers)
        self._messages = DirectMessages(context.settings, context.timings)
        self.recipients = Recipients(context)
        self._outages = OutageNotices(context, readiness, self.recipients, self._messages)
        for worker in workers:
            if isinstance(worker, StopMonitor):
                worker.on_missed = self._outages.note_missed
        self.heartbeat = Heartbeat(context, self.why_stops_cannot_fire)
        self.systemd = SystemdNotifier(self._why_restart_is_needed)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Run the checks inside the block. Enter it before the workers start, so that it outlasts their stop."""
        context, tasks = self._context, Tasks()
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self.systemd.close)
            stack.push_async_callback(self._messages.close)
            await context.shards.add_worker(self.recipients)
            if reserve := context.db.reserve:
                # Before any job runs, so that no entry is refused for a disk that has been cleared since.
                if reserve.is_in_use:
                    await asyncio.to_thread(reserve.refill)
                disk_space = DiskSpace(context, reserve, self.recipients, self._messages)
                stack.push_async_callback(disk_space.store_warning)
                tasks.spawn(run_forever(disk_space.check, Wakeup(), context.timings))
            stack.push_async_callback(self._messages.flush)
            stack.callback(self._outages.announce_stop)
            stack.push_async_callback(tasks.stop)
            tasks.spawn(self.recipients.run())
            tasks.spawn(run_forever(self._outages.check, Wakeup(), context.timings))
            yield

    async def why_stops_cannot_fire(self) -> str | None:
        """Return a sentence about what would keep a stop from firing on this replica now, or None."""
        return await self._readiness.not_ready_reason() or self._stall() or await self._proxy_problem()

    async def status(self, user: User) -> HealthStatus:
        db, reserve = self._context.db, self._context.db.reserve
        is_disk_full = bool(reserve and reserve.is_in_use)
        if not user.is_admin:
            return HealthStatus(is_disk_full, self._stall())
        free = await asyncio.to_thread(reserve.free_bytes) if reserve else LOW_DISK_BYTES
        has_heartbeat = self._context.settings.heartbeat_url is not None
        return HealthStatus(
            is_disk_full,
            self._stall(),
            low_disk_bytes=free if free < LOW_DISK_BYTES else None,
            needs_heartbeat=not has_heartbeat and bool(await db.read(emulated_stops.accounts_with_any)),
            heartbeat_failure=self.heartbeat.failure,
        )

    async def _proxy_problem(self) -> str | None:
        """Return a sentence about a dead proxy, if anyone is at risk. The heartbeat itself does not go through it."""
        if self.recipients.at_risk and (cause := await proxy_failure(self._context.settings, self._context.exchanges)):
            return f"No exchange can be reached: {cause}."
        return None

    def _stall(self) -> str | None:
        return next((stall.reason for stall in self._readiness.stalls()), None)

    def _why_restart_is_needed(self) -> str | None:
        return next((stall.reason for stall in self._readiness.stalls() if stall.may_need_restart), None)
