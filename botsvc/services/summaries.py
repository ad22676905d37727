"""The daily summary. One that fell due while the service was down is sent late, and only once."""

from contextlib import suppress
from datetime import datetime, timedelta

from sqlalchemy import Connection

from botsvc.domain.events import DailySummary
from botsvc.domain.people import User
from botsvc.domain.reports import Grouping, Report, next_time
from botsvc.services.core import Core
from botsvc.services.names import NoAccounts
from botsvc.services.reporting import Reporting
from botsvc.storage import outbox, users
from botsvc.tasks import Bell, Tasks, repeat


class Summaries:
    def __init__(self, core: Core, reporting: Reporting) -> None:
        self._core = core
        self._reporting = reporting
        self._tasks = Tasks()

    def start(self) -> None:
        self._tasks.spawn(repeat(self._step, Bell(), self._core.pace))

    async def stop(self) -> None:
        await self._tasks.stop()

    async def _step(self) -> float:
        now = self._core.clock()
        for user, due in await self._core.db.read(users.due_for_summary, now):
            if user.id not in self._core.duties.owned:
                continue
            hour, zone = user.preferences.summary_hour or 0, user.preferences.time_zone
            # A day is 23 or 25 hours when the clocks change.
            since = next_time(hour, zone, due - timedelta(hours=26))
            until = next_time(hour, zone, now - timedelta(hours=24))
            until = max(due, until) if until <= now else due
            reports: list[Report] = []
            with suppress(NoAccounts):
                reports = await self._reporting.between(user, Grouping.MARKET, since, until)
            await self._core.db.write(self._tell, user, due, next_time(hour, zone, now), reports)
        return self._core.pace.sweep_seconds

    def _tell(
        self, connection: Connection, user: User, due: datetime, next_due: datetime, reports: list[Report]
    ) -> None:
        if users.move_summary(connection, user.id, due, next_due):
            for report in reports:
                outbox.add(connection, user.id, DailySummary(report), self._core.clock())
