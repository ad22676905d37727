"""Stores orders and then sends them, at most once. Every order that the service places goes through here."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial

import structlog
from sqlalchemy import Connection

from botsvc.common import metrics
from botsvc.domain.amounts import ZERO
from botsvc.domain.errors import Refusal
from botsvc.domain.events import Event
from botsvc.domain.job_base import OrderSource
from botsvc.domain.jobs import Job
from botsvc.domain.markets import MarketKind
from botsvc.domain.orders import Order, OrderReport, OrderStatus, PositionEffect
from botsvc.domain.plans import OrderPlan
from botsvc.errors import DatabaseUnavailable
from botsvc.exchanges.client_ids import new_client_id
from botsvc.exchanges.errors import ExchangeError, NoAnswer, NotSent, Rejected
from botsvc.exchanges.ports import PlacesBatches
from botsvc.exchanges.transport import before_send
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.retries import JobRetries
from botsvc.services.risk import trading_state
from botsvc.services.tracking.order_tracker import OrderTracker
from botsvc.storage.repositories import accounts, jobs, orders, outbox

log = structlog.get_logger()


_INTERNAL_ERROR = "The service hit an error while sending it."


class OrderSubmitter:
    """Sends orders, and other requests that must not be repeated, and records what came of each order."""

    def __init__(self, context: ServiceContext, order_tracker: OrderTracker, retries: JobRetries) -> None:
        self._context = context
        self._order_tracker = order_tracker
        self._retries = retries

    async def send(
        self,
        account_conn: AccountConnection,
        job: Job,
        plans: Sequence[OrderPlan],
        source: OrderSource,
        attempt: int = 0,
    ) -> None:
        """Finish the job and store its orders in one transaction, then send them in one request.

        An order is sent again only if the exchange certainly did not take it. `attempt` is the number of earlier tries
        at the same close.
        """
        server_clock = self._order_tracker.server_clock(account_conn.label)
        await self._retries.retry(job, server_clock.learn)
        self._retries.check_can_send(job)
        drafts = [self._draft_order(job, plan, source, attempt, new_client_id(server_clock.now())) for plan in plans]
        stored = await self._context.db.write(_store, job, plans[0], drafts)
        metrics.ORDER_WAIT_SECONDS.observe((self._context.clock() - job.created_at).total_seconds())
        waiting, failures = list(zip(stored, plans, strict=False)), 0
        reasons: dict[int, str] = {}
        while waiting and (not_sent := await self._attempt(account_conn, job, waiting)):
            waiting, failures = [each for each in waiting if each[0].id in not_sent], failures + 1
            # An attempt that began with no time left failed for that reason alone, so the earlier reason is kept.
            reasons = not_sent | reasons if self._retries.seconds_left(job) <= 0 else not_sent
            give_up_reason = await self._wait_or_give_up(job, failures, [order for order, _ in waiting])
            if give_up_reason is not None:
                for order_id in not_sent:
                    reason = f"{reasons[order_id]} {give_up_reason}".strip()
                    await self._retries.write_until_stored(
                        partial(self._order_tracker.mark_failed, account_conn, order_id, OrderStatus.NOT_SENT, reason)
                    )
                return

    async def send_non_order(self, job: Job, request: Callable[[float], Awaitable[None]]) -> str | None:
        """Send the request of a job that is not an order and has been marked as begun.

        Return None if it succeeded, or the reason if its outcome is unknown. Raise if it certainly failed. `request` is
        given the seconds that it may wait for the rate limiter.
        """
        try:
            with before_send(self._retries.require_lease):
                await self._retries.retry(
                    job, lambda: request(self._retries.rate_limit_wait_seconds(job)), on=(NotSent,)
                )
        except (NotSent, Rejected):
            raise
        except NoAnswer as error:
            return str(error)
        except Exception:
            log.exception("outcome unknown", job=job.id)
            return _INTERNAL_ERROR
        return None

    async def _wait_or_give_up(self, job: Job, failures: int, waiting: Sequence[Order]) -> str | None:
        """Back off, and return None to try the orders again. Otherwise return why not, which may be empty."""
        if not await self._retries.wait_before_retry(job, failures):
            return ""
        try:
            for order in waiting:
                await self._context.db.read(_check_still_wanted, order)
        except Refusal as refusal:
            return str(refusal)
        except DatabaseUnavailable:
            return ""
        return None

    def _draft_order(self, job: Job, plan: OrderPlan, source: OrderSource, attempt: int, client_id: str) -> Order:
        return Order(
            id=0,
            account_id=job.account_id,
            pair=plan.pair,
            side=plan.side,
            style=plan.style,
            state=OrderStatus.SENDING,
            origin=source.origin,
            quantity=plan.quantity,
            price=plan.price,
            created_at=self._context.clock(),
            client_id=client_id,
            hook_name=source.hook_name,
            note=source.note,
            role=plan.role,
            trigger=plan.trigger,
            aim=_position_effect(plan, attempt),
            job_id=job.id,
            trace=job.trace,
            spend=plan.spend,
            peg=plan.peg,
        )

    async def _attempt(
        self, account_conn: AccountConnection, job: Job, waiting: Sequence[tuple[Order, OrderPlan]]
    ) -> dict[int, str]:
        """Send the orders and record each outcome. Return the ids of those that were not sent, with the reasons."""
        not_sent = {}
        with self._order_tracker.awaiting_reply(account_conn, waiting[0][0].pair):
            with (
                metrics.PLACING_SECONDS.labels(account_conn.label.exchange_title).time(),
                before_send(self._retries.require_lease),
            ):
                outcomes = await self._request(
                    account_conn, job, {order.client_id or "": plan for order, plan in waiting}
                )
            for order, _ in waiting:
                outcome = outcomes[order.client_id or ""]
                if isinstance(outcome, NotSent):
                    not_sent[order.id] = str(outcome)
                else:
                    await self._record(account_conn, order, outcome)
        return not_sent

    async def _request(
        self, account_conn: AccountConnection, job: Job, plans: dict[str, OrderPlan]
    ) -> Mapping[str, OrderReport | ExchangeError]:
        """Place the orders, and return a report or an error for each client id."""
        try:
            if len(plans) > 1 and isinstance(account_conn.session, PlacesBatches):
                return await account_conn.session.place_many(plans, self._retries.rate_limit_wait_seconds(job))
            [(client_id, plan)] = plans.items()
            return {
                client_id: await account_conn.session.place(plan, client_id, self._retries.rate_limit_wait_seconds(job))
            }
        except ExchangeError as error:
            return dict.fromkeys(plans, error)
        except Exception:
            log.exception("placing failed", job=job.id)
            return dict.fromkeys(plans, NoAnswer(_INTERNAL_ERROR))

    async def _record(
        self, account_conn: AccountConnection, order: Order, outcome: OrderReport | ExchangeError
    ) -> None:
        """Store an order's outcome. Anything but a stored report or a rejection leaves the order unknown."""
        if isinstance(outcome, OrderReport):
            try:
                await self._retries.write_until_stored(
                    partial(self._order_tracker.record_reply, account_conn, order.id, outcome)
                )
                return
            except Exception:
                log.exception("reply not recorded", order=order.id)
                outcome = NoAnswer(_INTERNAL_ERROR)
        state = OrderStatus.REJECTED if isinstance(outcome, Rejected) else OrderStatus.UNKNOWN
        await self._retries.write_until_stored(
            partial(self._order_tracker.mark_failed, account_conn, order.id, state, str(outcome))
        )


def finish_and_notify(connection: Connection, context: ServiceContext, job: Job, event: Event) -> None:
    """Finish a job and queue its notification, unless it is already finished."""
    if jobs.finish(connection, job.id, jobs.JobOutcome.DONE):
        outbox.add(connection, accounts.get(connection, job.account_id).user_id, event, context.clock())


def _store(connection: Connection, job: Job, first: OrderPlan, drafts: Sequence[Order]) -> list[Order]:
    """Check the account once more, finish the job and store its orders. Store none if it was already finished."""
    trading_state.check_order(connection, job.account_id, first.pair, first.is_entry)
    if not jobs.finish(connection, job.id, jobs.JobOutcome.DONE):
        return []
    return [orders.add(connection, draft) for draft in drafts]


def _position_effect(plan: OrderPlan, attempt: int) -> PositionEffect | None:
    """Return what the order is meant to do to a position, or None for a spot order with no owner."""
    if plan.closes:
        return PositionEffect(
            plan.closes.ref.tag, before=plan.closes.quantity, entry=plan.closes.entry, attempt=attempt
        )
    if plan.financing:
        position, tag = (
            plan.financing.position,
            None if plan.pair.kind is MarketKind.MARGIN else plan.financing.terms.currency,
        )
        before = ZERO if position is None else position.quantity if position.ref.side is plan.side else None
        return PositionEffect(tag, plan.bracket, plan.trail, before)
    return PositionEffect(plan.owner, plan.bracket, plan.trail, plan.coins_before) if plan.owner else None


def _check_still_wanted(connection: Connection, order: Order) -> None:
    trading_state.check_account(connection, order.account_id, order.is_entry)
    if orders.get(connection, order.id).cancel_asked:
        raise Refusal("You cancelled it before it could be sent.")
