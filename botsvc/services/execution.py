"""Runs one job. Whatever stops it is told to the user."""

from contextlib import suppress
from functools import partial

import structlog
from sqlalchemy import Connection
from sqlalchemy.exc import OperationalError

from botsvc.domain.errors import Refusal
from botsvc.domain.events import Change, LateExitOffered, OrderDenied
from botsvc.domain.orders import RESTING
from botsvc.domain.work import (
    AlertedOrder,
    Amendment,
    Closing,
    ConfirmedOrder,
    Job,
    MarginChange,
    Protecting,
    describe,
    is_automatic,
    is_entry,
    market_of,
)
from botsvc.exchanges.errors import ExchangeError, NoAnswer
from botsvc.exchanges.ports import OrderRef
from botsvc.services import gate
from botsvc.services.core import Core
from botsvc.services.ledger import Ledger
from botsvc.services.links import Link, Links
from botsvc.services.planning import Planner
from botsvc.services.position_work import PositionWorker
from botsvc.services.reconcile import Reconciler
from botsvc.services.sending import Sender
from botsvc.storage import accounts, alarms, jobs, orders, outbox
from botsvc.storage.database import Topic, announce

log = structlog.get_logger()


class Executor:
    def __init__(
        self,
        core: Core,
        links: Links,
        ledger: Ledger,
        planner: Planner,
        reconciler: Reconciler,
        sender: Sender,
        positions: PositionWorker,
    ) -> None:
        self._core = core
        self._links = links
        self._ledger = ledger
        self._planner = planner
        self._reconciler = reconciler
        self._sender = sender
        self._positions = positions
        self.stopping = sender.stopping

    async def run(self, job: Job) -> None:
        """Raises only when the database is unavailable; the job then stays queued."""
        try:
            await self._run(await self._links.get(job.account_id, market_of(job.work).kind), job)
        except (Refusal, ExchangeError) as error:
            await self._sender.insist(partial(self._core.db.write, self._deny, job, str(error)))
        except OperationalError:
            raise
        except Exception:
            log.exception("job failed", job=job.id)
            await self._core.db.write(self._deny, job, "The service hit an error of its own. Its log has the details.")

    async def _run(self, link: Link, job: Job) -> None:
        match job.work:
            case Amendment():
                await self._amend(link, job, job.work)
            case Closing():
                await self._positions.close(link, job, job.work)
            case MarginChange():
                await self._positions.change_margin(link, job, job.work)
            case Protecting():
                await self._positions.protect(link, job, job.work)
            case _:
                try:
                    await self._order(link, job, job.work)
                except gate.InDoubt:
                    await self._reconciler.look_for_unknown(link)
                    await self._order(link, job, job.work)

    async def _order(self, link: Link, job: Job, work: AlertedOrder | ConfirmedOrder) -> None:
        sender = self._sender
        if isinstance(work, ConfirmedOrder):
            plan = work.plan
        else:
            await self._core.db.read(gate.check_account, link.account_id, work.intent.is_entry)
            plan = await sender.retrying(job, partial(self._planner.plan, link, work.intent, for_preview=False))
            if not work.intent.is_entry and sender.seconds_left(job) <= 0:
                await self._offer(link, job, work)
                return
        if plan.financing:
            # Preparing changes an open position's leverage, so it waits until the order is sure to be allowed.
            sender.require_time(job)
            await self._core.db.read(gate.check_order, link.account_id, plan.pair, True)
            await sender.retrying(job, partial(self._positions.prepare, link, plan.pair, plan.financing))
        await sender.send(link, job, work, plan)

    async def _offer(self, link: Link, job: Job, work: AlertedOrder) -> None:
        plan = await self._planner.plan(link, work.intent, for_preview=True)

        def write(connection: Connection) -> None:
            if jobs.finish(connection, job.id, jobs.Outcome.OFFERED):
                offer = ConfirmedOrder(work.intent, plan, work.hook_name)
                preview = self._planner.issue_preview(connection, link, offer, plan.market_price)
                outbox.add(connection, link.user_id, LateExitOffered(preview), self._core.clock())

        await self._core.db.write(write)

    async def _amend(self, link: Link, job: Job, work: Amendment) -> None:
        """Safe to repeat after a crash: it states the new price and total, not a difference."""
        order = await self._core.db.read(orders.get, work.order.id)
        await self._core.db.read(gate.check_order, link.account_id, order.pair, order.is_entry)
        if order.state not in RESTING:
            raise Refusal("The order is no longer open.")
        if (order.price, order.quantity) not in ((work.order.price, work.order.quantity), (work.price, work.quantity)):
            raise Refusal("The order has changed since the preview. See /orders.")
        self._sender.require_time(job)
        failure: ExchangeError | None = None
        try:
            await link.session.amend(OrderRef.of(order), work.price, work.quantity)
        except ExchangeError as error:
            failure = error
        with suppress(ExchangeError):
            await self._reconciler.read(link, [order])

        def write(connection: Connection) -> None:
            jobs.finish(connection, job.id, jobs.Outcome.DONE)
            announce(connection, Topic.ORDERS, (link.account_id, link.kind))
            now = orders.get(connection, order.id)
            if failure is not None and (now.price, now.quantity) != (work.price, work.quantity):
                change = Change.AMEND_UNKNOWN if isinstance(failure, NoAnswer) else Change.AMEND_FAILED
                self._ledger.book(connection, link).tell(change, now, reason=str(failure))

        await self._core.db.write(write)

    def _deny(self, connection: Connection, job: Job, reason: str) -> None:
        if not jobs.finish(connection, job.id, jobs.Outcome.DENIED, reason):
            return
        alarms.drop_top_up(connection, job.id)
        account, work = accounts.get(connection, job.account_id), job.work
        order = work if isinstance(work, AlertedOrder | ConfirmedOrder) else None
        event = OrderDenied(
            account=self._core.label(account),
            asked=describe(work),
            reason=reason,
            is_entry=is_entry(work),
            hook_name=order.hook_name if order else None,
            note=order.intent.note if order else None,
            is_order=order is not None,
            automatic=is_automatic(work),
        )
        outbox.add(connection, account.user_id, event, self._core.clock())
