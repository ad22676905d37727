"""Runs one job: plan, store, send once, record."""

import asyncio
import uuid
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

import structlog
from sqlalchemy import Connection
from sqlalchemy.exc import OperationalError

from botsvc.domain.amounts import exact
from botsvc.domain.errors import Refusal
from botsvc.domain.events import Change, LateExitOffered, OrderDenied
from botsvc.domain.orders import RESTING, Order, Origin, State
from botsvc.domain.plans import Plan
from botsvc.domain.work import AlertedOrder, Amendment, ConfirmedOrder, Job
from botsvc.exchanges.errors import ExchangeError, NoAnswer, NotSent, Rejected
from botsvc.exchanges.ports import OrderRef, OrderRequest
from botsvc.services import gate
from botsvc.services.core import Core
from botsvc.services.ledger import Ledger
from botsvc.services.links import Link, Links
from botsvc.services.planning import Planner
from botsvc.services.reconcile import Reconciler
from botsvc.storage import accounts, jobs, orders, outbox
from botsvc.storage.database import Topic, announce

log = structlog.get_logger()

# An order waits this long for its rate limit before it is asked again whether it is still wanted.
_TURN_SECONDS = 2
_TOO_LATE = "It could not be sent in time, and the price may have moved. Send it again if you still want it."


class Executor:
    def __init__(self, core: Core, links: Links, ledger: Ledger, planner: Planner, reconciler: Reconciler) -> None:
        self._core = core
        self._links = links
        self._ledger = ledger
        self._planner = planner
        self._reconciler = reconciler
        self.stopping = asyncio.Event()

    async def run(self, job: Job) -> None:
        """Raises only when the database is unavailable; the job then stays queued."""
        try:
            link = await self._links.get(job.account_id)
            if isinstance(job.work, Amendment):
                await self._amend(link, job, job.work)
            else:
                try:
                    await self._order(link, job, job.work)
                except gate.InDoubt:
                    await self._reconciler.look_for_unknown(link)
                    await self._order(link, job, job.work)
        except (Refusal, ExchangeError) as error:
            await self._core.db.write(self._deny, job, str(error))
        except OperationalError:
            raise
        except Exception:
            log.exception("job failed", job=job.id)
            await self._core.db.write(self._deny, job, "The service hit an error of its own. Its log has the details.")

    async def _order(self, link: Link, job: Job, work: AlertedOrder | ConfirmedOrder) -> None:
        if isinstance(work, ConfirmedOrder):
            plan = work.plan
        else:
            await self._core.db.read(gate.check_account, link.account_id, work.intent.side)
            plan = await self._plan(link, job, work)
            if not plan.side.is_entry and self._seconds_left(job) <= 0:
                await self._offer(link, job, work)
                return
        if self._seconds_left(job) <= 0:
            raise Refusal(_TOO_LATE)
        if order := await self._core.db.write(self._store, job, work, plan):
            await self._send(link, job, order)

    async def _plan(self, link: Link, job: Job, work: AlertedOrder) -> Plan:
        failures = 0
        while True:
            try:
                return await self._planner.plan(link, work.intent, for_preview=False)
            except (NotSent, NoAnswer):
                failures += 1
                if not await self._rest_before_retry(job, failures):
                    raise

    async def _offer(self, link: Link, job: Job, work: AlertedOrder) -> None:
        plan = await self._planner.plan(link, work.intent, for_preview=True)

        def write(connection: Connection) -> None:
            if jobs.finish(connection, job.id, jobs.Outcome.OFFERED):
                offer = ConfirmedOrder(work.intent, plan, work.hook_name)
                preview = self._planner.issue_preview(connection, link, offer, plan.market_price)
                outbox.add(connection, link.user_id, LateExitOffered(preview), self._core.clock())

        await self._core.db.write(write)

    def _store(self, connection: Connection, job: Job, work: AlertedOrder | ConfirmedOrder, plan: Plan) -> Order | None:
        gate.check_order(connection, job.account_id, plan.pair, plan.side)
        if not jobs.finish(connection, job.id, jobs.Outcome.DONE):
            return None
        order = Order(
            id=0,
            account_id=job.account_id,
            pair=plan.pair,
            side=plan.side,
            style=plan.style,
            state=State.SENDING,
            origin=Origin.ALERT if work.hook_name else Origin.CHAT,
            quantity=plan.quantity,
            price=plan.price,
            created_at=self._core.clock(),
            # Letters and digits, and under 32 of them, suit every exchange that takes a client id.
            client_id="b" + uuid.uuid4().hex[:29],
            hook_name=work.hook_name,
            note=work.intent.note,
        )
        return orders.add(connection, order, job.id)

    async def _send(self, link: Link, job: Job, order: Order) -> None:
        """Another attempt is made only after one that the exchange certainly did not take."""
        failures = 0
        while (not_sent := await self._attempt(link, job, order)) is not None:
            failures += 1
            if not await self._rest_before_retry(job, failures):
                break
            try:
                await self._core.db.read(_check_still_wanted, order)
            except Refusal as refusal:
                not_sent = f"{not_sent} {refusal}"
                break
            except OperationalError:
                break
        if not_sent is not None:
            await self._insist(partial(self._ledger.fail, link, order.id, State.NOT_SENT, not_sent))

    async def _attempt(self, link: Link, job: Job, order: Order) -> str | None:
        """Returns why nothing was sent, or else records what came of it."""
        request = OrderRequest(order.pair, order.side, order.quantity, order.price, order.client_id or "")
        fail = partial(self._ledger.fail, link, order.id)
        with self._ledger.awaiting_reply(link, order.pair):
            try:
                report = await link.session.place(request, max_wait=min(self._seconds_left(job), _TURN_SECONDS))
                await self._insist(partial(self._ledger.record_reply, link, order.id, report))
                log.info("order placed", order=order.id, job=job.id, account=link.account_id)
            except NotSent as error:
                return str(error)
            except Rejected as error:
                log.info("order rejected", order=order.id, reason=str(error))
                await self._insist(partial(fail, State.REJECTED, str(error)))
            except NoAnswer as error:
                log.warning("order unknown", order=order.id, reason=str(error))
                await self._insist(partial(fail, State.UNKNOWN, str(error)))
            except Exception:
                log.exception("order unknown", order=order.id)
                await self._insist(partial(fail, State.UNKNOWN, "The service hit an error while sending it."))
        return None

    async def _amend(self, link: Link, job: Job, work: Amendment) -> None:
        """Safe to repeat after a crash: it states the new price and total, not a difference."""
        order = await self._core.db.read(orders.get, work.order.id)
        await self._core.db.read(gate.check_order, link.account_id, order.pair, order.side)
        if order.state not in RESTING:
            raise Refusal("The order is no longer open.")
        if (order.price, order.quantity) not in ((work.order.price, work.order.quantity), (work.price, work.quantity)):
            raise Refusal("The order has changed since the preview. See /orders.")
        if self._seconds_left(job) <= 0:
            raise Refusal(_TOO_LATE)
        reference = OrderRef(order.pair, order.exchange_id)
        failure: ExchangeError | None = None
        try:
            await link.session.amend(reference, work.price, work.quantity)
        except ExchangeError as error:
            failure = error
        with suppress(ExchangeError):
            await self._ledger.record(link, await link.session.read_orders([reference]))

        def write(connection: Connection) -> None:
            jobs.finish(connection, job.id, jobs.Outcome.DONE)
            announce(connection, Topic.ORDERS, link.account_id)
            now = orders.get(connection, order.id)
            if failure is not None and (now.price, now.quantity) != (work.price, work.quantity):
                change = Change.AMEND_UNKNOWN if isinstance(failure, NoAnswer) else Change.AMEND_FAILED
                self._ledger.book(connection, link).tell(change, now, reason=str(failure))

        await self._core.db.write(write)

    def _deny(self, connection: Connection, job: Job, reason: str) -> None:
        if not jobs.finish(connection, job.id, jobs.Outcome.DENIED, reason):
            return
        account, work = accounts.get(connection, job.account_id), job.work
        label = self._core.label(account)
        if isinstance(work, Amendment):
            asked = f"amend #{work.order.id} to {exact(work.quantity)} @ {exact(work.price)}"
            event = OrderDenied(label, asked, reason, work.order.side.is_entry)
        else:
            intent = work.intent
            event = OrderDenied(label, str(intent), reason, intent.side.is_entry, work.hook_name, intent.note)
        outbox.add(connection, account.user_id, event, self._core.clock())

    def _seconds_left(self, job: Job) -> float:
        return (job.expires_at - self._core.clock()).total_seconds()

    async def _rest_before_retry(self, job: Job, failures: int) -> bool:
        """False when the job would be stale by then, or the service is stopping."""
        rest = min(self._core.pace.backoff(failures), 4 * self._core.pace.retry_seconds)
        if self._seconds_left(job) <= rest:
            return False
        with suppress(TimeoutError):
            async with asyncio.timeout(rest):
                await self.stopping.wait()
        return not self.stopping.is_set() and self._seconds_left(job) > 0

    async def _insist(self, write: Callable[[], Awaitable[None]]) -> None:
        """What an exchange answered is known only here, so it waits for the database to come back."""
        failures = 0
        while True:
            try:
                return await write()
            except OperationalError as error:
                failures += 1
                log.error("cannot record an order's outcome yet", reason=str(error.orig))
                await asyncio.sleep(self._core.pace.backoff(failures))


def _check_still_wanted(connection: Connection, order: Order) -> None:
    gate.check_account(connection, order.account_id, order.side)
    if orders.get(connection, order.id).cancel_asked:
        raise Refusal("You cancelled it before it could be sent.")
