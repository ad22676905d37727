"""Places an order that a user has previewed and confirmed in chat."""

from functools import partial

from botsvc.domain.errors import Refusal
from botsvc.domain.job_base import OrderSource
from botsvc.domain.jobs import Job, SubmitOrder
from botsvc.domain.plans import Financing
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.retries import JobRetries
from botsvc.services.execution.submitter import OrderSubmitter
from botsvc.services.risk import trading_state
from botsvc.services.risk.limits import LimitCheck
from botsvc.services.tracking.position_tracker import PositionTracker


class SubmitOrderExecutor:
    """Runs `SubmitOrder` jobs."""

    def __init__(
        self,
        context: ServiceContext,
        submitter: OrderSubmitter,
        retries: JobRetries,
        position_tracker: PositionTracker,
        limits: LimitCheck,
    ) -> None:
        self._db = context.db
        self._submitter = submitter
        self._retries = retries
        self._position_tracker = position_tracker
        self._limits = limits

    async def submit(self, account_conn: AccountConnection, job: Job, payload: SubmitOrder) -> None:
        """Check that the order is still allowed, set its leverage if it has any, and send it as it was previewed."""
        plan = payload.plan
        # Preparing changes the leverage of an open position, so these checks come before it.
        self._retries.check_can_send(job)
        await self._db.read(trading_state.check_order, account_conn.account_id, plan.pair, plan.is_entry)
        await self._retries.retry(job, partial(self._limits.check, account_conn, plan, count=len(payload.rungs) or 1))
        if plan.financing:
            await self._retries.retry(job, partial(self._prepare, account_conn, payload, plan.financing))
        await self._submitter.send(account_conn, job, payload.rungs or [plan], OrderSource())

    async def _prepare(self, account_conn: AccountConnection, payload: SubmitOrder, financing: Financing) -> None:
        """Apply the order's margin settings, unless the position has opened, closed or reversed since the preview.

        Where the exchange nets positions, an order that was previewed as reducing a position must not open one instead,
        nor the other way round. A ladder may add to the position that its own earlier orders opened.
        """
        pair, currency = payload.plan.pair, financing.terms.currency
        if account_conn.nets_positions:
            positions = (await self._position_tracker.read(account_conn)).positions
            current = next((p.ref for p in positions if (p.ref.pair, p.terms.currency) == (pair, currency)), None)
            previewed = financing.position.ref if financing.position else None
            opened_by_ladder = payload.rungs and not previewed and current and current.side is payload.plan.side
            if current != previewed and not opened_by_ladder:
                raise Refusal("Your position in that market has changed since the preview. Send the order again.")
        await account_conn.leveraged_session.prepare(pair, financing.terms)
