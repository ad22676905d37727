"""Tells systemd that the service is ready, alive or stopping, by the protocol of sd_notify(3)."""

import asyncio
import os
import socket
import time
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager

import structlog

from botsvc.common.tasks import Tasks, Wakeup

log = structlog.get_logger()

# A clean stop takes up to 35 seconds. One that takes longer than this is stuck, and is left to the watchdog.
_MAX_STOP_SECONDS = 60
# While pings are withheld, the loops are checked this many times as often, so that a recovery is not missed.
_RECHECKS = 10


class SystemdNotifier:
    """Sends notifications to NOTIFY_SOCKET. `find_stall` returns why the service needs a restart, or None."""

    def __init__(self, find_stall: Callable[[], str | None]) -> None:
        self._find_stall = find_stall
        self._tasks = Tasks()
        self._wakeup = Wakeup()
        self._stopping_since: float | None = None
        self._has_failed = False

    @asynccontextmanager
    async def notifying(self, environment: Mapping[str, str] = os.environ) -> AsyncIterator[None]:
        """Report the service as ready inside the block, and as stopping after it. Without systemd, do nothing.

        Enter it once the service has started. The watchdog's pings go on after the block, until `close`.
        """
        if not (address := environment.get("NOTIFY_SOCKET")):
            yield
            return
        self._stopping_since = None
        self._notify(address, "READY=1")
        if interval := _ping_interval(environment):
            self._tasks.spawn(self._ping(address, interval))
        try:
            yield
        finally:
            self._stopping_since = time.monotonic()
            self._notify(address, "STOPPING=1")
            self._wakeup.set()

    async def close(self) -> None:
        await self._tasks.stop()

    async def _ping(self, address: str, interval: float) -> None:
        reported = None
        while self._stopping_since is None:
            if not (stall := self._find_stall()):
                self._notify(address, "WATCHDOG=1")
            elif stall != reported:
                log.warning("systemd's watchdog is not pinged, so that it restarts the service", reason=stall)
            reported = stall
            await self._wakeup.wait(interval / _RECHECKS if stall else interval)
        # The loops are being ended on purpose now. Pinging more often leaves time for what follows `close`.
        while time.monotonic() - self._stopping_since < _MAX_STOP_SECONDS:
            self._notify(address, "WATCHDOG=1")
            await asyncio.sleep(interval / _RECHECKS)

    def _notify(self, address: str, message: str) -> None:
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.setblocking(False)
                # A leading @ stands for Linux's abstract namespace.
                sender.sendto(message.encode(), f"\0{address[1:]}" if address.startswith("@") else address)
        except OSError as error:
            if not self._has_failed:
                log.warning("systemd could not be notified; check NOTIFY_SOCKET", reason=str(error))
            self._has_failed = True
        else:
            self._has_failed = False


def _ping_interval(environment: Mapping[str, str]) -> float | None:
    """Return half of the watchdog's timeout, or None if it is off or meant for another process."""
    microseconds, own_pid = environment.get("WATCHDOG_USEC", ""), str(os.getpid())
    if not microseconds.isdecimal() or (environment.get("WATCHDOG_PID") or own_pid) != own_pid:
        return None
    return int(microseconds) / 2e6 or None
