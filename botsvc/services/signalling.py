"""Runs one order of an alert on one account: survey, decide, then ask or act."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from functools import partial

from sqlalchemy import Connection

from botsvc.domain.amounts import HUNDRED
from botsvc.domain.errors import Refusal
from botsvc.domain.events import SignalNoted, SignalOffered
from botsvc.domain.hook_rules import Mode
from botsvc.domain.intents import Intent, Size
from botsvc.domain.markets import MarketKind, Side
from botsvc.domain.orders import Order, State
from botsvc.domain.plans import Plan
from botsvc.domain.signals import Action, Signal
from botsvc.domain.stakes import hook_tag
from botsvc.domain.work import Closing, Job, Outline, Signalled
from botsvc.exchanges.errors import ExchangeError, NoAnswer, NotSent
from botsvc.services import follow_ups, gate
from botsvc.services.core import Core
from botsvc.services.limits import LimitCheck
from botsvc.services.links import Link, Links
from botsvc.services.planning import Planner
from botsvc.services.reconcile import Reconciler
from botsvc.services.retries import JobRetries
from botsvc.services.sending import Sender
from botsvc.services.survey import Survey, Surveyor
from botsvc.storage import jobs, orders, outbox, positions, signals, tickets

# The parts of a reversal get this long, however little of the alert's own life is left.
_PARTS_LIFE = timedelta(seconds=30)
_TOO_LATE = "It is too old by now, and the price may have moved."


class Signaller:
    def __init__(
        self,
        core: Core,
        links: Links,
        surveyor: Surveyor,
        planner: Planner,
        limits: LimitCheck,
        sender: Sender,
        retries: JobRetries,
        reconciler: Reconciler,
    ) -> None:
        self._core = core
        self._db = core.db
        self._links = links
        self._surveyor = surveyor
        self._planner = planner
        self._limits = limits
        self._sender = sender
        self._retries = retries
        self._reconciler = reconciler

    async def run(self, link: Link, job: Job, work: Signalled) -> None:
        """It may return with the job still queued, to let what an earlier one has led to go first."""
        await self._db.read(_check_still_meant, link, work)
        try:
            survey = await self._retries.retrying(job, partial(self._surveyor.look, link, work))
        except (NotSent, NoAnswer) as error:
            if work.approved or work.is_entry or (work.signal.may_enter and work.signal.position is None):
                raise
            outline = Outline(link.label, work.hook_name, str(work.signal), remarks=(str(error),))
            late = replace(work, no_entry=_TOO_LATE)
            await self._db.write(self._offer, link, job, late, "This exit could not be sent in time.", outline)
            return
        if survey.read_holdings and await self._db.read(jobs.is_overtaken, job.id):
            return
        if self._retries.seconds_left(job) <= 0:
            work, survey = replace(work, no_entry=work.no_entry or _TOO_LATE), replace(survey, protects=None)
        if reason := self._reason_to_ask(job, work, survey):
            await self._db.write(self._offer, link, job, work, reason, await self._outline(link, work, survey))
            return
        if survey.foreign:
            await self._db.write(positions.hand_to, [each.id for each in survey.foreign], work.hook_name)
        cancels = survey.resting if survey.moves.clears_orders else ()
        if cancels:
            await self._reconciler.cancel_now(link, cancels)
            survey = await self._retries.retrying(job, partial(self._surveyor.look, link, work))
        await self._act(link, job, work, survey, cancels)

    async def outline(self, account_id: int, work: Signalled) -> Outline:
        """What it would do now. Nothing is sent."""
        link = await self._links.get(account_id, work.signal.market.kind)
        return await self._outline(link, work, await self._surveyor.look(link, work))

    async def offer_again(self, user_id: int, account_id: int, work: Signalled) -> SignalOffered:
        outline = await self.outline(account_id, work)
        ticket_id = await self._db.write(tickets.add, user_id, account_id, work, self._core.clock())
        return SignalOffered(ticket_id, "This is how it stands now.", outline)

    def _reason_to_ask(self, job: Job, work: Signalled, survey: Survey) -> str | None:
        moves = survey.moves
        sells = moves.opens and not work.signal.may_enter and work.signal.market.kind is MarketKind.SPOT
        exits = moves.closes or sells or (moves.clears_orders and survey.resting)
        acts = exits or survey.protects or (moves.opens and not work.no_entry)
        if work.approved or work.after_close or not acts:
            return None
        if survey.foreign:
            whose = (
                f"Hook {survey.other_hook} also steers this position"
                if survey.other_hook
                else "This hook did not open that position"
            )
            return f"{whose}. If you confirm, this hook takes it over, and does not ask again."
        if self._retries.seconds_left(job) <= 0 and exits:
            return "This exit is too old to send without asking you."
        return "The hook is set to ask first." if work.rules.mode is Mode.ASK else None

    def _offer(
        self, connection: Connection, link: Link, job: Job, work: Signalled, reason: str, outline: Outline
    ) -> None:
        if jobs.finish(connection, job.id, jobs.Outcome.OFFERED, reason):
            now = self._core.clock()
            ticket_id = tickets.add(connection, link.user_id, link.account_id, replace(work, approved=True), now)
            outbox.add(connection, link.user_id, SignalOffered(ticket_id, reason, outline), now)

    async def _act(self, link: Link, job: Job, work: Signalled, survey: Survey, cancels: Sequence[Order]) -> None:
        moves = survey.moves
        if moves.closes and work.after_close:
            raise Refusal("The other side could not be closed first, so nothing was opened. See /positions.")
        if moves.closes or survey.protects:
            await self._db.write(self._split, link, job, work, survey)
        elif moves.opens:
            if moves.clears_orders and survey.resting:
                raise Refusal("The hook's earlier orders in that market are still open, so nothing was added to them.")
            await self._enter(link, job, work, survey, *moves.opens)
        else:
            remark = await self._db.read(_why_no_order, work, survey, cancels)
            await self._db.write(self._finish, link, job, work, remark)

    def _split(self, connection: Connection, link: Link, job: Job, work: Signalled, survey: Survey) -> None:
        """Into its closes and then, for a reversal, the entry. They keep the job's place in the lane."""
        moves, signal, now = survey.moves, work.signal, self._core.clock()
        if not self._finish(connection, link, job, work, moves.remark):
            return
        add = partial(jobs.add, connection, link.account_id, now=now, expires_at=now + _PARTS_LIFE, parent_id=job.id)
        for side, quantity in moves.closes.items():
            position = survey.positions[side]
            percent = HUNDRED if quantity is None else quantity / position.quantity * HUNDRED
            # In a reversal the limit is the entry's: the close must not wait for it.
            add(
                Closing(
                    position.ref,
                    percent,
                    quantity,
                    source=work.requested_by,
                    limit=None if moves.opens else signal.limit,
                )
            )
        if survey.protects:
            follow_ups.protect(connection, link.account_id, survey.protects, now, parent_id=job.id)
        if moves.opens:
            side, size = moves.opens
            action = Action.LONG if side is Side.BUY else Action.SHORT
            rest = signal if signal.position is not None else replace(signal, action=action, size=size)
            add(replace(work, signal=rest, after_close=True))

    def _finish(self, connection: Connection, link: Link, job: Job, work: Signalled, remark: str | None) -> bool:
        finished = jobs.finish(connection, job.id, jobs.Outcome.DONE, remark)
        if finished and remark:
            outbox.add(
                connection,
                link.user_id,
                SignalNoted(work.hook_name, str(work.signal), remark, link.label),
                self._core.clock(),
            )
        return finished

    async def _enter(self, link: Link, job: Job, work: Signalled, survey: Survey, side: Side, size: Size) -> None:
        plan = await self._retries.retrying(job, partial(self._plan, link, work, survey, side, size))
        if plan.financing and not (survey.exposure and survey.exposure.is_set_for(plan.pair, plan.financing.terms)):
            self._retries.require_time(job)
            await self._retries.retrying(job, partial(link.holder.prepare, plan.pair, plan.financing.terms))
        await self._sender.send(link, job, [plan], work.requested_by)

    async def _plan(self, link: Link, work: Signalled, survey: Survey, side: Side, size: Size) -> Plan:
        intent = _intent(work.signal, side, size)
        if intent.is_entry and (objection := work.no_entry or survey.doubt):
            raise Refusal(objection)
        await self._db.read(gate.check_order, link.account_id, survey.market.pair, intent.is_entry)
        owner = hook_tag(work.hook_name) if link.kind is MarketKind.SPOT else None
        plan = await self._planner.plan(link, intent, for_preview=False, owner=owner, exposure=survey.exposure)
        await self._limits.check(link, plan, work.rules)
        return plan

    async def _outline(self, link: Link, work: Signalled, survey: Survey) -> Outline:
        moves = survey.moves
        remarks = [moves.remark, f"• Also {survey.protects.describe()}." if survey.protects else None]
        opens: Plan | str | None = None
        if moves.opens and moves.closes:
            opens = None if work.no_entry else f"{link.kind.verb(moves.opens[0])} {moves.opens[1]}"
            remarks.append(work.no_entry and f"Nothing is opened. {work.no_entry}")
        elif moves.opens:
            try:
                opens = await self._plan(link, work, survey, *moves.opens)
            except (Refusal, ExchangeError) as error:
                remarks.append(f"The entry would be refused. {error}")
        closes = [
            (survey.positions[side], part or survey.positions[side].quantity) for side, part in moves.closes.items()
        ]
        cancels = len(survey.resting) if moves.clears_orders else 0
        return Outline(
            link.label, work.hook_name, str(work.signal), cancels, tuple(closes), opens, tuple(filter(None, remarks))
        )


def _why_no_order(connection: Connection, work: Signalled, survey: Survey, cancels: Sequence[Order]) -> str | None:
    """None where the notices of the cancelled orders say it all."""
    remark = survey.moves.remark
    if cancels and survey.resting:
        return f"{remark or ''} Order #{survey.resting[0].id} is not cancelled yet. I keep trying.".strip()
    # One may have ended some other way, as when its user says that it was never placed.
    if any(orders.get(connection, order.id).state is State.CANCELLED for order in cancels):
        return None
    return remark or ("The hook has no open order there." if work.signal.action is Action.CANCEL else None)


def _check_still_meant(connection: Connection, link: Link, work: Signalled) -> None:
    gate.check_account(connection, link.account_id, False)
    waited = work.approved and not work.after_close and work.signal.position is not None
    if waited and signals.has_later(connection, work.hook_id, work.signal.market.symbol, work.signal_id):
        raise Refusal("A later alert for that market has come since, so this target is outdated.")


def _intent(signal: Signal, side: Side, size: Size) -> Intent:
    on_spot = signal.market.kind is MarketKind.SPOT
    if on_spot and signal.trigger:
        raise Refusal("I place no stop orders on spot. Give the buy a stop_loss instead.")
    # A strategy's one message carries its stops on its exits too, where they mean nothing.
    has_exits = not (on_spot and side is Side.SELL)
    return Intent(
        side=side,
        market=signal.market,
        size=size,
        limit=signal.limit,
        trigger=signal.trigger,
        leverage=None if on_spot else signal.leverage,
        levels=signal.levels if has_exits else {},
        trail=signal.trail if has_exits else None,
    )
