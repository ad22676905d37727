"""What became of each alert."""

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

_KEPT_IN_VIEW = 200


@dataclass(frozen=True)
class JobResult:
    account: AccountLabel
    # The job's state, and what it said.
    state: str
    reason: str | None
    order: Order | None
    chart_price: Decimal | None


class AlertHistory:
    def __init__(self, context: ServiceContext) -> None:
        self._context = context

    async def recent(self, user: User) -> list[ReceivedAlert]:
        return await self._context.db.read(signals.of_user, user.id, _KEPT_IN_VIEW)

    async def get(self, user: User, signal_id: int) -> ReceivedAlert:
        found = await self._context.db.read(signals.of_user, user.id, 1, signal_id)
        if not found:
            raise Refusal("You have no such alert. /signals lists them.")
        return found[0]

    async def job_results(self, received: ReceivedAlert) -> list[JobResult]:
        return await self._context.db.read(self._steps, received.id)

    def _steps(self, connection: Connection, signal_id: int) -> list[JobResult]:
        steps = []
        prices: dict[str, Decimal | None] = {}
        for job, state, reason in jobs.of_signal(connection, signal_id):
            if isinstance(job.payload, ExecuteSignal):
                prices[job.payload.signal.market.symbol] = job.payload.signal.chart_price
            order = orders.of_job(connection, job.id)
            if order or reason or state != jobs.JobOutcome.DONE:
                label = self._context.label(accounts.get(connection, job.account_id))
                steps.append(JobResult(label, state, reason, order, prices.get(order.pair.symbol) if order else None))
        return steps
