"""Checks a planned entry's stop against the spread and the exchange's minimum."""

from dataclasses import replace
from decimal import Decimal

from botsvc.domain.amounts import ONE, ZERO
from botsvc.domain.intents import ExitType
from botsvc.domain.plans import OrderPlan, PlanInputs
from botsvc.domain.positions import PositionRef
from botsvc.domain.stop_checks import check_entry_stop, minimum_warning, spread_percent
from botsvc.domain.trades import total_quantity
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.storage.repositories import trades

# Where the fee is taken from the coins bought, this share of them is assumed to go.
_COIN_FEE_SHARE = Decimal("0.002")


async def checked_plan(
    context: ServiceContext, account_conn: AccountConnection, plan: OrderPlan, inputs: PlanInputs
) -> OrderPlan:
    """Return the plan with its spread and any warning about its stop. Refuse an entry with a stop inside the spread."""
    check_entry_stop(plan, inputs.market, inputs.quote)
    warning = await _stop_warning(context, account_conn, plan, inputs)
    return replace(plan, spread_percent=spread_percent(inputs.quote), stop_warning=warning)


async def _stop_warning(
    context: ServiceContext, account_conn: AccountConnection, plan: OrderPlan, inputs: PlanInputs
) -> str | None:
    """Return a warning if the entry, with what its owner already holds, would be too little to close at its stop."""
    stop, capabilities = plan.bracket.get(ExitType.STOP_LOSS), account_conn.venue.traits
    # An exchange's own way to close a whole position has no minimum.
    if stop is None or not plan.is_entry or (account_conn.is_leveraged and capabilities.closes_whole_at_market):
        return None
    kept = ONE - _COIN_FEE_SHARE if capabilities.fee_in_coins else ONE

    def warning_for(quantity: Decimal) -> str | None:
        title, market = inputs.exchange_title, inputs.market
        return minimum_warning(title, market, plan.side, quantity * kept, stop, inputs.slippage_percent)

    return warning_for(plan.quantity) and warning_for(plan.quantity + await _held(context, account_conn, plan))


async def _held(context: ServiceContext, account_conn: AccountConnection, plan: OrderPlan) -> Decimal:
    """Return the quantity that the entry adds to, which its stop covers too."""
    if plan.financing:
        return plan.financing.position.quantity if plan.financing.position else ZERO
    ref = PositionRef(plan.pair, plan.side, plan.owner or "")
    return total_quantity(await context.db.read(trades.in_position, account_conn.account_id, ref))
