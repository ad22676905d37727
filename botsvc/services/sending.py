"""Store, then send once. Every order passes through here."""

import asyncio
import uuid
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

import structlog
from sqlalchemy import Connection
from sqlalchemy.exc import OperationalError

from botsvc.domain.amounts import ZERO
from botsvc.domain.errors import Refusal
from botsvc.domain.markets import MarketKind
from botsvc.domain.orders import Aim, Order, State
from botsvc.domain.plans import Plan
from botsvc.domain.work import Job, Source
from botsvc.exchanges.errors import NoAnswer, NotSent, Rejected
from botsvc.services import gate
from botsvc.services.core import Core
from botsvc.services.ledger import Ledger
from botsvc.services.links import Link
from botsvc.storage import jobs, orders

log = structlog.get_logger()

T = TypeVar("T")

# A request waits this long for its rate limit before it is asked again whether it is still wanted.
_TURN_SECONDS = 2


class Sender:
    def __init__(self, core: Core, ledger: Ledger) -> None:
        self._core = core
        self._ledger = ledger
        self.stopping = asyncio.Event()

    def seconds_left(self, job: Job) -> float:
        return (job.expires_at - self._core.clock()).total_seconds()

    def turn_seconds(self, job: Job) -> float:
        return min(self.seconds_left(job), _TURN_SECONDS)

    def require_time(self, job: Job) -> None:
        if self.seconds_left(job) <= 0:
            raise Refusal(
                "It could not be sent in time, and the price may have moved. Send it again if you still want it."
            )

    async def send(self, link: Link, job: Job, plan: Plan, source: Source, attempt: int = 0) -> None:
        """Another attempt is made only after one that the exchange certainly did not take."""
        self.require_time(job)
        order = await self._core.db.write(self._store, job, plan, source, attempt)
        if order is None:
            return
        failures = 0
        while (not_sent := await self._attempt(link, job, order, plan)) is not None:
            failures += 1
            if not await self.rest_before_retry(job, failures):
                break
            try:
                await self._core.db.read(_check_still_wanted, order)
            except Refusal as refusal:
                not_sent = f"{not_sent} {refusal}"
                break
            except OperationalError:
                break
        if not_sent is not None:
            await self.insist(partial(self._ledger.fail, link, order.id, State.NOT_SENT, not_sent))

    async def retrying(
        self, job: Job, step: Callable[[], Awaitable[T]], on: tuple[type[Exception], ...] = (NotSent, NoAnswer)
    ) -> T:
        """While the job is fresh. A step that must not happen twice may be retried only on NotSent."""
        failures = 0
        while True:
            try:
                return await step()
            except on:
                failures += 1
                if not await self.rest_before_retry(job, failures):
                    raise

    async def rest_before_retry(self, job: Job, failures: int) -> bool:
        """False when the job would be stale by then, or the service is stopping."""
        rest = min(self._core.pace.backoff(failures), 4 * self._core.pace.retry_seconds)
        if self.seconds_left(job) <= rest:
            return False
        with suppress(TimeoutError):
            async with asyncio.timeout(rest):
                await self.stopping.wait()
        return not self.stopping.is_set() and self.seconds_left(job) > 0

    async def insist(self, write: Callable[[], Awaitable[None]]) -> None:
        """What an exchange answered is known only here, so it waits for the database to come back."""
        failures = 0
        while True:
            try:
                return await write()
            except OperationalError as error:
                failures += 1
                log.error("cannot record an outcome yet", reason=str(error.orig))
                await asyncio.sleep(self._core.pace.backoff(failures))

    def _store(self, connection: Connection, job: Job, plan: Plan, source: Source, attempt: int) -> Order | None:
        order = Order(
            id=0,
            account_id=job.account_id,
            pair=plan.pair,
            side=plan.side,
            style=plan.style,
            state=State.SENDING,
            origin=source.origin,
            quantity=plan.quantity,
            price=plan.price,
            created_at=self._core.clock(),
            # Letters and digits, and under 32 of them, suit every exchange that takes a client id.
            client_id="b" + uuid.uuid4().hex[:29],
            hook_name=source.hook_name,
            note=source.note,
            role=plan.role,
            trigger=plan.trigger,
            aim=_aim(plan, attempt),
            job_id=job.id,
            spend=plan.spend,
            peg=plan.peg,
        )
        gate.check_order(connection, job.account_id, plan.pair, order.is_entry)
        return orders.add(connection, order) if jobs.finish(connection, job.id, jobs.Outcome.DONE) else None

    async def _attempt(self, link: Link, job: Job, order: Order, plan: Plan) -> str | None:
        """Returns why nothing was sent, or else records what came of it."""
        fail = partial(self._ledger.fail, link, order.id)
        with self._ledger.awaiting_reply(link, order.pair):
            try:
                report = await link.session.place(plan, order.client_id or "", self.turn_seconds(job))
                await self.insist(partial(self._ledger.record_reply, link, order.id, report))
                log.info("order placed", order=order.id, job=job.id, account=link.account_id)
            except NotSent as error:
                return str(error)
            except Rejected as error:
                log.info("order rejected", order=order.id, reason=str(error))
                await self.insist(partial(fail, State.REJECTED, str(error)))
            except NoAnswer as error:
                log.warning("order unknown", order=order.id, reason=str(error))
                await self.insist(partial(fail, State.UNKNOWN, str(error)))
            except Exception:
                log.exception("order unknown", order=order.id)
                await self.insist(partial(fail, State.UNKNOWN, "The service hit an error while sending it."))
        return None


def _aim(plan: Plan, attempt: int) -> Aim | None:
    if plan.closes:
        return Aim(plan.closes.ref.tag, before=plan.closes.quantity, entry=plan.closes.entry, attempt=attempt)
    if plan.financing:
        held, tag = (
            plan.financing.position,
            None if plan.pair.kind is MarketKind.MARGIN else plan.financing.terms.currency,
        )
        before = ZERO if held is None else held.quantity if held.ref.side is plan.side else None
        return Aim(tag, plan.bracket, plan.trail, before)
    return Aim(plan.owner, plan.bracket, plan.trail, plan.coins_before) if plan.owner else None


def _check_still_wanted(connection: Connection, order: Order) -> None:
    gate.check_account(connection, order.account_id, order.is_entry)
    if orders.get(connection, order.id).cancel_asked:
        raise Refusal("You cancelled it before it could be sent.")
