"""What became of each alert."""

from dataclasses import dataclass
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.errors import Refusal
from botsvc.domain.orders import Order
from botsvc.domain.people import AccountLabel, User
from botsvc.domain.work import Signalled
from botsvc.services.core import Core
from botsvc.storage import accounts, jobs, orders, signals
from botsvc.storage.signals import Received

__all__ = ["Received", "SignalLog", "Step"]

_KEPT_IN_VIEW = 200


@dataclass(frozen=True)
class Step:
    account: AccountLabel
    # The job's state, and what it said.
    state: str
    reason: str | None
    order: Order | None
    chart_price: Decimal | None


class SignalLog:
    def __init__(self, core: Core) -> None:
        self._core = core

    async def recent(self, user: User) -> list[Received]:
        return await self._core.db.read(signals.of_user, user.id, _KEPT_IN_VIEW)

    async def one(self, user: User, signal_id: int) -> Received:
        found = await self._core.db.read(signals.of_user, user.id, 1, signal_id)
        if not found:
            raise Refusal("You have no such alert. /signals lists them.")
        return found[0]

    async def steps(self, received: Received) -> list[Step]:
        return await self._core.db.read(self._steps, received.id)

    def _steps(self, connection: Connection, signal_id: int) -> list[Step]:
        steps = []
        prices: dict[str, Decimal | None] = {}
        for job, state, reason in jobs.of_signal(connection, signal_id):
            if isinstance(job.work, Signalled):
                prices[job.work.signal.market.symbol] = job.work.signal.chart_price
            order = orders.of_job(connection, job.id)
            if order or reason or state != jobs.Outcome.DONE:
                label = self._core.label(accounts.get(connection, job.account_id))
                steps.append(Step(label, state, reason, order, prices.get(order.pair.symbol) if order else None))
        return steps
