"""Plans and sends the order of a signal that is no exit of a trade: an entry, or a plain sale of coins."""

from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial

from botsvc.domain.amounts import ONE, exact
from botsvc.domain.errors import Refusal
from botsvc.domain.events import SignalRemark
from botsvc.domain.intents import OrderIntent, Size
from botsvc.domain.jobs import ExecuteSignal, Job
from botsvc.domain.markets import MarketKind, Side
from botsvc.domain.plans import OrderPlan
from botsvc.domain.signals import Signal
from botsvc.domain.trades import hook_tag
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.planner import OrderPlanner
from botsvc.services.execution.retries import JobRetries
from botsvc.services.execution.submitter import OrderSubmitter
from botsvc.services.risk import trading_state
from botsvc.services.risk.limits import LimitCheck
from botsvc.services.webhooks.entry_checks import AlertEntryChecks
from botsvc.services.webhooks.position_check import PositionCheck
from botsvc.storage.repositories import outbox


@dataclass(frozen=True)
class SignalOrders:
    """Turns a signal into an order, within its hook's rules and its user's limits."""

    context: ServiceContext
    planner: OrderPlanner
    limits: LimitCheck
    submitter: OrderSubmitter
    retries: JobRetries
    entry_checks: AlertEntryChecks

    async def place(
        self,
        account_conn: AccountConnection,
        job: Job,
        payload: ExecuteSignal,
        check: PositionCheck,
        side: Side,
        size: Size,
    ) -> None:
        """Plan the order and send it. Its stops go along only if the hook is alone in the position."""
        plan = await self.retries.retry(job, partial(self.plan, account_conn, payload, check, side, size))
        if plan.financing and not (check.exposure and check.exposure.is_set_for(plan.pair, plan.financing.terms)):
            self.retries.check_can_send(job)
            await self.retries.retry(
                job, partial(account_conn.leveraged_session.prepare, plan.pair, plan.financing.terms)
            )
        position = plan.financing.position if plan.financing else None
        own = check.trades.get(side)
        is_alone = position is None or (own is not None and own.quantity >= position.quantity)
        await self.submitter.send(account_conn, job, [plan], payload.requested_by, exchange_stops=is_alone)
        if (kept := _kept_leverage(payload.signal, check)) and (asked := payload.signal.leverage):
            remark = (
                f"The open position keeps its leverage of {exact(kept)}x. The alert's {exact(asked)}x was not applied."
            )
            event = SignalRemark(payload.hook_name, str(payload.signal), remark, account_conn.label)
            await self.context.db.write(outbox.add, account_conn.user_id, event, self.context.clock())
        await self.entry_checks.warn(account_conn, payload, plan)

    async def plan(
        self, account_conn: AccountConnection, payload: ExecuteSignal, check: PositionCheck, side: Side, size: Size
    ) -> OrderPlan:
        """Return the order that the signal would place, or raise a Refusal that says why it may not."""
        intent = _intent(payload.signal, side, size)
        if (kept := _kept_leverage(payload.signal, check)) and intent.leverage:
            # A share of the margin must not buy more than it would have at the alert's leverage.
            share = replace(size, amount=size.amount * min(ONE, intent.leverage / kept))
            intent = replace(intent, leverage=None, size=share if size.measure.is_share else size)
        if intent.is_entry and (no_entry := payload.no_entry or check.lag_reason):
            raise Refusal(no_entry)
        await self.context.db.read(
            trading_state.check_order, account_conn.account_id, check.market.pair, intent.is_entry
        )
        owner = hook_tag(payload.hook_name)
        plan = await self.planner.plan(account_conn, intent, for_preview=False, owner=owner, exposure=check.exposure)
        await self.entry_checks.check_price(account_conn, payload, plan)
        await self.limits.check(account_conn, plan, payload.rules)
        return plan


def _kept_leverage(signal: Signal, check: PositionCheck) -> Decimal | None:
    """Return the leverage of the position that is open in the market, if the signal asks for another."""
    in_market = [
        each for each in (check.exposure.positions if check.exposure else ()) if each.ref.pair == check.market.pair
    ]
    leverage = in_market[0].terms.leverage if in_market else None
    return leverage if signal.leverage not in (None, leverage) else None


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
