"""Passes a job to the executor for its kind, and notifies the user if it is refused or fails."""

from dataclasses import dataclass
from functools import partial
from typing import assert_never

import structlog
from sqlalchemy import Connection

from botsvc.common import metrics
from botsvc.domain.errors import Refusal
from botsvc.domain.events import OrderDenied
from botsvc.domain.funds import CancelWithdrawal, LoanSettlement, NewLoan, SubTransfer, Transfer
from botsvc.domain.jobs import (
    AdjustMargin,
    AttachStops,
    ClosePosition,
    ExecuteSignal,
    Job,
    ModifyOrder,
    SubmitOrder,
)
from botsvc.errors import AccountRemoved, DatabaseUnavailable
from botsvc.exchanges.errors import ExchangeError
from botsvc.services.base.connections import AccountConnection, AccountConnections
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.adjust_margin import AdjustMarginExecutor
from botsvc.services.execution.attach_stops import AttachStopsExecutor
from botsvc.services.execution.confirmed_order import SubmitOrderExecutor
from botsvc.services.execution.modify_order import ModifyOrderExecutor
from botsvc.services.execution.move_funds import MoveFundsExecutor
from botsvc.services.execution.retries import JobRetries
from botsvc.services.reconciliation.orders import OrderReconciler
from botsvc.services.risk import trading_state
from botsvc.services.tracking.closes import start_close
from botsvc.services.tracking.trade_book import TradeBook
from botsvc.services.webhooks.signal_executor import SignalExecutor
from botsvc.storage.repositories import accounts, jobs, outbox, risk_warnings

log = structlog.get_logger()


@dataclass(frozen=True)
class Executors:
    """The executor for each kind of job."""

    execute_signal: SignalExecutor
    submit_order: SubmitOrderExecutor
    modify_order: ModifyOrderExecutor
    adjust_margin: AdjustMarginExecutor
    attach_stops: AttachStopsExecutor
    move_funds: MoveFundsExecutor


class JobDispatcher:
    """Runs a job with its executor, and turns a failure into a denial."""

    def __init__(
        self,
        context: ServiceContext,
        account_conns: AccountConnections,
        reconciler: OrderReconciler,
        retries: JobRetries,
        executors: Executors,
    ) -> None:
        self._context = context
        self._account_conns = account_conns
        self._reconciler = reconciler
        self._retries = retries
        self._executors = executors
        self.stopping = retries.stopping

    async def run(self, job: Job, *, in_turn: bool = True) -> None:
        """Run a job. If an order of unknown outcome blocks it, try to resolve that order and run it once more.

        It raises only when the database is unavailable, and the job then stays queued. So does a signal that is not
        `in_turn` and turns out only to enter.
        """
        try:
            account_conn = await self._account_conns.get(job.account_id, job.payload.market_name.kind)
            try:
                await self._dispatch(account_conn, job, in_turn)
            except trading_state.UnknownOrderPending:
                await self._reconciler.resolve_unknown_orders(account_conn)
                await self._dispatch(account_conn, job, in_turn)
        except (Refusal, ExchangeError) as error:
            await self._retries.write_until_stored(partial(self._context.db.write, self._deny, job, str(error)))
            metrics.DENIALS.inc()
            log.info("work denied", account=job.account_id, reason=str(error))
        except AccountRemoved:
            # Its user was erased, and the job with them.
            return
        except DatabaseUnavailable:
            raise
        except Exception:
            log.exception("job failed", job=job.id)
            await self._context.db.write(
                self._deny, job, "The service hit an error of its own. Its log has the details."
            )

    async def _dispatch(self, account_conn: AccountConnection, job: Job, in_turn: bool) -> None:
        match job.payload:
            case ModifyOrder():
                await self._executors.modify_order.modify(account_conn, job, job.payload)
            case ClosePosition():
                self._retries.check_can_send(job)
                await self._context.db.write(self._start_close, job, job.payload)
            case AdjustMargin():
                await self._executors.adjust_margin.change_margin(account_conn, job, job.payload)
            case AttachStops():
                await self._executors.attach_stops.attach(account_conn, job, job.payload)
            case ExecuteSignal():
                await self._executors.execute_signal.run(account_conn, job, job.payload, in_turn=in_turn)
            case SubmitOrder():
                await self._executors.submit_order.submit(account_conn, job, job.payload)
            case Transfer() | SubTransfer() | NewLoan() | LoanSettlement() | CancelWithdrawal():
                await self._executors.move_funds.run(account_conn, job, job.payload)
            case _:
                assert_never(job.payload)

    def _start_close(self, connection: Connection, job: Job, payload: ClosePosition) -> None:
        """Set the exit goals for a close that an earlier release left in the queue."""
        if jobs.finish(connection, job.id, jobs.JobOutcome.DONE):
            start_close(TradeBook.of(connection, self._context, job.account_id), payload)

    def _deny(self, connection: Connection, job: Job, reason: str) -> None:
        """Finish a job as denied, give back its share of the daily top-up cap, and notify the user."""
        if not jobs.finish(connection, job.id, jobs.JobOutcome.DENIED, reason):
            return
        risk_warnings.drop_top_up(connection, job.id)
        account, payload = accounts.get(connection, job.account_id), job.payload
        source = payload.requested_by
        event = OrderDenied(
            account=self._context.label(account),
            asked=payload.describe(),
            reason=reason,
            is_entry=payload.is_entry,
            hook_name=source.hook_name,
            note=source.note,
            is_order=payload.is_order,
            automatic=payload.is_automatic,
        )
        outbox.add(connection, account.user_id, event, self._context.clock())
