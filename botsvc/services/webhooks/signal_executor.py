"""Runs one signal of an alert on one account: checks the position, then trades or asks the user first."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from functools import partial

from sqlalchemy import Connection

from botsvc.domain.amounts import HUNDRED
from botsvc.domain.errors import Refusal
from botsvc.domain.events import SignalOffered, SignalRemark
from botsvc.domain.hook_rules import HookMode
from botsvc.domain.intents import OrderIntent, Size
from botsvc.domain.jobs import ClosePosition, ExecuteSignal, Job, SignalPreview
from botsvc.domain.markets import MarketKind, Side
from botsvc.domain.orders import Order, OrderStatus
from botsvc.domain.plans import OrderPlan
from botsvc.domain.signals import Action, Signal
from botsvc.domain.spot_holdings import hook_tag
from botsvc.exchanges.errors import ExchangeError, NoAnswer, NotSent
from botsvc.services.base.connections import AccountConnection, AccountConnections
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.planner import OrderPlanner
from botsvc.services.execution.retries import JobRetries
from botsvc.services.execution.submitter import OrderSubmitter
from botsvc.services.reconciliation.orders import OrderReconciler
from botsvc.services.risk import trading_state
from botsvc.services.risk.limits import LimitCheck
from botsvc.services.tracking import follow_ups
from botsvc.services.webhooks.entry_checks import AlertEntryChecks
from botsvc.services.webhooks.position_check import PositionCheck, PositionChecker
from botsvc.storage.repositories import confirmations, jobs, orders, outbox, positions, signals

# The jobs that a signal is split into get this long, however little time the alert itself has left.
_CHILD_JOB_LIFETIME = timedelta(seconds=30)
_TOO_LATE = "It is too old by now, and the price may have moved."


class SignalExecutor:
    """Runs and previews `ExecuteSignal` jobs."""

    def __init__(
        self,
        context: ServiceContext,
        account_conns: AccountConnections,
        position_checker: PositionChecker,
        planner: OrderPlanner,
        limits: LimitCheck,
        submitter: OrderSubmitter,
        retries: JobRetries,
        reconciler: OrderReconciler,
        entry_checks: AlertEntryChecks,
    ) -> None:
        self._context = context
        self._db = context.db
        self._account_conns = account_conns
        self._position_checker = position_checker
        self._planner = planner
        self._limits = limits
        self._submitter = submitter
        self._retries = retries
        self._reconciler = reconciler
        self._entry_checks = entry_checks

    async def run(self, account_conn: AccountConnection, job: Job, payload: ExecuteSignal) -> None:
        """Carry out a signal, or offer it to the user if it needs confirming.

        It may return with the job still queued, so that follow-up jobs of an earlier signal can go first.
        """
        await self._db.read(_check_still_current, account_conn, payload)
        try:
            check = await self._retries.retry(job, partial(self._position_checker.check, account_conn, payload))
        except (NotSent, NoAnswer) as error:
            if payload.approved or payload.is_entry or (payload.signal.may_enter and payload.signal.position is None):
                raise
            signal_preview = SignalPreview(
                account_conn.label, payload.hook_name, str(payload.signal), remarks=(str(error),)
            )
            late = replace(payload, no_entry=_TOO_LATE)
            await self._db.write(
                self._offer, account_conn, job, late, "This exit could not be sent in time.", signal_preview
            )
            return
        if check.read_holdings and await self._db.read(jobs.is_overtaken, job.id):
            return
        if self._retries.seconds_left(job) <= 0:
            payload, check = replace(payload, no_entry=payload.no_entry or _TOO_LATE), replace(check, new_stops=None)
        if reason := self._reason_to_ask(job, payload, check):
            await self._db.write(
                self._offer, account_conn, job, payload, reason, await self._build_preview(account_conn, payload, check)
            )
            return
        if check.foreign:
            await self._db.write(positions.hand_to, [each.id for each in check.foreign], payload.hook_name)
        cancels = check.resting if check.decision.clears_orders else ()
        if cancels:
            await self._reconciler.cancel_now(account_conn, cancels)
            check = await self._retries.retry(job, partial(self._position_checker.check, account_conn, payload))
        await self._act(account_conn, job, payload, check, cancels)

    async def preview(self, account_id: int, payload: ExecuteSignal) -> SignalPreview:
        """Return what the signal would do now, without placing an order."""
        account_conn = await self._account_conns.get(account_id, payload.signal.market.kind)
        return await self._build_preview(
            account_conn, payload, await self._position_checker.check(account_conn, payload)
        )

    async def offer_again(self, user_id: int, account_id: int, payload: ExecuteSignal) -> SignalOffered:
        """Replace an expired offer with a fresh preview and a new confirmation."""
        signal_preview = await self.preview(account_id, payload)
        ticket_id = await self._db.write(confirmations.add, user_id, account_id, payload, self._context.clock())
        return SignalOffered(ticket_id, "This is how it stands now.", signal_preview)

    def _reason_to_ask(self, job: Job, payload: ExecuteSignal, check: PositionCheck) -> str | None:
        """Return why the user must confirm the signal first, or None if it can go ahead."""
        decision = check.decision
        sells = decision.opens and not payload.signal.may_enter and payload.signal.market.kind is MarketKind.SPOT
        exits = decision.closes or sells or (decision.clears_orders and check.resting)
        acts = exits or check.new_stops or (decision.opens and not payload.no_entry)
        if payload.approved or payload.after_close or not acts:
            return None
        if check.foreign:
            ownership = (
                f"Hook {check.other_hook} also steers this position"
                if check.other_hook
                else "This hook did not open that position"
            )
            return f"{ownership}. If you confirm, this hook takes it over, and does not ask again."
        if self._retries.seconds_left(job) <= 0 and exits:
            return "This exit is too old to send without asking you."
        return "The hook is set to ask first." if payload.rules.mode is HookMode.ASK else None

    def _offer(
        self,
        connection: Connection,
        account_conn: AccountConnection,
        job: Job,
        payload: ExecuteSignal,
        reason: str,
        signal_preview: SignalPreview,
    ) -> None:
        """Finish the job as offered, and send the user a preview to confirm."""
        if jobs.finish(connection, job.id, jobs.JobOutcome.OFFERED, reason):
            now = self._context.clock()
            ticket_id = confirmations.add(
                connection, account_conn.user_id, account_conn.account_id, replace(payload, approved=True), now
            )
            outbox.add(connection, account_conn.user_id, SignalOffered(ticket_id, reason, signal_preview), now)

    async def _act(
        self,
        account_conn: AccountConnection,
        job: Job,
        payload: ExecuteSignal,
        check: PositionCheck,
        cancels: Sequence[Order],
    ) -> None:
        """Carry out the decision: queue its closes and stops, place its order, or report why there is none."""
        decision = check.decision
        if decision.closes and payload.after_close:
            raise Refusal("The other side could not be closed first, so nothing was opened. See /positions.")
        if decision.closes or check.new_stops:
            await self._db.write(self._split, account_conn, job, payload, check)
        elif decision.opens:
            if decision.clears_orders and check.resting:
                raise Refusal("The hook's earlier orders in that market are still open, so nothing was added to them.")
            await self._place_order(account_conn, job, payload, check, *decision.opens)
        else:
            remark = await self._db.read(_why_no_order, payload, check, cancels)
            await self._db.write(self._finish, account_conn, job, payload, remark)

    def _split(
        self,
        connection: Connection,
        account_conn: AccountConnection,
        job: Job,
        payload: ExecuteSignal,
        check: PositionCheck,
    ) -> None:
        """Replace the job with child jobs: its closes, its new stops and then, for a reversal, the entry.

        They keep the job's place in the queue.
        """
        decision, signal, now = check.decision, payload.signal, self._context.clock()
        if not self._finish(connection, account_conn, job, payload, decision.remark):
            return
        add = partial(
            jobs.add,
            connection,
            account_conn.account_id,
            now=now,
            expires_at=now + _CHILD_JOB_LIFETIME,
            parent_id=job.id,
        )
        for side, quantity in decision.closes.items():
            position = check.positions[side]
            percent = HUNDRED if quantity is None else quantity / position.quantity * HUNDRED
            # In a reversal the limit is the entry's: the close must not wait for it.
            add(
                ClosePosition(
                    position.ref,
                    percent,
                    quantity,
                    source=payload.requested_by,
                    limit=None if decision.opens else signal.limit,
                )
            )
        if check.new_stops:
            follow_ups.queue_stops(connection, account_conn.account_id, check.new_stops, now, parent_id=job.id)
        if decision.opens:
            side, size = decision.opens
            action = Action.LONG if side is Side.BUY else Action.SHORT
            entry_signal = signal if signal.position is not None else replace(signal, action=action, size=size)
            add(replace(payload, signal=entry_signal, after_close=True))

    def _finish(
        self,
        connection: Connection,
        account_conn: AccountConnection,
        job: Job,
        payload: ExecuteSignal,
        remark: str | None,
    ) -> bool:
        """Finish the job and send the user its remark, if any. Return False if it was already finished."""
        finished = jobs.finish(connection, job.id, jobs.JobOutcome.DONE, remark)
        if finished and remark:
            outbox.add(
                connection,
                account_conn.user_id,
                SignalRemark(payload.hook_name, str(payload.signal), remark, account_conn.label),
                self._context.clock(),
            )
        return finished

    async def _place_order(
        self,
        account_conn: AccountConnection,
        job: Job,
        payload: ExecuteSignal,
        check: PositionCheck,
        side: Side,
        size: Size,
    ) -> None:
        plan = await self._retries.retry(job, partial(self._plan, account_conn, payload, check, side, size))
        if plan.financing and not (check.exposure and check.exposure.is_set_for(plan.pair, plan.financing.terms)):
            self._retries.check_can_send(job)
            await self._retries.retry(
                job, partial(account_conn.leveraged_session.prepare, plan.pair, plan.financing.terms)
            )
        await self._submitter.send(account_conn, job, [plan], payload.requested_by)
        await self._entry_checks.warn(account_conn, payload, plan)

    async def _plan(
        self, account_conn: AccountConnection, payload: ExecuteSignal, check: PositionCheck, side: Side, size: Size
    ) -> OrderPlan:
        intent = _intent(payload.signal, side, size)
        if intent.is_entry and (no_entry := payload.no_entry or check.lag_reason):
            raise Refusal(no_entry)
        await self._db.read(trading_state.check_order, account_conn.account_id, check.market.pair, intent.is_entry)
        owner = hook_tag(payload.hook_name) if account_conn.kind is MarketKind.SPOT else None
        plan = await self._planner.plan(account_conn, intent, for_preview=False, owner=owner, exposure=check.exposure)
        await self._entry_checks.check_price(account_conn, payload, plan)
        await self._limits.check(account_conn, plan, payload.rules)
        return plan

    async def _build_preview(
        self, account_conn: AccountConnection, payload: ExecuteSignal, check: PositionCheck
    ) -> SignalPreview:
        decision = check.decision
        remarks = [decision.remark, f"• Also {check.new_stops.describe()}." if check.new_stops else None]
        opens: OrderPlan | str | None = None
        if decision.opens and decision.closes:
            opens = None if payload.no_entry else f"{account_conn.kind.verb(decision.opens[0])} {decision.opens[1]}"
            remarks.append(payload.no_entry and f"Nothing is opened. {payload.no_entry}")
        elif decision.opens:
            try:
                opens = await self._plan(account_conn, payload, check, *decision.opens)
            except (Refusal, ExchangeError) as error:
                remarks.append(f"The entry would be refused. {error}")
        closes = [
            (check.positions[side], part or check.positions[side].quantity) for side, part in decision.closes.items()
        ]
        cancels = len(check.resting) if decision.clears_orders else 0
        return SignalPreview(
            account_conn.label,
            payload.hook_name,
            str(payload.signal),
            cancels,
            tuple(closes),
            opens,
            tuple(filter(None, remarks)),
        )


def _why_no_order(
    connection: Connection, payload: ExecuteSignal, check: PositionCheck, cancels: Sequence[Order]
) -> str | None:
    """Return the remark for a signal that placed no order, or None if the cancellations' notifications say enough."""
    remark = check.decision.remark
    if cancels and check.resting:
        return f"{remark or ''} Order #{check.resting[0].id} is not cancelled yet. I keep trying.".strip()
    # An order may have ended without being cancelled, as when its user says that it was never placed.
    if any(orders.get(connection, order.id).state is OrderStatus.CANCELLED for order in cancels):
        return None
    return remark or ("The hook has no open order there." if payload.signal.action is Action.CANCEL else None)


def _check_still_current(connection: Connection, account_conn: AccountConnection, payload: ExecuteSignal) -> None:
    """Raise a Refusal if the account cannot trade, or if a later alert has outdated a target that awaited approval."""
    trading_state.check_account(connection, account_conn.account_id, False)
    waited = payload.approved and not payload.after_close and payload.signal.position is not None
    if waited and signals.has_later(connection, payload.hook_id, payload.signal.market.symbol, payload.signal_id):
        raise Refusal("A later alert for that market has come since, so this target is outdated.")


def _intent(signal: Signal, side: Side, size: Size) -> OrderIntent:
    on_spot = signal.market.kind is MarketKind.SPOT
    if on_spot and signal.trigger:
        raise Refusal("I place no stop orders on spot. Give the buy a stop_loss instead.")
    # A strategy uses one message for all its orders, so its spot sells carry stops too, which mean nothing there.
    has_exits = not (on_spot and side is Side.SELL)
    return OrderIntent(
        side=side,
        market=signal.market,
        size=size,
        limit=signal.limit,
        trigger=signal.trigger,
        leverage=None if on_spot else signal.leverage,
        levels=signal.levels if has_exits else {},
        trail=signal.trail if has_exits else None,
    )
