"""Runs one signal of an alert on one account: checks the position, then trades or asks the user first."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from functools import partial

from sqlalchemy import Connection

from botsvc.domain.amounts import ZERO
from botsvc.domain.errors import Refusal
from botsvc.domain.events import ExitOutcome, SignalOffered, SignalRemark
from botsvc.domain.exit_goals import ExitGoal, ExitReason
from botsvc.domain.hook_rules import HookMode
from botsvc.domain.jobs import ExecuteSignal, Job, SignalPreview
from botsvc.domain.markets import MarketKind, Side
from botsvc.domain.orders import LIVE, Order, OrderStatus
from botsvc.domain.plans import OrderPlan, limit_price
from botsvc.domain.signals import Action
from botsvc.domain.trades import hook_tag, owner_of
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
from botsvc.services.tracking.trade_book import TradeBook
from botsvc.services.webhooks.entry_checks import AlertEntryChecks
from botsvc.services.webhooks.exit_waits import ExitWaits
from botsvc.services.webhooks.position_check import PositionCheck, PositionChecker
from botsvc.services.webhooks.signal_orders import SignalOrders
from botsvc.storage.repositories import accounts, confirmations, jobs, orders, outbox, signals, trades

# A reversal's entry gets this long, however little time the alert itself has left.
_ENTRY_LIFETIME = timedelta(seconds=30)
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
        self._retries = retries
        self._reconciler = reconciler
        self._orders = SignalOrders(context, planner, limits, submitter, retries, entry_checks)
        self._exit_waits = ExitWaits(context, retries)

    async def run(self, account_conn: AccountConnection, job: Job, payload: ExecuteSignal, *, in_turn: bool) -> None:
        """Carry out a signal, or offer it to the user if it needs confirming.

        It may return with the job still queued: when follow-up jobs of an earlier signal must go first, when it has
        waited for an exit, and when it only enters and is not `in_turn`.
        """
        await self._db.read(_check_still_current, account_conn, payload)
        await self._exit_waits.let_healthy_exits_finish(job, payload)
        if (
            not in_turn
            and payload.signal.may_enter
            and not await self._db.read(_has_something_there, account_conn, payload)
        ):
            return None
        check = await self._check_or_offer(account_conn, job, payload)
        if check is None or (check.read_holdings and await self._db.read(jobs.is_overtaken, job.id)):
            return None
        if self._retries.seconds_left(job) <= 0:
            payload = replace(payload, no_entry=payload.no_entry or _TOO_LATE)
            check = replace(check, new_stops=None, replaces_exit_of=None)
        if reason := self._reason_to_ask(job, payload, check):
            preview = await self._build_preview(account_conn, payload, check)
            offered = replace(payload, takes_over=tuple(check.foreign))
            await self._db.write(self._offer, account_conn, job, offered, reason, preview)
            return None
        if check.foreign or check.replaces_exit_of:
            await self._db.write(self._take_charge, account_conn, payload, check)
            return await self.run(account_conn, job, payload, in_turn=True)
        if not await self._has_waited_for_exit(account_conn, job, payload, check):
            await self._act(account_conn, job, payload, check, in_turn=in_turn)
        return None

    async def _check_or_offer(
        self, account_conn: AccountConnection, job: Job, payload: ExecuteSignal
    ) -> PositionCheck | None:
        """Decide on the signal. If the exchange cannot be read in time and it may be an exit, offer it instead."""
        try:
            return await self._retries.retry(job, partial(self._position_checker.check, account_conn, payload))
        except (NotSent, NoAnswer) as error:
            if self._retries.stopping.is_set():
                return None
            if payload.approved or payload.is_entry or (payload.signal.may_enter and payload.signal.position is None):
                raise
            preview = SignalPreview(account_conn.label, payload.hook_name, str(payload.signal), remarks=(str(error),))
            late = replace(payload, no_entry=_TOO_LATE)
            await self._db.write(self._offer, account_conn, job, late, "This exit could not be sent in time.", preview)
            return None

    async def _has_waited_for_exit(
        self, account_conn: AccountConnection, job: Job, payload: ExecuteSignal, check: PositionCheck
    ) -> bool:
        """Wait for the trade's exit, if the signal enters or closes at a limit. It must then be decided again."""
        decision = check.decision
        if not ((payload.signal.limit and not decision.opens) if decision.closes else decision.opens):
            return False
        exiting = [trade for trade in await self._position_checker.own_trades(account_conn, payload) if trade.goal]
        if not exiting or _sells_spot(payload, check):
            return False
        if await self._exit_waits.wait_until_met(job, payload) or self._retries.is_leaving(job):
            return True
        if payload.after_close:
            raise Refusal("The other side could not be closed first, so nothing was opened. I keep trying to close it.")
        raise Refusal("The hook's trade there is still being closed, so nothing more was sent. See /stops.")

    def _take_charge(
        self, connection: Connection, account_conn: AccountConnection, payload: ExecuteSignal, check: PositionCheck
    ) -> None:
        """Give the hook the positions that its user let it take over, and drop an exit that its signal replaces."""
        book = TradeBook.of(connection, self._context, account_conn)
        for position in check.foreign:
            book.adopt(position)
            book.hand_over(book.trades_in(position.ref), hook_tag(payload.hook_name), position.ref)
        if (
            check.replaces_exit_of
            and (trade := trades.get(connection, check.replaces_exit_of.id)).goal == check.replaces_exit_of.goal
        ):
            book.end_goal(trade, ExitOutcome.WITHDRAWN, "A later alert keeps the position.")

    async def preview(self, account_id: int, payload: ExecuteSignal) -> SignalPreview:
        """Return what the signal would do now, without placing an order."""
        account_conn = await self._account_conns.get(account_id, payload.signal.market.kind)
        return await self._build_preview(
            account_conn, payload, await self._position_checker.check(account_conn, payload)
        )

    async def offer_again(self, user_id: int, account_id: int, payload: ExecuteSignal) -> SignalOffered:
        """Replace an expired offer with a fresh preview and a new confirmation."""
        account_conn = await self._account_conns.get(account_id, payload.signal.market.kind)
        check = await self._position_checker.check(account_conn, payload)
        signal_preview = await self._build_preview(account_conn, payload, check)
        # A takeover that the first offer did not speak of is asked about once this is confirmed.
        payload = replace(payload, takes_over=tuple(check.foreign)) if payload.takes_over else payload
        ticket_id = await self._db.write(confirmations.add, user_id, account_id, payload, self._context.clock())
        return SignalOffered(ticket_id, "This is how it stands now.", signal_preview)

    def _reason_to_ask(self, job: Job, payload: ExecuteSignal, check: PositionCheck) -> str | None:
        """Return why the user must confirm the signal first, or None if it can go ahead."""
        decision = check.decision
        exits = decision.closes or _sells_spot(payload, check) or (decision.clears_orders and check.resting)
        acts = (
            exits
            or check.foreign
            or check.new_stops
            or check.replaces_exit_of
            or (decision.opens and not payload.no_entry)
        )
        if (payload.approved and _is_as_offered(payload, check)) or payload.after_close or not acts:
            return None
        if check.foreign:
            ownership = (
                f"Hook {check.other_hook} also steers this position"
                if check.other_hook
                else "This hook did not open that position"
            )
            return f"{ownership}. If you confirm, this hook takes it over, and does not ask again."
        # An exit that arrived in time stands, however long it then had to wait. A plain sale is tied to no trade.
        if exits and (
            job.expires_at <= job.created_at or (_sells_spot(payload, check) and self._retries.seconds_left(job) <= 0)
        ):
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
        self, account_conn: AccountConnection, job: Job, payload: ExecuteSignal, check: PositionCheck, *, in_turn: bool
    ) -> None:
        """Carry out the decision: cancel, set its exit goals and stops, place its order, or say why there is none."""
        decision = check.decision
        cancels = check.resting if decision.clears_orders else ()
        if decision.closes and payload.after_close:
            raise Refusal("The other side could not be closed first, so nothing was opened. See /positions.")
        if cancels:
            await self._db.write(_disown_entries, payload, check)
            await self._reconciler.cancel_now(account_conn, cancels)
            rechecked = await self._check_or_offer(account_conn, job, payload)
            if rechecked is None or rechecked.foreign:
                return
            check, decision = rechecked, rechecked.decision
        if decision.closes or check.new_stops:
            await self._db.write(self._set_goals, account_conn, job, payload, check)
        elif decision.opens and decision.clears_orders and check.resting:
            raise Refusal("The hook's earlier orders in that market are still open, so nothing was added to them.")
        elif decision.opens:
            if in_turn or not payload.signal.may_enter:
                await self._orders.place(account_conn, job, payload, check, *decision.opens)
        else:
            remark = await self._db.read(_why_no_order, payload, check, cancels)
            await self._db.write(self._finish, account_conn, job, payload, remark)

    def _set_goals(
        self,
        connection: Connection,
        account_conn: AccountConnection,
        job: Job,
        payload: ExecuteSignal,
        check: PositionCheck,
    ) -> None:
        """Finish the job, set its exit goals and new stops and, for a reversal, queue the entry in the job's place."""
        decision, signal, book = check.decision, payload.signal, TradeBook.of(connection, self._context, account_conn)
        if not self._finish(connection, account_conn, job, payload, decision.remark):
            return
        for side, quantity in decision.closes.items():
            trade = trades.get(connection, check.trades[side].id)
            down_to = ZERO if quantity is None else max(ZERO, check.positions[side].quantity - quantity)
            # In a reversal the limit is the entry's: the close must not wait for it.
            limit = (
                limit_price(signal.limit, side.opposite, check.market) if signal.limit and not decision.opens else None
            )
            book.set_goal(
                trade, ExitGoal(down_to, ExitReason.CLOSE, payload.requested_by, book.now, job.id, job.trace, limit)
            )
        if check.new_stops:
            trade = trades.get(connection, check.trades[check.new_stops.position.side].id)
            follow_ups.queue_stops(book, [trade] if trade.quantity else [], check.new_stops, parent_id=job.id)
        if decision.opens:
            side, size = decision.opens
            action = Action.LONG if side is Side.BUY else Action.SHORT
            entry_signal = signal if signal.position is not None else replace(signal, action=action, size=size)
            entry = replace(payload, signal=entry_signal, after_close=True)
            jobs.add(connection, job.account_id, entry, book.now, book.now + _ENTRY_LIFETIME, parent_id=job.id)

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
                SignalRemark(payload.hook_name, str(payload.signal), remark, account_conn.label, payload.signal.note),
                self._context.clock(),
            )
        return finished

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
                opens = await self._orders.plan(account_conn, payload, check, *decision.opens)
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


def _is_as_offered(payload: ExecuteSignal, check: PositionCheck) -> bool:
    """Return whether the signal would take over no more than the user was asked about."""
    return all(
        any(
            (each.ref, each.entry) == (now.ref, now.entry) and each.quantity >= now.quantity
            for each in payload.takes_over
        )
        for now in check.foreign
    )


def _sells_spot(payload: ExecuteSignal, check: PositionCheck) -> bool:
    """Return whether the signal is a plain sale, by a hook that may sell any coins."""
    return bool(check.decision.opens) and not payload.signal.may_enter and payload.signal.market.kind is MarketKind.SPOT


def _has_something_there(connection: Connection, account_conn: AccountConnection, payload: ExecuteSignal) -> bool:
    """Return whether the hook has a trade or an order in the signal's market, so that the signal may be an exit."""
    market, account_id, owner = payload.signal.market, account_conn.account_id, hook_tag(payload.hook_name)
    pairs = [trade.pair for trade in trades.open_on(connection, account_id) if trade.owner == owner]
    pairs += [order.pair for order in orders.in_states(connection, LIVE, [account_id]) if owner_of(order) == owner]
    return any(map(market.names, pairs))


def _disown_entries(connection: Connection, payload: ExecuteSignal, check: PositionCheck) -> None:
    """Mark the entries that a signal leaves behind, so that whatever of them still fills is closed."""
    decision, target = check.decision, payload.signal.position
    for order in (orders.get(connection, each.id) for each in check.resting):
        is_kept = (decision.opens and decision.opens[0] is order.side) or (target and order.side.sign * target > 0)
        is_left = payload.signal.action is not Action.CANCEL and not is_kept and not payload.signal.limit
        if order.is_entry and order.aim and order.state in LIVE and is_left:
            orders.save(connection, replace(order, aim=replace(order.aim, is_unwanted=True)))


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
    """Raise a Refusal if the account is out of service, or a later alert has outdated a target that waited."""
    if not accounts.in_service(connection, account_conn.account_id):
        trading_state.check_account(connection, account_conn.account_id, False)
    waited = payload.approved and not payload.after_close and payload.signal.position is not None
    if waited and signals.has_later(connection, payload.hook_id, payload.signal.market.symbol, payload.signal_id):
        raise Refusal("A later alert for that market has come since, so this target is outdated.")
