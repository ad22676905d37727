"""Runs one job. Whatever stops it is told to the user."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import assert_never

import structlog
from sqlalchemy import Connection

from botsvc.common import metrics
from botsvc.domain.errors import Refusal
from botsvc.domain.events import OrderChange, OrderDenied
from botsvc.domain.funds import CancelWithdrawal, LoanSettlement, NewLoan, SubTransfer, Transfer
from botsvc.domain.job_base import OrderSource
from botsvc.domain.jobs import (
    AdjustMargin,
    AttachStops,
    ClosePosition,
    ExecuteSignal,
    Job,
    ModifyOrder,
    RecountHoldings,
    SubmitOrder,
)
from botsvc.domain.orders import RESTING
from botsvc.domain.plans import Financing
from botsvc.errors import DatabaseUnavailable
from botsvc.exchanges.errors import ExchangeError, NoAnswer
from botsvc.exchanges.ports import OrderRef, SupportsPeggedOrders
from botsvc.services.base.connections import AccountConnection, AccountConnections
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.adjust_margin import AdjustMarginExecutor
from botsvc.services.execution.attach_stops import AttachStopsExecutor
from botsvc.services.execution.close_position import ClosePositionExecutor
from botsvc.services.execution.move_funds import MoveFundsExecutor
from botsvc.services.execution.recount_holdings import RecountHoldingsExecutor
from botsvc.services.execution.retries import JobRetries
from botsvc.services.execution.submitter import OrderSubmitter
from botsvc.services.reconciliation.account_sync import SyncServices
from botsvc.services.risk import trading_state
from botsvc.services.risk.limits import LimitCheck
from botsvc.services.webhooks.signal_executor import SignalExecutor
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.repositories import accounts, jobs, orders, outbox, risk_warnings

log = structlog.get_logger()


@dataclass(frozen=True)
class Executors:
    execute_signal: SignalExecutor
    close_position: ClosePositionExecutor
    adjust_margin: AdjustMarginExecutor
    attach_stops: AttachStopsExecutor
    recount_holdings: RecountHoldingsExecutor
    move_funds: MoveFundsExecutor


class JobDispatcher:
    def __init__(
        self,
        context: ServiceContext,
        account_conns: AccountConnections,
        sync_services: SyncServices,
        limits: LimitCheck,
        submitter: OrderSubmitter,
        retries: JobRetries,
        executors: Executors,
    ) -> None:
        self._context = context
        self._account_conns = account_conns
        self._order_tracker, self._reconciler, self._position_tracker = (
            sync_services.order_tracker,
            sync_services.reconciler,
            sync_services.position_tracker,
        )
        self._limits = limits
        self._submitter = submitter
        self._retries = retries
        self._executors = executors
        self.stopping = retries.stopping

    async def run(self, job: Job) -> None:
        """Raises only when the database is unavailable; the job then stays queued."""
        try:
            account_conn = await self._account_conns.get(job.account_id, job.payload.market_name.kind)
            try:
                await self._run(account_conn, job)
            except trading_state.UnknownOrderPending:
                await self._reconciler.resolve_unknown_orders(account_conn)
                await self._run(account_conn, job)
        except (Refusal, ExchangeError) as error:
            await self._retries.write_until_stored(partial(self._context.db.write, self._deny, job, str(error)))
            metrics.DENIALS.inc()
            log.info("work denied", account=job.account_id, reason=str(error))
        except DatabaseUnavailable:
            raise
        except Exception:
            log.exception("job failed", job=job.id)
            await self._context.db.write(
                self._deny, job, "The service hit an error of its own. Its log has the details."
            )

    async def _run(self, account_conn: AccountConnection, job: Job) -> None:
        match job.payload:
            case ModifyOrder():
                await self._amend(account_conn, job, job.payload)
            case ClosePosition():
                await self._executors.close_position.close(account_conn, job, job.payload)
            case AdjustMargin():
                await self._executors.adjust_margin.change_margin(account_conn, job, job.payload)
            case AttachStops():
                await self._executors.attach_stops.attach(account_conn, job, job.payload)
            case ExecuteSignal():
                await self._executors.execute_signal.run(account_conn, job, job.payload)
            case SubmitOrder():
                await self._order(account_conn, job, job.payload)
            case RecountHoldings():
                await self._executors.recount_holdings.recount(account_conn, job, job.payload)
            case Transfer() | SubTransfer() | NewLoan() | LoanSettlement() | CancelWithdrawal():
                await self._executors.move_funds.run(account_conn, job, job.payload)
            case _:
                assert_never(job.payload)

    async def _order(self, account_conn: AccountConnection, job: Job, payload: SubmitOrder) -> None:
        plan = payload.plan
        # Preparing changes an open position's leverage, so it waits until the order is sure to be allowed.
        self._retries.check_can_send(job)
        await self._context.db.read(trading_state.check_order, account_conn.account_id, plan.pair, plan.is_entry)
        await self._retries.retry(job, partial(self._limits.check, account_conn, plan, count=len(payload.rungs) or 1))
        if plan.financing:
            await self._retries.retry(job, partial(self._prepare, account_conn, payload, plan.financing))
        await self._submitter.send(account_conn, job, payload.rungs or [plan], OrderSource())

    async def _prepare(self, account_conn: AccountConnection, payload: SubmitOrder, financing: Financing) -> None:
        """An order that was previewed as reducing a position must not open one instead, nor the other way round."""
        pair = payload.plan.pair
        if account_conn.nets_positions:
            held = (await self._position_tracker.read(account_conn)).positions
            now = next(
                (p.ref for p in held if (p.ref.pair, p.terms.currency) == (pair, financing.terms.currency)), None
            )
            by_its_own_rungs = payload.rungs and not financing.position and now and now.side is payload.plan.side
            if now != (financing.position.ref if financing.position else None) and not by_its_own_rungs:
                raise Refusal("Your position in that market has changed since the preview. Send the order again.")
        await account_conn.leveraged_session.prepare(pair, financing.terms)

    async def _amend(self, account_conn: AccountConnection, job: Job, payload: ModifyOrder) -> None:
        """Safe to repeat after a crash: it states the new price and total, not a difference."""
        order = await self._context.db.read(orders.get, payload.order.id)
        await self._context.db.read(trading_state.check_order, account_conn.account_id, order.pair, order.is_entry)
        if order.state not in RESTING:
            raise Refusal("The order is no longer open.")
        if order.terms not in (payload.order.terms, payload.terms):
            raise Refusal("The order has changed since the preview. See /orders.")
        self._retries.check_can_send(job)
        failure: ExchangeError | None = None
        try:
            if payload.peg is not None and isinstance(account_conn.session, SupportsPeggedOrders):
                await account_conn.session.amend_peg(OrderRef.of(order), payload.peg, payload.price, payload.quantity)
            else:
                await account_conn.session.amend(OrderRef.of(order), payload.price, payload.quantity)
        except ExchangeError as error:
            failure = error
        with suppress(ExchangeError):
            await self._reconciler.refresh_orders(account_conn, [order])

        def write(connection: Connection) -> None:
            jobs.finish(connection, job.id, jobs.JobOutcome.DONE)
            announce(connection, Topic.ORDERS, (account_conn.account_id, account_conn.kind))
            now = orders.get(connection, order.id)
            if failure is not None and now.terms != payload.terms:
                change = OrderChange.AMEND_UNKNOWN if isinstance(failure, NoAnswer) else OrderChange.AMEND_FAILED
                self._order_tracker.transaction(connection, account_conn).notify(change, now, reason=str(failure))

        await self._context.db.write(write)

    def _deny(self, connection: Connection, job: Job, reason: str) -> None:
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
