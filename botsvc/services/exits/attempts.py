"""Makes one attempt at a position's exit goals: reads the exchange, and sends at most one order."""

import asyncio
import time
from dataclasses import replace
from decimal import Decimal
from functools import partial

from sqlalchemy import Connection

from botsvc.domain.amounts import ZERO, exact, round_down
from botsvc.domain.errors import Refusal
from botsvc.domain.events import ExitOutcome
from botsvc.domain.exit_goals import ExitReason
from botsvc.domain.exit_plans import meeting_minimum, size_exit, smallest_order
from botsvc.domain.markets import MarketKind
from botsvc.domain.orders import Order, OrderType, PositionEffect
from botsvc.domain.plans import OrderPlan
from botsvc.domain.positions import PositionRef
from botsvc.domain.preferences import RescueMode
from botsvc.domain.trades import OUTSIDE, share_out, total_quantity
from botsvc.exchanges.errors import BelowMinimum, ExchangeError, Rejected
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.submitter import OrderSubmitter
from botsvc.services.exits.current_exit import CurrentExit, ExitProgress, Waiting, no_takers
from botsvc.services.exits.holdings import Holding, HoldingReader
from botsvc.services.exits.other_orders import OtherOrders
from botsvc.services.exits.pricing import ExitPricer, PricedExit
from botsvc.services.market_data.mark_prices import MarkFeeds
from botsvc.services.reconciliation.orders import OrderReconciler
from botsvc.services.risk import trading_state
from botsvc.services.risk.rescues import RiskUnknown, check_rescue_needed
from botsvc.services.tracking.trade_book import TradeBook
from botsvc.storage.repositories import emulated_stops, orders, trades


class ExitAttempts:
    """Compares a position's exit goals with the exchange, and takes the next step toward them."""

    def __init__(
        self,
        context: ServiceContext,
        submitter: OrderSubmitter,
        reconciler: OrderReconciler,
        holdings: HoldingReader,
        feeds: MarkFeeds,
    ) -> None:
        self._context = context
        self._db = context.db
        self._submitter = submitter
        self._holdings = holdings
        self._feeds = feeds
        self._pricer = ExitPricer(context, feeds)
        self._other_orders = OtherOrders(context, submitter, reconciler, self._pricer)

    async def attempt(self, account_conn: AccountConnection, ref: PositionRef, progress: ExitProgress) -> bool:
        """Take the next step, and return whether that was to send an order.

        Raise Waiting while the exit has to wait, and a Refusal or an ExchangeError if the step failed.
        """
        await self._db.read(trading_state.check_account, account_conn.account_id, False)
        held = await self._db.read(trades.in_position, account_conn.account_id, ref)
        if (planned := CurrentExit.among(account_conn, ref, held, progress.refusals)) is None:
            return False
        earlier = await self._other_orders.unresolved(planned, progress)
        read_price = partial(self._pricer.price, planned, is_retry=bool(progress.failures))
        if planned.is_whole and _may_go_at_market(planned) and not planned.goal.reason.is_trigger:
            holding, priced = await self._holdings.read(account_conn, ref), None
        else:
            holding, priced = await asyncio.gather(self._holdings.read(account_conn, ref), read_price())

        # Reading the account may have ended trades or met their goals, and an order that has just ended unfilled
        # widens the bound.
        exit_ = CurrentExit.among(account_conn, ref, holding.trades, progress.refusals)
        if (
            exit_ is None
            or (exit_.goal.set_at, exit_.goal.unfilled) != (planned.goal.set_at, planned.goal.unfilled)
            or await self._is_withdrawn(exit_, holding, priced)
        ):
            return False
        wanted = await self._certainly_owned(exit_, holding, progress, may_be_sold=bool(earlier))
        if earlier and await self._other_orders.repeat(exit_, earlier[0], wanted, progress):
            return True
        plan = _at_market(exit_, holding, wanted)
        if not _goes_at_market(exit_, holding, wanted, priced, progress):
            priced = priced or await read_price()
            plan = _bounded(exit_, holding, plan, priced, at_best=bool(progress.too_small))
        step = priced.market.quantity_step if priced and holding.exposure is None else ZERO
        if earlier and not holding.is_all(wanted, step):
            raise Waiting(
                f"It is not known yet what became of order #{earlier[0].id}, so I cannot safely send another."
            )
        if priced and not plan.quantity:
            await self._end_without_order(exit_, holding, priced)
            return False
        if await self._other_orders.make_way(exit_, holding, plan.quantity):
            return False
        return await self._send(exit_, plan, priced, progress)

    async def _is_withdrawn(self, exit_: CurrentExit, holding: Holding, priced: PricedExit | None) -> bool:
        """End a take-profit whose price has fallen back, or a rescue that is not needed. Return whether it ended."""
        account_conn, reason = exit_.account_conn, exit_.goal.reason
        if reason is ExitReason.TAKE_PROFIT and exit_.goal.limit and priced and priced.require().is_out_of_reach:
            await self._db.write(self._end, exit_, ExitOutcome.PRICE_FELL_BACK, None)
            return True
        if reason is ExitReason.RESCUE and holding.exposure and holding.position:
            try:
                await check_rescue_needed(
                    self._context, self._feeds, account_conn, holding.exposure, holding.position, RescueMode.REDUCE
                )
            except RiskUnknown:
                raise
            except Refusal as refusal:
                await self._db.write(self._end, exit_, ExitOutcome.WITHDRAWN, str(refusal))
                return True
        return False

    async def _certainly_owned(
        self, exit_: CurrentExit, holding: Holding, progress: ExitProgress, *, may_be_sold: bool
    ) -> Decimal:
        """Return how much to close. What the exchange does not show may have been the trade's, so it is left out."""
        wanted, ref = exit_.wanted, exit_.ref
        if exit_.goal.whole_position and exit_.is_whole and holding.position and not holding.is_replaced:
            return holding.position.quantity
        if exit_.goal.rests:
            wanted = max(
                ZERO, min(wanted, total_quantity(exit_.trades) - await self._other_orders.resting_closes(exit_))
            )
        if not holding.missing:
            return wanted
        # The fill that explains it, or the position that lags its entry, usually shows within moments.
        is_early = time.monotonic() - progress.started_at < 2 * self._context.timings.explain_seconds
        if may_be_sold or is_early or holding.missing >= wanted:
            raise Waiting(
                f"{exit_.account_conn.label.exchange_title} shows {exact(holding.missing)} {ref.pair.base} less than "
                "I expect, and no fill explains that yet."
            )
        return wanted - holding.missing

    async def _send(
        self, exit_: CurrentExit, plan: OrderPlan, priced: PricedExit | None, progress: ExitProgress
    ) -> bool:
        is_out_of_reach = bool(priced and priced.price and priced.price.is_out_of_reach and not exit_.goal.limit)
        progress.is_bounded = is_out_of_reach and plan.price is not None
        progress.cause = no_takers(plan.side, plan.price) if is_out_of_reach and plan.price else None
        aim = _position_effect(exit_, plan, priced.market.quantity_step if priced else ZERO)
        draft = await self._submitter.draft(exit_.account_conn, plan, exit_.goal.source, aim)
        order = await self._db.write(self._store, exit_, draft, aim, priced.believable if priced else None)
        error = await self._submitter.send_stored(exit_.account_conn, order, plan) if order else None
        is_too_small = _is_too_small(error, plan, priced)
        progress.too_small += is_too_small
        # A part of the exit may be too small where the whole is not, so only the whole counts as dust.
        if (
            priced
            and is_too_small
            and progress.too_small > 1
            and sum(aim.shares.values()) >= exit_.wanted - priced.market.quantity_step
        ):
            await self._db.write(self._end, exit_, ExitOutcome.DUST, str(error))
        elif error:
            raise error
        return order is not None

    async def _end_without_order(self, exit_: CurrentExit, holding: Holding, priced: PricedExit) -> None:
        """End an exit that has too little left for an order."""
        market, title = priced.market, exit_.account_conn.label.exchange_title
        if holding.missing:
            raise Waiting(f"{title} shows less {market.pair.base} than I expect, and no fill explains that yet.")
        if exit_.wanted < market.quantity_step:
            await self._db.write(self._end, exit_, ExitOutcome.DONE, None)
        elif exit_.goal.rests and await self._other_orders.resting_closes(exit_):
            await self._db.write(self._end, exit_, ExitOutcome.WITHDRAWN, "An earlier close of it is still open.")
        else:
            smallest = smallest_order(market, priced.require().value_at)
            detail = f"The smallest order on {title} is {exact(smallest)} {market.pair.base} at this price."
            await self._db.write(self._end, exit_, ExitOutcome.DUST, detail)

    def _end(self, connection: Connection, exit_: CurrentExit, outcome: ExitOutcome, detail: str | None) -> None:
        """End the goals without an order. A trade that was to be closed whole, and is too small for that, ends too."""
        book = TradeBook.of(connection, self._context, exit_.account_conn)
        for trade in exit_.unchanged_trades(connection):
            is_left_over = outcome in (ExitOutcome.DONE, ExitOutcome.DUST) and not trade.kept
            trade = book.end_goal(trade, outcome, detail)
            if is_left_over and trade.pair.kind is MarketKind.SPOT:
                book.leave_as_savings(trade)
            elif is_left_over:
                emulated_stops.remove(connection, trade.account_id, emulated_stops.of_trade(connection, trade))
                book.hand_over([trade], OUTSIDE, exit_.ref)

    def _store(
        self, connection: Connection, exit_: CurrentExit, draft: Order, aim: PositionEffect, believable: Decimal | None
    ) -> Order | None:
        """Store the order and count the attempt, unless a trade has changed since the order was sized."""
        trading_state.check_account(connection, draft.account_id, False)
        book = TradeBook.of(connection, self._context, exit_.account_conn)
        if not (unchanged := exit_.unchanged_trades(connection)):
            return None
        for trade in unchanged:
            goal = trade.goal or exit_.goal
            # A part that grew, so as to leave no dust, stays grown for any further attempt.
            down_to = min(goal.down_to, trade.quantity - aim.shares.get(trade.id, ZERO))
            goal = replace(goal, down_to=down_to, attempts=goal.attempts + 1, price=believable or goal.price)
            book.save(replace(trade, goal=replace(goal, standing_orders=goal.standing_orders + 1)))
        job_id = orders.id_if_kept(connection, exit_.goal.job_id)
        return orders.add(connection, replace(draft, job_id=job_id, trace=exit_.goal.trace, trade_id=unchanged[0].id))


def _may_go_at_market(exit_: CurrentExit) -> bool:
    """Return whether the exchange can close a whole position at market, and the goal has no limit that forbids it."""
    capabilities = exit_.account_conn.venue.traits
    has_limit = exit_.goal.limit is not None and capabilities.closes_part
    return exit_.account_conn.is_leveraged and capabilities.closes_whole_at_market and not has_limit


def _is_too_small(error: ExchangeError | None, plan: OrderPlan, priced: PricedExit | None) -> bool:
    """Return whether an order was refused as too small, or was refused and is under the published minimum."""
    if isinstance(error, BelowMinimum):
        return True
    is_refused = type(error) is Rejected
    return bool(is_refused and priced and plan.price and plan.quantity < smallest_order(priced.market, plan.price))


def _goes_at_market(
    exit_: CurrentExit, holding: Holding, wanted: Decimal, priced: PricedExit | None, progress: ExitProgress
) -> bool:
    """Return whether to use the exchange's own close of a whole position.

    A stop in a thin book does not, unless the position is too small for a limit order.
    """
    is_hollow = bool(priced and priced.is_hollow and exit_.account_conn.venue.traits.closes_part)
    needs_bound = is_hollow and exit_.goal.reason is ExitReason.STOP_LOSS and not exit_.goal.any_price
    return _may_go_at_market(exit_) and wanted == holding.total and (not needs_bound or progress.too_small > 0)


def _at_market(exit_: CurrentExit, holding: Holding, wanted: Decimal) -> OrderPlan:
    ref, purpose = exit_.ref, exit_.goal.reason.purpose
    return OrderPlan(
        ref.pair, ref.side.opposite, OrderType.MARKET, wanted, None, None, role=purpose, closes=holding.position
    )


def _bounded(exit_: CurrentExit, holding: Holding, plan: OrderPlan, priced: PricedExit, *, at_best: bool) -> OrderPlan:
    """Return the plan with a limit, and rounded to the market's rules. Its quantity is zero if it is too small.

    An exchange values an order at its limit, so one refused as too small is tried `at_best`, with no slippage.
    """
    market, price, quantity = priced.market, priced.require(), plan.quantity
    # A whole position can always be closed, however small it is.
    if holding.exposure is None or quantity != holding.total:
        # Only a trade that nothing else is closing can grow a part to all of it.
        can_grow = quantity == exit_.wanted
        quantity = size_exit(quantity, total_quantity(exit_.trades) if can_grow else quantity, market, price.value_at)
    if not quantity or (exit_.goal.any_price and holding.exposure is None and market.takes_market_order(quantity)):
        return replace(plan, quantity=quantity)
    if at_best:
        price = replace(price, limit=round_down(price.value_at, market.price_step))
    price = meeting_minimum(price, plan.side, quantity, market)
    return replace(plan, style=price.style, quantity=quantity, price=price.limit)


def _position_effect(exit_: CurrentExit, plan: OrderPlan, step: Decimal) -> PositionEffect:
    """Return what the order is to do. If it closes its trades whole, their shares include what rounding cut off."""
    left = total_quantity(exit_.trades) - plan.quantity
    if left <= 0 or left < step:
        shares = {trade.id: trade.quantity for trade in exit_.trades}
    else:
        parts = [replace(trade, quantity=trade.to_exit) for trade in exit_.trades]
        shares = {trade.id: part for trade, part in share_out(plan.quantity, parts)}
    before = plan.closes.quantity if plan.closes else None
    return PositionEffect(
        exit_.ref.tag, before=before, attempt=exit_.goal.attempts, shares=shares, rests=exit_.goal.rests
    )
