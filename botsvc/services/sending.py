"""Store, then send once. Every order passes through here."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial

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
from botsvc.services.retries import JobRetries
from botsvc.storage import accounts, jobs, orders, outbox

log = structlog.get_logger()


_OUR_ERROR = "The service hit an error while sending it."


class Sender:
    def __init__(self, core: Core, ledger: Ledger, retries: JobRetries) -> None:
        self._core = core
        self._ledger = ledger
        self._retries = retries

    async def send(self, link: Link, job: Job, plans: Sequence[Plan], source: Source, attempt: int = 0) -> None:
        """In one request. Another is made only after one that the exchange certainly did not take."""
        server_clock = self._ledger.server_clock(link.label)
        await self._retries.retrying(job, server_clock.learn)
        self._retries.require_time(job)
        drafts = [self._order(job, plan, source, attempt, new_client_id(server_clock.now())) for plan in plans]
        stored = await self._core.db.write(_store, job, plans[0], drafts)
        metrics.WAITS.observe((self._core.clock() - job.created_at).total_seconds())
        waiting, failures = list(zip(stored, plans, strict=False)), 0
        reasons: dict[int, str] = {}
        while waiting and (not_sent := await self._attempt(link, job, waiting)):
            waiting, failures = [each for each in waiting if each[0].id in not_sent], failures + 1
            # A try that began with no time left failed for that, and says less than the one before it.
            reasons = not_sent | reasons if self._retries.seconds_left(job) <= 0 else not_sent
            objection = await self._objection(job, failures, [order for order, _ in waiting])
            if objection is not None:
                for order_id in not_sent:
                    why = f"{reasons[order_id]} {objection}".strip()
                    await self._retries.insist(partial(self._ledger.fail, link, order_id, State.NOT_SENT, why))
                return

    async def send_other(self, job: Job, request: Callable[[float], Awaitable[None]]) -> str | None:
        """For a begun job that is no order. Returns why its fate is unknown; raises if it certainly failed."""
        try:
            with checking_last(self._retries.require_seat):
                await self._retries.retrying(job, lambda: request(self._retries.turn_seconds(job)), on=(NotSent,))
        except (NotSent, Rejected):
            raise
        except NoAnswer as error:
            return str(error)
        except Exception:
            log.exception("outcome unknown", job=job.id)
            return _OUR_ERROR
        return None

    async def _objection(self, job: Job, failures: int, waiting: Sequence[Order]) -> str | None:
        """Rests, and returns None if they should be tried again."""
        if not await self._retries.rest_before_retry(job, failures):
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
            with metrics.PLACINGS.labels(link.label.exchange_title).time(), checking_last(self._retries.require_seat):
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
                return await link.session.place_many(plans, self._retries.turn_seconds(job))
            [(client_id, plan)] = plans.items()
            return {client_id: await link.session.place(plan, client_id, self._retries.turn_seconds(job))}
        except ExchangeError as error:
            return dict.fromkeys(plans, error)
        except Exception:
            log.exception("placing failed", job=job.id)
            return dict.fromkeys(plans, NoAnswer(_OUR_ERROR))

    async def _record(self, link: Link, order: Order, outcome: OrderReport | ExchangeError) -> None:
        if isinstance(outcome, OrderReport):
            try:
                await self._retries.insist(partial(self._ledger.record_reply, link, order.id, outcome))
                return
            except Exception:
                log.exception("reply not recorded", order=order.id)
                outcome = NoAnswer(_OUR_ERROR)
        state = State.REJECTED if isinstance(outcome, Rejected) else State.UNKNOWN
        await self._retries.insist(partial(self._ledger.fail, link, order.id, state, str(outcome)))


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
