"""Runs one job. Whatever stops it is told to the user."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import assert_never

import structlog
from sqlalchemy import Connection

from botsvc import metrics
from botsvc.domain.errors import Refusal
from botsvc.domain.events import Change, OrderDenied
from botsvc.domain.funds import NewLoan, Recall, Settlement, SubTransfer, Transfer
from botsvc.domain.job_base import Source
from botsvc.domain.orders import RESTING
from botsvc.domain.plans import Financing
from botsvc.domain.work import (
    Amendment,
    Closing,
    ConfirmedOrder,
    Job,
    MarginChange,
    Protecting,
    Recounting,
    Signalled,
)
from botsvc.errors import Unavailable
from botsvc.exchanges.errors import ExchangeError, NoAnswer
from botsvc.exchanges.ports import OrderRef, Pegs
from botsvc.services import gate
from botsvc.services.closing import Closer
from botsvc.services.core import Core
from botsvc.services.funds_work import FundsWorker
from botsvc.services.limits import LimitCheck
from botsvc.services.links import Link, Links
from botsvc.services.margin_work import MarginWorker
from botsvc.services.protecting import Protector
from botsvc.services.recounting import Recounter
from botsvc.services.retries import JobRetries
from botsvc.services.sending import Sender
from botsvc.services.signalling import Signaller
from botsvc.services.watcher import Tools
from botsvc.storage import accounts, alarms, jobs, orders, outbox
from botsvc.storage.topics import Topic, announce

log = structlog.get_logger()


@dataclass(frozen=True)
class Workers:
    signaller: Signaller
    closer: Closer
    margin: MarginWorker
    protector: Protector
    recounter: Recounter
    funds: FundsWorker


class Executor:
    def __init__(
        self,
        core: Core,
        links: Links,
        tools: Tools,
        limits: LimitCheck,
        sender: Sender,
        retries: JobRetries,
        workers: Workers,
    ) -> None:
        self._core = core
        self._links = links
        self._ledger, self._reconciler, self._sightings = tools.ledger, tools.reconciler, tools.sightings
        self._limits = limits
        self._sender = sender
        self._retries = retries
        self._workers = workers
        self.stopping = retries.stopping

    async def run(self, job: Job) -> None:
        """Raises only when the database is unavailable; the job then stays queued."""
        try:
            link = await self._links.get(job.account_id, job.work.market_name.kind)
            try:
                await self._run(link, job)
            except gate.InDoubt:
                await self._reconciler.look_for_unknown(link)
                await self._run(link, job)
        except (Refusal, ExchangeError) as error:
            await self._retries.insist(partial(self._core.db.write, self._deny, job, str(error)))
            metrics.DENIALS.inc()
            log.info("work denied", account=job.account_id, reason=str(error))
        except Unavailable:
            raise
        except Exception:
            log.exception("job failed", job=job.id)
            await self._core.db.write(self._deny, job, "The service hit an error of its own. Its log has the details.")

    async def _run(self, link: Link, job: Job) -> None:
        match job.work:
            case Amendment():
                await self._amend(link, job, job.work)
            case Closing():
                await self._workers.closer.close(link, job, job.work)
            case MarginChange():
                await self._workers.margin.change_margin(link, job, job.work)
            case Protecting():
                await self._workers.protector.protect(link, job, job.work)
            case Signalled():
                await self._workers.signaller.run(link, job, job.work)
            case ConfirmedOrder():
                await self._order(link, job, job.work)
            case Recounting():
                await self._workers.recounter.recount(link, job, job.work)
            case Transfer() | SubTransfer() | NewLoan() | Settlement() | Recall():
                await self._workers.funds.run(link, job, job.work)
            case _:
                assert_never(job.work)

    async def _order(self, link: Link, job: Job, work: ConfirmedOrder) -> None:
        plan = work.plan
        # Preparing changes an open position's leverage, so it waits until the order is sure to be allowed.
        self._retries.require_time(job)
        await self._core.db.read(gate.check_order, link.account_id, plan.pair, plan.is_entry)
        await self._retries.retrying(job, partial(self._limits.check, link, plan, count=len(work.rungs) or 1))
        if plan.financing:
            await self._retries.retrying(job, partial(self._prepare, link, work, plan.financing))
        await self._sender.send(link, job, work.rungs or [plan], Source())

    async def _prepare(self, link: Link, work: ConfirmedOrder, financing: Financing) -> None:
        """An order that was previewed as reducing a position must not open one instead, nor the other way round."""
        pair = work.plan.pair
        if link.nets:
            held = (await self._sightings.read(link)).positions
            now = next(
                (p.ref for p in held if (p.ref.pair, p.terms.currency) == (pair, financing.terms.currency)), None
            )
            by_its_own_rungs = work.rungs and not financing.position and now and now.side is work.plan.side
            if now != (financing.position.ref if financing.position else None) and not by_its_own_rungs:
                raise Refusal("Your position in that market has changed since the preview. Send the order again.")
        await link.holder.prepare(pair, financing.terms)

    async def _amend(self, link: Link, job: Job, work: Amendment) -> None:
        """Safe to repeat after a crash: it states the new price and total, not a difference."""
        order = await self._core.db.read(orders.get, work.order.id)
        await self._core.db.read(gate.check_order, link.account_id, order.pair, order.is_entry)
        if order.state not in RESTING:
            raise Refusal("The order is no longer open.")
        if order.terms not in (work.order.terms, work.terms):
            raise Refusal("The order has changed since the preview. See /orders.")
        self._retries.require_time(job)
        failure: ExchangeError | None = None
        try:
            if work.peg is not None and isinstance(link.session, Pegs):
                await link.session.amend_peg(OrderRef.of(order), work.peg, work.price, work.quantity)
            else:
                await link.session.amend(OrderRef.of(order), work.price, work.quantity)
        except ExchangeError as error:
            failure = error
        with suppress(ExchangeError):
            await self._reconciler.read(link, [order])

        def write(connection: Connection) -> None:
            jobs.finish(connection, job.id, jobs.Outcome.DONE)
            announce(connection, Topic.ORDERS, (link.account_id, link.kind))
            now = orders.get(connection, order.id)
            if failure is not None and now.terms != work.terms:
                change = Change.AMEND_UNKNOWN if isinstance(failure, NoAnswer) else Change.AMEND_FAILED
                self._ledger.book(connection, link).tell(change, now, reason=str(failure))

        await self._core.db.write(write)

    def _deny(self, connection: Connection, job: Job, reason: str) -> None:
        if not jobs.finish(connection, job.id, jobs.Outcome.DENIED, reason):
            return
        alarms.drop_top_up(connection, job.id)
        account, work = accounts.get(connection, job.account_id), job.work
        source = work.requested_by
        event = OrderDenied(
            account=self._core.label(account),
            asked=work.describe(),
            reason=reason,
            is_entry=work.is_entry,
            hook_name=source.hook_name,
            note=source.note,
            is_order=work.is_order,
            automatic=work.is_automatic,
        )
        outbox.add(connection, account.user_id, event, self._core.clock())
