"""Sends each user's daily profit summary.

A summary that fell due while the service was down is sent late, and only once.
"""

from contextlib import suppress
from datetime import datetime, timedelta

from sqlalchemy import Connection

from botsvc.common.tasks import Tasks, Wakeup, run_forever
from botsvc.domain.accounts import User
from botsvc.domain.events import DailySummary
from botsvc.domain.reports import Grouping, PnlReport, next_local_hour
from botsvc.services.base.account_lookup import NoAccounts
from botsvc.services.base.context import ServiceContext
from botsvc.services.portfolio.reports import ReportService
from botsvc.storage.repositories import outbox, users


class DailySummaries:
    """A background task that queues the summaries that are due, for the users that this replica owns."""

    def __init__(self, context: ServiceContext, report_service: ReportService) -> None:
        self._context = context
        self._report_service = report_service
        self._tasks = Tasks()

    def start(self) -> None:
        self._tasks.spawn(run_forever(self._step, Wakeup(), self._context.timings))

    async def stop(self) -> None:
        await self._tasks.stop()

    async def _step(self) -> float:
        now = self._context.clock()
        for user, due in await self._context.db.read(users.due_for_summary, now):
            if user.id not in self._context.shards.owned:
                continue
            hour, zone = user.preferences.summary_hour or 0, user.preferences.time_zone
            # A day is 23 or 25 hours when the clocks change.
            since = next_local_hour(hour, zone, due - timedelta(hours=26))
            until = next_local_hour(hour, zone, now - timedelta(hours=24))
            until = max(due, until) if until <= now else due
            reports: list[PnlReport] = []
            with suppress(NoAccounts):
                reports = await self._report_service.between(user, Grouping.MARKET, since, until)
            await self._context.db.write(self._queue_summary, user, due, next_local_hour(hour, zone, now), reports)
        return self._context.timings.sweep_seconds

    def _queue_summary(
        self, connection: Connection, user: User, due: datetime, next_due: datetime, reports: list[PnlReport]
    ) -> None:
        """Schedule the next summary and queue this one, unless its due time has changed meanwhile."""
        if users.reschedule_summary(connection, user.id, due, next_due):
            for report in reports:
                outbox.add(connection, user.id, DailySummary(report), self._context.clock())
