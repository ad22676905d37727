"""Lists a user's alerts and what became of each, for /signals."""

from dataclasses import dataclass
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.accounts import AccountLabel, User
from botsvc.domain.errors import Refusal
from botsvc.domain.jobs import ExecuteSignal
from botsvc.domain.orders import Order
from botsvc.services.base.context import ServiceContext
from botsvc.storage.repositories import accounts, jobs, orders, signals
from botsvc.storage.repositories.signals import ReceivedAlert

__all__ = ["AlertHistory", "JobResult", "ReceivedAlert"]

_MAX_LISTED = 200


@dataclass(frozen=True)
class JobResult:
    """What one of an alert's jobs did on one account."""

    account: AccountLabel
    # The job's state, and the reason or remark that it finished with.
    state: str
    reason: str | None
    order: Order | None
    chart_price: Decimal | None


class AlertHistory:
    """Reads the stored alerts of a user's hooks."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context

    async def recent(self, user: User) -> list[ReceivedAlert]:
        """Return the user's latest alerts, newest first."""
        return await self._context.db.read(signals.of_user, user.id, _MAX_LISTED)

    async def get(self, user: User, signal_id: int) -> ReceivedAlert:
        found = await self._context.db.read(signals.of_user, user.id, 1, signal_id)
        if not found:
            raise Refusal("You have no such alert. /signals lists them.")
        return found[0]

    async def job_results(self, received: ReceivedAlert) -> list[JobResult]:
        """Return the results of an alert's jobs, leaving out those that finished with no order and no remark."""
        return await self._context.db.read(self._job_results, received.id)

    def _job_results(self, connection: Connection, signal_id: int) -> list[JobResult]:
        results = []
        prices: dict[str, Decimal | None] = {}
        for job, state, reason in jobs.of_signal(connection, signal_id):
            if isinstance(job.payload, ExecuteSignal):
                prices[job.payload.signal.market.symbol] = job.payload.signal.chart_price
            sent = orders.of_job(connection, job.id)
            label = self._context.label(accounts.get(connection, job.account_id))
            # An exit can take many attempts. Those that traded are shown, or else the latest.
            for order in [each for each in sent if each.filled] or sent[-1:]:
                results.append(JobResult(label, state, reason, order, prices.get(order.pair.symbol)))
            if not sent and (reason or state != jobs.JobOutcome.DONE):
                results.append(JobResult(label, state, reason, None, None))
        return results
