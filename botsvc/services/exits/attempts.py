"""Makes one attempt at a position's exit goals: reads the exchange, and sends at most one order."""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.amounts import ZERO, approximate, exact
from botsvc.domain.errors import Refusal
from botsvc.domain.events import ExitOutcome, OrderDenied
from botsvc.domain.exit_goals import ExitGoal, ExitReason
from botsvc.domain.exit_plans import meeting_minimum, size_exit, smallest_order
from botsvc.domain.markets import Market, MarketKind, Side
from botsvc.domain.orders import LIVE, RESTING, Order, OrderStatus, OrderType, PositionEffect
from botsvc.domain.plans import OrderPlan, spent_asset
from botsvc.domain.positions import PositionRef
from botsvc.domain.preferences import RescueMode
from botsvc.domain.trades import OUTSIDE, Trade, in_shrink_order, share_out, total_quantity
from botsvc.exchanges.errors import Rejected
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.submitter import OrderSubmitter
from botsvc.services.exits.holdings import Holding, HoldingReader
from botsvc.services.exits.pricing import ExitPricer, PricedExit
from botsvc.services.market_data.mark_prices import MarkFeeds
from botsvc.services.reconciliation.orders import OrderReconciler
from botsvc.services.risk import trading_state
from botsvc.services.risk.rescues import RiskUnknown, check_rescue_needed
from botsvc.services.tracking.trade_book import TradeBook
from botsvc.storage.repositories import emulated_stops, orders, trades

# An order that rests at its bound is replaced once the bound has moved this far away from it.
_REPRICE_SHARE = Decimal("0.01")


class Waiting(Exception):
    """The exit cannot go on just now, though nothing has failed. The message says what it waits for."""


@dataclass
class ExitProgress:
    """What the attempts at one position's exit remember between them. None of it is needed after a restart."""

    started_at: float = field(default_factory=time.monotonic)
    # The attempts in a row that closed nothing, and what held up the last one.
    failures: int = 0
    cause: str | None = None
    # Whether it is the bound on the price that holds the exit back, and whether its order rests there.
    is_bounded: bool = False
    is_resting: bool = False
    # The orders of unknown outcome that the exchange refused when they were repeated.
    not_repeatable: set[int] = field(default_factory=set)


@dataclass(frozen=True)
class _Exit:
    """The trades of one position that the next order is for, and the goal that decides its terms."""

    account_conn: AccountConnection
    ref: PositionRef
    goal: ExitGoal
    trades: list[Trade]

    @classmethod
    def among(cls, account_conn: AccountConnection, ref: PositionRef, candidates: Sequence[Trade]) -> "_Exit | None":
        """Pick the most urgent goal, with the others that one order can serve as well. None if there is no goal."""
        goals = [(trade.goal, trade) for trade in in_shrink_order(candidates) if trade.goal]
        if not goals:
            return None
        lead = min((goal for goal, _ in goals), key=lambda goal: (goal.limit is not None, goal.set_at))
        alike = [trade for goal, trade in goals if (goal.reason, goal.limit) == (lead.reason, lead.limit)]
        return cls(account_conn, ref, lead, alike)

    @property
    def wanted(self) -> Decimal:
        return sum((trade.to_exit for trade in self.trades), ZERO)

    def unchanged_trades(self, connection: Connection) -> list[Trade]:
        """Return the trades if none has changed since they were read, and otherwise nothing."""
        return self.trades if all(trades.get(connection, trade.id) == trade for trade in self.trades) else []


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
        self._reconciler = reconciler
        self._holdings = holdings
        self._feeds = feeds
        self._pricer = ExitPricer(context, feeds)

    async def attempt(self, account_conn: AccountConnection, ref: PositionRef, progress: ExitProgress) -> bool:
        """Take the next step, and return whether that was to send an order.

        Raise Waiting while an earlier order is under way, and a Refusal or an ExchangeError if the step failed.
        """
        await self._db.read(trading_state.check_account, account_conn.account_id, False)
        exit_ = _Exit.among(account_conn, ref, await self._db.read(trades.in_position, account_conn.account_id, ref))
        if exit_ is None:
            return False
        earlier = await self._earlier_orders(exit_, progress)
        holding, priced = await asyncio.gather(
            self._holdings.read(account_conn, ref),
            self._pricer.price(account_conn, exit_.trades[0], exit_.goal, is_retry=bool(progress.failures)),
        )
        # Reading the account may have ended trades, or met their goals.
        current = _Exit.among(account_conn, ref, holding.trades)
        if current is None or current.goal.set_at != exit_.goal.set_at:
            return False
        if await self._is_withdrawn(current, holding, priced):
            return False
        return await self._send_next(current, holding, priced, earlier, progress)

    async def _earlier_orders(self, exit_: _Exit, progress: ExitProgress) -> list[Order]:
        """Return the position's earlier exit orders whose outcome is unknown or overdue. Wait for any others."""
        account_conn = exit_.account_conn
        pending = await self._pending_orders(exit_)
        # Only this worker sends the position's exits, so one that is still marked as being sent was cut short.
        await self._submitter.mark_interrupted(account_conn, pending)
        if any(order.state not in RESTING for order in pending):
            await self._reconciler.resolve_unknown_orders(account_conn)
            pending = await self._pending_orders(exit_)
        patience = timedelta(seconds=self._context.settings.crossing_seconds + self._context.timings.exit_grace_seconds)
        for order in (order for order in pending if order.state in RESTING):
            if not order.is_due:
                await self._review_resting(exit_, order, progress)
            elif self._context.clock() - order.created_at < patience:
                raise Waiting(progress.cause or f"Order #{order.id} has not filled yet.")
        return await self._pending_orders(exit_)

    async def _pending_orders(self, exit_: _Exit) -> list[Order]:
        return [
            order
            for order in await self._reconciler.tracked_orders(exit_.account_conn, LIVE)
            if order.position == exit_.ref and not order.is_entry
            if order.is_due or order.is_exit_attempt or order.state is OrderStatus.SENDING
        ]

    async def _review_resting(self, exit_: _Exit, order: Order, progress: ExitProgress) -> None:
        """Leave an order resting at its bound, or cancel it if the bound or the goal has moved."""
        priced = await self._pricer.price(exit_.account_conn, exit_.trades[0], exit_.goal, is_retry=False)
        price, limit = priced.require(), order.price or ZERO
        has_moved = order.side.sign * (price.limit - limit) > limit * _REPRICE_SHARE
        if not has_moved and order.created_at >= exit_.goal.set_at - timedelta(milliseconds=1):
            progress.is_bounded = progress.is_resting = True
            raise Waiting(f"{_no_takers(order.side, limit)} My order #{order.id} waits at that price.")
        await self._reconciler.cancel_now(exit_.account_conn, [order])

    async def _is_withdrawn(self, exit_: _Exit, holding: Holding, priced: PricedExit) -> bool:
        """End a take-profit whose price has fallen back, or a rescue that is not needed. Return whether it ended."""
        goal = exit_.goal
        if goal.reason is ExitReason.TAKE_PROFIT and goal.limit and priced.require().is_out_of_reach:
            await self._db.write(self._end, exit_, ExitOutcome.PRICE_FELL_BACK, None)
            return True
        if goal.reason is ExitReason.RESCUE and holding.exposure and holding.position:
            try:
                await check_rescue_needed(
                    self._context,
                    self._feeds,
                    exit_.account_conn,
                    holding.exposure,
                    holding.position,
                    RescueMode.REDUCE,
                )
            except RiskUnknown:
                raise
            except Refusal as refusal:
                await self._db.write(self._end, exit_, ExitOutcome.WITHDRAWN, str(refusal))
                return True
        return False

    async def _send_next(
        self, exit_: _Exit, holding: Holding, priced: PricedExit, earlier: list[Order], progress: ExitProgress
    ) -> bool:
        account_conn, goal = exit_.account_conn, exit_.goal
        wanted = await self._certainly_owned(exit_, holding, earlier, progress)
        if earlier and await self._repeat(exit_, earlier[0], wanted, progress):
            return True
        # A second order can do no harm only if there is nothing else that it could close.
        if earlier and holding.total - wanted >= priced.market.quantity_step:
            raise Waiting(f"It is not known yet what became of order #{earlier[0].id}, and a second could sell twice.")
        plan = self._plan(exit_, holding, priced, wanted)
        if not plan.quantity:
            return await self._end_as_dust(exit_, holding, priced)
        if await self._make_way(exit_, holding, plan):
            return False
        progress.is_bounded = plan.price is not None and not goal.limit and priced.require().is_out_of_reach
        progress.cause = _no_takers(plan.side, plan.price) if progress.is_bounded and plan.price else None
        aim = _position_effect(exit_, plan, priced.market)
        draft = await self._submitter.draft(account_conn, plan, goal.source, aim)
        order = await self._db.write(self._store, exit_, draft, priced.believable)
        if order is None:
            return False
        if error := await self._submitter.send_stored(account_conn, order, plan):
            raise error
        return True

    async def _certainly_owned(
        self, exit_: _Exit, holding: Holding, earlier: Sequence[Order], progress: ExitProgress
    ) -> Decimal:
        """Return how much to close. What the exchange does not show may have been the trade's, so it is left out."""
        wanted, ref = exit_.wanted, exit_.ref
        if exit_.goal.whole_position and holding.position and not any(trade.kept for trade in holding.trades):
            wanted = holding.position.quantity
        if exit_.goal.rests:
            resting = await self._resting_exits(exit_)
            wanted = min(wanted, total_quantity(exit_.trades) - sum((order.remaining for order in resting), ZERO))
        if not holding.missing or (holding.position and holding.exposure and exit_.goal.whole_position):
            return wanted
        # The fill that explains it, or the position that lags its entry, usually shows within moments.
        is_early = time.monotonic() - progress.started_at < 2 * self._context.timings.explain_seconds
        if earlier or is_early or holding.missing >= wanted:
            what = ref.pair.base if holding.exposure is None else f"of the {ref}"
            raise Waiting(
                f"{exit_.account_conn.label.exchange_title} shows {exact(holding.missing)} {what} less than I expect, "
                "and no fill explains that yet."
            )
        return wanted - holding.missing

    async def _repeat(self, exit_: _Exit, order: Order, wanted: Decimal, progress: ExitProgress) -> bool:
        """Send an order of unknown outcome again under its own client id, where that is safe. Return whether it was."""
        account_conn = exit_.account_conn
        if order.quantity > wanted or order.id in progress.not_repeatable:
            return False
        if not self._submitter.can_repeat(account_conn, order):
            return False
        plan = OrderPlan(order.pair, order.side, order.style, order.quantity, order.price, None, role=order.role)
        if error := await self._submitter.repeat(account_conn, order, plan):
            if isinstance(error, Rejected):
                progress.not_repeatable.add(order.id)
            raise error
        return True

    def _plan(self, exit_: _Exit, holding: Holding, priced: PricedExit, wanted: Decimal) -> OrderPlan:
        """Plan the next order. Its quantity is zero if what is wanted is below the exchange's minimum."""
        goal, position, market, side = exit_.goal, holding.position, priced.market, exit_.ref.side.opposite
        assert position is not None
        plan = OrderPlan(exit_.ref.pair, side, OrderType.MARKET, wanted, None, None, role=goal.reason.purpose)
        plan, capabilities = replace(plan, closes=position), exit_.account_conn.venue.traits
        is_whole = holding.exposure is not None and wanted == position.quantity
        is_hollow = goal.reason is ExitReason.STOP_LOSS and priced.is_hollow and not goal.any_price
        needs_limit = capabilities.closes_part and (goal.limit is not None or is_hollow)
        if is_whole and capabilities.closes_whole_at_market and not needs_limit:
            return plan
        price = priced.require()
        quantity = wanted if is_whole else size_exit(wanted, total_quantity(exit_.trades), market, price.value_at)
        if not quantity:
            return replace(plan, quantity=ZERO)
        if goal.any_price and holding.exposure is None and market.takes_market_order(quantity):
            return replace(plan, quantity=quantity)
        price = meeting_minimum(price, side, quantity, market)
        return replace(plan, style=price.style, quantity=quantity, price=price.limit)

    async def _make_way(self, exit_: _Exit, holding: Holding, plan: OrderPlan) -> bool:
        """Cancel the resting orders that lock what the exit needs. Return whether any was, so it must be read again."""
        account_conn, is_spot = exit_.account_conn, holding.exposure is None
        if exit_.goal.rests:
            return False
        live = await self._reconciler.tracked_orders(account_conn, RESTING)
        own = [order for order in live if order.position == exit_.ref and not order.cancel_asked and is_spot]
        # The trade's own resting sells would go on to sell other coins, and its resting buys would open it again.
        in_the_way = [order for order in own if not order.is_entry or not any(each.kept for each in exit_.trades)]
        if not in_the_way and plan.quantity > holding.free:
            in_the_way = await self._locking_orders(exit_, plan.quantity - holding.free)
            if not in_the_way and is_spot:
                raise Refusal(f"The {exit_.ref.pair.base} is held by other orders that could not be cancelled.")
        await self._reconciler.cancel_now(account_conn, in_the_way)
        return any(not order.cancel_asked for order in in_the_way) or (is_spot and bool(in_the_way))

    async def _locking_orders(self, exit_: _Exit, needed: Decimal) -> list[Order]:
        """Return the newest resting orders, in any market, that together lock `needed` of what is to be closed."""
        account_conn, pair, side = exit_.account_conn, exit_.ref.pair, exit_.ref.side.opposite
        await self._reconciler.find_open_orders(account_conn, pair)
        found = []
        for order in reversed(await self._reconciler.tracked_orders(account_conn, RESTING)):
            if pair.kind is MarketKind.SPOT:
                locks = spent_asset(order.pair, order.side) == pair.base
            else:
                locks = (order.pair, order.side) == (pair, side) and not order.is_entry and not order.trigger
            if locks and needed > 0 and not order.is_exit_attempt:
                found.append(order)
                needed -= order.remaining * (1 if order.pair.base == pair.base else order.price or 0)
        return found

    async def _resting_exits(self, exit_: _Exit) -> list[Order]:
        ids = {trade.id for trade in exit_.trades}
        resting = await self._reconciler.tracked_orders(exit_.account_conn, RESTING)
        return [order for order in resting if not order.is_entry and order.trade_id in ids]

    async def _end_as_dust(self, exit_: _Exit, holding: Holding, priced: PricedExit) -> bool:
        market, title = priced.market, exit_.account_conn.label.exchange_title
        if holding.missing:
            raise Waiting(f"{title} shows less {market.pair.base} than I expect, and no fill explains that yet.")
        if exit_.wanted < market.quantity_step:
            await self._db.write(self._end, exit_, ExitOutcome.DONE, None)
        elif exit_.goal.rests and await self._resting_exits(exit_):
            await self._db.write(self._end, exit_, ExitOutcome.WITHDRAWN, "An earlier close of it is still open.")
        else:
            smallest = smallest_order(market, priced.require().value_at)
            detail = f"The smallest order on {title} is {exact(smallest)} {market.pair.base} at this price."
            await self._db.write(self._end, exit_, ExitOutcome.DUST, detail)
        return False

    def _end(self, connection: Connection, exit_: _Exit, outcome: ExitOutcome, detail: str | None) -> None:
        """End the goals without an order. A trade that was to be closed whole, and is too small for that, ends too."""
        book, goal = TradeBook.of(connection, self._context, exit_.account_conn), exit_.goal
        unchanged = exit_.unchanged_trades(connection)
        if unchanged and outcome is ExitOutcome.WITHDRAWN and not goal.notices:
            asked, is_rescue = f"close {exact(exit_.wanted)} of the {exit_.ref}", goal.reason is ExitReason.RESCUE
            book.notify(OrderDenied(book.label, asked, detail or "", False, is_order=False, automatic=is_rescue))
        for trade in unchanged:
            is_left_over = outcome in (ExitOutcome.DONE, ExitOutcome.DUST) and trade.to_exit == trade.quantity
            trade = book.end_goal(trade, outcome, detail)
            if is_left_over and not goal.rests and trade.pair.kind is MarketKind.SPOT:
                book.leave_as_savings(trade)
            elif is_left_over and not goal.rests:
                emulated_stops.remove(connection, trade.account_id, emulated_stops.of_trade(connection, trade))
                book.hand_over([trade], OUTSIDE, exit_.ref)

    def _store(self, connection: Connection, exit_: _Exit, draft: Order, believable: Decimal | None) -> Order | None:
        """Store the order and count the attempt, unless a trade has changed since the order was sized."""
        trading_state.check_account(connection, draft.account_id, False)
        book, unchanged = (
            TradeBook.of(connection, self._context, exit_.account_conn),
            exit_.unchanged_trades(connection),
        )
        if not unchanged:
            return None
        for trade in unchanged:
            assert trade.goal is not None
            assert draft.aim is not None
            goal = replace(trade.goal, attempts=trade.goal.attempts + 1, price=believable or trade.goal.price)
            # A part that grew, so as to leave no dust, stays grown for any further attempt.
            down_to = min(goal.down_to, trade.quantity - draft.aim.shares.get(trade.id, ZERO))
            book.save(replace(trade, goal=replace(goal, down_to=down_to)))
        job_id = orders.id_if_kept(connection, exit_.goal.job_id)
        return orders.add(connection, replace(draft, job_id=job_id, trace=exit_.goal.trace, trade_id=unchanged[0].id))


def _position_effect(exit_: _Exit, plan: OrderPlan, market: Market) -> PositionEffect:
    """Return what the order is to do. If it closes its trades whole, their shares include what rounding cut off."""
    assert plan.closes is not None
    held = total_quantity(exit_.trades)
    if held - plan.quantity < market.quantity_step:
        shares = {trade.id: trade.quantity for trade in exit_.trades}
    else:
        parts = [replace(trade, quantity=trade.to_exit) for trade in exit_.trades]
        shares = {trade.id: part for trade, part in share_out(plan.quantity, parts)}
    return PositionEffect(
        exit_.ref.tag, before=plan.closes.quantity, attempt=exit_.goal.attempts, shares=shares, rests=exit_.goal.rests
    )


def _no_takers(side: Side, limit: Decimal) -> str:
    who, way = ("buyers", "more") if side is Side.SELL else ("sellers", "less")
    return f"There are no {who} at {approximate(limit)} or {way}, and I do not trade further from the last fair price."
