"""Stores orders and then sends them, so that none is placed twice. Every order of the service goes through here."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import structlog
from sqlalchemy import Connection

from botsvc.common import metrics
from botsvc.domain.amounts import ZERO
from botsvc.domain.errors import Refusal
from botsvc.domain.events import Event
from botsvc.domain.exit_prices import usual_spread
from botsvc.domain.job_base import OrderSource
from botsvc.domain.jobs import Job
from botsvc.domain.markets import MarketKind
from botsvc.domain.orders import Order, OrderReport, OrderStatus, PositionEffect
from botsvc.domain.plans import OrderPlan
from botsvc.errors import AccountRemoved, DatabaseUnavailable
from botsvc.exchanges.client_ids import new_client_id
from botsvc.exchanges.errors import AlreadyPlaced, ExchangeError, NoAnswer, NotSent, Rejected
from botsvc.exchanges.ports import OrderRef, PlacesBatches
from botsvc.exchanges.transport import before_send
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.retries import JobRetries
from botsvc.services.risk import trading_state
from botsvc.services.tracking.order_tracker import OrderTracker
from botsvc.storage.repositories import accounts, jobs, orders, outbox

log = structlog.get_logger()

_INTERNAL_ERROR = "The service hit an error while sending it."
# How often a job's order of unknown outcome is repeated under its client id. Its market's queue waits meanwhile.
_MAX_REPEATS = 3

_Sendable = tuple[Order, OrderPlan]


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
        *,
        exchange_stops: bool = True,
    ) -> None:
        """Finish the job and store its orders in one transaction, then send them in one request.

        An order is sent again only if the exchange certainly did not take it, or would refuse it as a repeat. Without
        `exchange_stops`, its stops are not sent along with it.
        """
        await self._retries.retry(job, self._order_tracker.server_clock(account_conn.label).learn)
        self._retries.check_can_send(job)
        drafts = [await self.draft(account_conn, plan, source, _position_effect(plan)) for plan in plans]
        stored = await self._context.db.write(_store, job, plans[0], drafts)
        metrics.ORDER_WAIT_SECONDS.observe((self._context.clock() - job.created_at).total_seconds())
        plans = plans if exchange_stops else [replace(plan, bracket={}) for plan in plans]
        sendable = list(zip(stored, plans, strict=False))
        if await self._send_until_taken(account_conn, job, sendable):
            for order, plan in sendable:
                await self._repeat_while_wanted(account_conn, job, order, plan)

    async def draft(
        self, account_conn: AccountConnection, plan: OrderPlan, source: OrderSource, aim: PositionEffect | None
    ) -> Order:
        """Return the order for a plan, with a new client id. It must be stored before it is sent."""
        server_clock = self._order_tracker.server_clock(account_conn.label)
        await server_clock.learn()
        return Order(
            id=0,
            account_id=account_conn.account_id,
            pair=plan.pair,
            side=plan.side,
            style=plan.style,
            state=OrderStatus.SENDING,
            origin=source.origin,
            quantity=plan.quantity,
            price=plan.price,
            created_at=self._context.clock(),
            client_id=new_client_id(server_clock.now()),
            hook_name=source.hook_name,
            note=source.note,
            role=plan.role,
            trigger=plan.trigger,
            aim=aim,
            spend=plan.spend,
            peg=plan.peg,
        )

    async def send_stored(self, account_conn: AccountConnection, order: Order, plan: OrderPlan) -> ExchangeError | None:
        """Send a stored order once, and record what came of it. Return the error, if there was one."""
        error = (await self._attempt(account_conn, None, [(order, plan)])).get(order.id)
        if isinstance(error, NotSent):
            await self._mark(account_conn, order.id, OrderStatus.NOT_SENT, str(error))
        return error

    def can_repeat(self, account_conn: AccountConnection, order: Order) -> bool:
        """Return whether an order's outcome is unknown, and the exchange would refuse it if it already has it."""
        is_unknown = order.state is OrderStatus.UNKNOWN and order.arrives_by is not None and not order.cancel_asked
        return is_unknown and account_conn.venue.traits.refuses_repeated_client_id

    async def repeat(self, account_conn: AccountConnection, order: Order, plan: OrderPlan) -> ExchangeError | None:
        """Send an order of unknown outcome again, under the same client id. Return the error, if there was one.

        A refusal says nothing about the first request, unless it is for the repeated id.
        """
        if not await self._context.db.write(self._order_tracker.expect_repeat, account_conn, order.id):
            return None
        return (await self._attempt(account_conn, None, [(order, plan)])).get(order.id)

    async def mark_interrupted(self, account_conn: AccountConnection, idle: Sequence[Order]) -> None:
        """Give an unknown outcome to those of the orders that are marked as being sent, though nothing sends them."""
        for order in idle:
            if order.state is OrderStatus.SENDING:
                await self._mark(account_conn, order.id, OrderStatus.UNKNOWN, _INTERNAL_ERROR)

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

    async def _send_until_taken(self, account_conn: AccountConnection, job: Job, waiting: list[_Sendable]) -> bool:
        """Send the orders, again while any was certainly not sent. Return whether one got no clear answer."""
        failures, is_unanswered = 0, False
        reasons: dict[int, str] = {}
        while waiting:
            errors = await self._attempt(account_conn, job, waiting)
            is_unanswered |= any(isinstance(error, NoAnswer) for error in errors.values())
            not_sent = {order_id: str(error) for order_id, error in errors.items() if isinstance(error, NotSent)}
            waiting, failures = [each for each in waiting if each[0].id in not_sent], failures + 1
            # An attempt that began with no time left failed for that reason alone, so the earlier reason is kept.
            reasons = not_sent | reasons if self._retries.seconds_left(job) <= 0 else not_sent
            if (
                waiting
                and (why := await self._wait_or_give_up(job, failures, [each[0] for each in waiting])) is not None
            ):
                for order_id in not_sent:
                    await self._mark(account_conn, order_id, OrderStatus.NOT_SENT, f"{reasons[order_id]} {why}".strip())
                break
        return is_unanswered

    async def _repeat_while_wanted(
        self, account_conn: AccountConnection, job: Job, order: Order, plan: OrderPlan
    ) -> None:
        """Look for an order that got no answer and, where that is safe, send it again while it is not found."""
        for failures in range(1, _MAX_REPEATS + 1):
            if not self.can_repeat(account_conn, await self._context.db.read(orders.get, order.id)):
                return
            with suppress(ExchangeError):
                await self._order_tracker.record(
                    account_conn, await account_conn.session.read_orders([OrderRef.of(order)])
                )
            if not self.can_repeat(account_conn, await self._context.db.read(orders.get, order.id)):
                return
            if await self._wait_or_give_up(job, failures, [order]) is not None:
                return
            if isinstance(await self.repeat(account_conn, order, plan), Rejected):
                return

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

    async def _attempt(
        self, account_conn: AccountConnection, job: Job | None, waiting: Sequence[_Sendable]
    ) -> dict[int, ExchangeError]:
        """Send the orders in one request, and return the errors by order id. All but NotSent are recorded."""
        errors = {}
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
                if isinstance(outcome, ExchangeError):
                    errors[order.id] = outcome
                if not isinstance(outcome, NotSent):
                    await self._record(account_conn, order, outcome)
        return errors

    async def _request(
        self, account_conn: AccountConnection, job: Job | None, plans: dict[str, OrderPlan]
    ) -> Mapping[str, OrderReport | ExchangeError]:
        """Place the orders, and return a report or an error for each client id."""
        try:
            max_wait = self._retries.rate_limit_wait_seconds(job)
            if len(plans) > 1 and isinstance(account_conn.session, PlacesBatches):
                return await account_conn.session.place_many(plans, max_wait)
            [(client_id, plan)] = plans.items()
            return {client_id: await account_conn.session.place(plan, client_id, max_wait)}
        except ExchangeError as error:
            return dict.fromkeys(plans, error)
        except Exception:
            log.exception("placing failed", account=account_conn.account_id)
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
            except AccountRemoved:
                raise
            except Exception:
                log.exception("reply not recorded", order=order.id)
                outcome = NoAnswer(_INTERNAL_ERROR)
        state = OrderStatus.REJECTED if isinstance(outcome, Rejected) else OrderStatus.UNKNOWN
        await self._mark(account_conn, order.id, state, str(outcome))
        if isinstance(outcome, AlreadyPlaced):
            await self._retries.write_until_stored(partial(self._context.db.write, _note_placed, order))

    async def _mark(self, account_conn: AccountConnection, order_id: int, state: OrderStatus, reason: str) -> None:
        await self._retries.write_until_stored(
            partial(self._order_tracker.mark_failed, account_conn, order_id, state, reason)
        )


def finish_and_notify(connection: Connection, context: ServiceContext, job: Job, event: Event) -> None:
    """Finish a job and queue its notification, unless it is already finished."""
    if jobs.finish(connection, job.id, jobs.JobOutcome.DONE):
        outbox.add(connection, accounts.get(connection, job.account_id).user_id, event, context.clock())


def _store(connection: Connection, job: Job, first: OrderPlan, drafts: Sequence[Order]) -> list[Order]:
    """Check the account once more, finish the job and store its orders. Store none if it was already finished."""
    trading_state.check_order(connection, job.account_id, first.pair, first.is_entry)
    if first.is_entry:
        trading_state.check_no_exit(connection, drafts[0])
    if not jobs.finish(connection, job.id, jobs.JobOutcome.DONE):
        return []
    return [orders.add(connection, replace(draft, job_id=job.id, trace=job.trace)) for draft in drafts]


def _note_placed(connection: Connection, order: Order) -> None:
    """Record that the exchange has an order whose state is not known, so that it is never called not placed."""
    orders.save(connection, replace(orders.get(connection, order.id), arrives_by=None))


def _position_effect(plan: OrderPlan) -> PositionEffect | None:
    """Return what a job's order is meant to do to a position, or None for a spot order with no owner."""
    spread = usual_spread(plan.spread_percent)
    effect = PositionEffect(plan.owner, plan.bracket, plan.trail, spread=spread, distances=plan.distances)
    if plan.financing is None:
        return effect if plan.owner else None
    position = plan.financing.position
    return replace(
        effect,
        tag=None if plan.pair.kind is MarketKind.MARGIN else plan.financing.terms.currency,
        before=ZERO if position is None else position.quantity if position.ref.side is plan.side else None,
        liquidation_price=plan.financing.liquidation_price,
    )


def _check_still_wanted(connection: Connection, order: Order) -> None:
    trading_state.check_account(connection, order.account_id, order.is_entry)
    if orders.get(connection, order.id).cancel_asked:
        raise Refusal("You cancelled it before it could be sent.")
