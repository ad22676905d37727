"""Store, then send once. Every order passes through here."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

import structlog
from sqlalchemy import Connection

from botsvc import metrics
from botsvc.domain.amounts import ZERO
from botsvc.domain.errors import Refusal
from botsvc.domain.events import Event
from botsvc.domain.job_base import Source
from botsvc.domain.markets import MarketKind
from botsvc.domain.orders import Aim, Order, OrderReport, State
from botsvc.domain.plans import Plan
from botsvc.domain.work import Job
from botsvc.errors import Unavailable
from botsvc.exchanges.client_ids import new_client_id
from botsvc.exchanges.errors import ExchangeError, NoAnswer, NotSent, Rejected
from botsvc.exchanges.ports import PlacesBatches
from botsvc.exchanges.transport import checking_last
from botsvc.services import gate
from botsvc.services.core import Core
from botsvc.services.ledger import Ledger
from botsvc.services.links import Link
from botsvc.storage import accounts, jobs, orders, outbox

log = structlog.get_logger()

T = TypeVar("T")

# A request waits this long for its rate limit before it is asked again whether it is still wanted.
_TURN_SECONDS = 2
_OUR_ERROR = "The service hit an error while sending it."


class Sender:
    def __init__(self, core: Core, ledger: Ledger) -> None:
        self._core = core
        self._ledger = ledger
        self.stopping = asyncio.Event()

    def seconds_left(self, job: Job) -> float:
        return (job.expires_at - self._core.clock()).total_seconds()

    def turn_seconds(self, job: Job) -> float:
        self._require_seat()
        return min(self.seconds_left(job), _TURN_SECONDS)

    def _require_seat(self) -> None:
        """Asked again as a request leaves: a replica may have frozen while it waited for a turn or a connection."""
        if not self._core.duties.is_sure:
            raise NotSent("The service had lost its database.")

    def require_time(self, job: Job) -> None:
        if not self._core.duties.is_sure:
            raise Unavailable("this replica may have lost its accounts")
        if self.seconds_left(job) <= 0:
            raise Refusal(
                "It could not be sent in time, and the price may have moved. Send it again if you still want it."
            )

    async def send(self, link: Link, job: Job, plans: Sequence[Plan], source: Source, attempt: int = 0) -> None:
        """In one request. Another is made only after one that the exchange certainly did not take."""
        server_clock = self._ledger.server_clock(link.label)
        await self.retrying(job, server_clock.learn)
        self.require_time(job)
        drafts = [self._order(job, plan, source, attempt, new_client_id(server_clock.now())) for plan in plans]
        stored = await self._core.db.write(_store, job, plans[0], drafts)
        metrics.WAITS.observe((self._core.clock() - job.created_at).total_seconds())
        waiting, failures = list(zip(stored, plans, strict=False)), 0
        reasons: dict[int, str] = {}
        while waiting and (not_sent := await self._attempt(link, job, waiting)):
            waiting, failures = [each for each in waiting if each[0].id in not_sent], failures + 1
            # A try that began with no time left failed for that, and says less than the one before it.
            reasons = not_sent | reasons if self.seconds_left(job) <= 0 else not_sent
            objection = await self._objection(job, failures, [order for order, _ in waiting])
            if objection is not None:
                for order_id in not_sent:
                    why = f"{reasons[order_id]} {objection}".strip()
                    await self.insist(partial(self._ledger.fail, link, order_id, State.NOT_SENT, why))
                return

    async def send_other(self, job: Job, request: Callable[[float], Awaitable[None]]) -> str | None:
        """For a begun job that is no order. Returns why its fate is unknown; raises if it certainly failed."""
        try:
            with checking_last(self._require_seat):
                await self.retrying(job, lambda: request(self.turn_seconds(job)), on=(NotSent,))
        except (NotSent, Rejected):
            raise
        except NoAnswer as error:
            return str(error)
        except Exception:
            log.exception("outcome unknown", job=job.id)
            return _OUR_ERROR
        return None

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
        rest = self._core.pace.soon(failures)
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
            except Unavailable as error:
                failures += 1
                log.warning("cannot record an outcome yet", reason=str(error))
                await asyncio.sleep(self._core.pace.soon(failures))

    async def _objection(self, job: Job, failures: int, waiting: Sequence[Order]) -> str | None:
        """Rests, and returns None if they should be tried again."""
        if not await self.rest_before_retry(job, failures):
            return ""
        try:
            for order in waiting:
                await self._core.db.read(_check_still_wanted, order)
        except Refusal as refusal:
            return str(refusal)
        except Unavailable:
            return ""
        return None

    def _order(self, job: Job, plan: Plan, source: Source, attempt: int, client_id: str) -> Order:
        return Order(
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
            client_id=client_id,
            hook_name=source.hook_name,
            note=source.note,
            role=plan.role,
            trigger=plan.trigger,
            aim=_aim(plan, attempt),
            job_id=job.id,
            trace=job.trace,
            spend=plan.spend,
            peg=plan.peg,
        )

    async def _attempt(self, link: Link, job: Job, waiting: Sequence[tuple[Order, Plan]]) -> dict[int, str]:
        """Records what came of each order. Returns those that were not sent, with the reason."""
        not_sent = {}
        with self._ledger.awaiting_reply(link, waiting[0][0].pair):
            with metrics.PLACINGS.labels(link.label.exchange_title).time(), checking_last(self._require_seat):
                outcomes = await self._request(link, job, {order.client_id or "": plan for order, plan in waiting})
            for order, _ in waiting:
                outcome = outcomes[order.client_id or ""]
                if isinstance(outcome, NotSent):
                    not_sent[order.id] = str(outcome)
                else:
                    await self._record(link, order, outcome)
        return not_sent

    async def _request(self, link: Link, job: Job, plans: dict[str, Plan]) -> Mapping[str, OrderReport | ExchangeError]:
        try:
            if len(plans) > 1 and isinstance(link.session, PlacesBatches):
                return await link.session.place_many(plans, self.turn_seconds(job))
            [(client_id, plan)] = plans.items()
            return {client_id: await link.session.place(plan, client_id, self.turn_seconds(job))}
        except ExchangeError as error:
            return dict.fromkeys(plans, error)
        except Exception:
            log.exception("placing failed", job=job.id)
            return dict.fromkeys(plans, NoAnswer(_OUR_ERROR))

    async def _record(self, link: Link, order: Order, outcome: OrderReport | ExchangeError) -> None:
        if isinstance(outcome, OrderReport):
            try:
                await self.insist(partial(self._ledger.record_reply, link, order.id, outcome))
                return
            except Exception:
                log.exception("reply not recorded", order=order.id)
                outcome = NoAnswer(_OUR_ERROR)
        state = State.REJECTED if isinstance(outcome, Rejected) else State.UNKNOWN
        await self.insist(partial(self._ledger.fail, link, order.id, state, str(outcome)))


def conclude(connection: Connection, core: Core, job: Job, event: Event) -> None:
    """Ends a begun job, with its message."""
    if jobs.finish(connection, job.id, jobs.Outcome.DONE):
        outbox.add(connection, accounts.get(connection, job.account_id).user_id, event, core.clock())


def _store(connection: Connection, job: Job, first: Plan, drafts: Sequence[Order]) -> list[Order]:
    gate.check_order(connection, job.account_id, first.pair, first.is_entry)
    if not jobs.finish(connection, job.id, jobs.Outcome.DONE):
        return []
    return [orders.add(connection, draft) for draft in drafts]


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
