"""Deals with the orders that stand before an exit's next one: its own earlier ones, and those that lock its coins."""

from datetime import timedelta
from decimal import Decimal

from botsvc.domain.amounts import ZERO
from botsvc.domain.errors import Refusal
from botsvc.domain.markets import MarketKind
from botsvc.domain.orders import LIVE, RESTING, Order, OrderStatus
from botsvc.domain.plans import OrderPlan, spent_asset
from botsvc.exchanges.errors import Rejected
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.submitter import OrderSubmitter
from botsvc.services.exits.current_exit import CurrentExit, ExitProgress, Waiting, no_takers
from botsvc.services.exits.holdings import Holding
from botsvc.services.exits.pricing import ExitPricer
from botsvc.services.reconciliation.orders import OrderReconciler

# An order that rests at its bound is replaced once the bound has moved this far away from it.
_REPRICE_SHARE = Decimal("0.01")


class OtherOrders:
    """Waits for, repeats or cancels the orders that an exit must reckon with."""

    def __init__(
        self, context: ServiceContext, submitter: OrderSubmitter, reconciler: OrderReconciler, pricer: ExitPricer
    ) -> None:
        self._context = context
        self._submitter = submitter
        self._reconciler = reconciler
        self._pricer = pricer

    async def unresolved(self, exit_: CurrentExit, progress: ExitProgress) -> list[Order]:
        """Return the position's earlier exit orders whose outcome is unknown or overdue. Wait for any other."""
        account_conn, pending = exit_.account_conn, await self._pending(exit_)
        if not pending:
            return []
        # Only this exit's worker sends such orders, so one that is still marked as being sent was cut short.
        await self._submitter.mark_interrupted(
            account_conn, [order for order in pending if order.aim and order.aim.shares]
        )
        if any(order.state not in RESTING for order in pending):
            await self._reconciler.resolve_unknown_orders(account_conn)
            pending = await self._pending(exit_)
        patience = timedelta(seconds=self._context.settings.crossing_seconds + self._context.timings.exit_grace_seconds)
        for order in (order for order in pending if order.state in RESTING):
            if not order.is_due:
                await self._review_resting(exit_, order, progress)
            elif self._context.clock() - order.created_at < patience:
                raise Waiting(progress.cause or f"Order #{order.id} has not filled yet.")
        return await self._pending(exit_)

    async def repeat(self, exit_: CurrentExit, order: Order, wanted: Decimal, progress: ExitProgress) -> bool:
        """Send an order of unknown outcome again under its own client id, where that is safe. Return whether it was."""
        is_wanted = order.quantity <= wanted and order.id not in progress.not_repeatable
        if not (is_wanted and self._submitter.can_repeat(exit_.account_conn, order)):
            return False
        plan = OrderPlan(order.pair, order.side, order.style, order.quantity, order.price, None, role=order.role)
        if error := await self._submitter.repeat(exit_.account_conn, order, plan):
            if isinstance(error, Rejected):
                progress.not_repeatable.add(order.id)
            raise error
        return True

    async def resting_closes(self, exit_: CurrentExit) -> Decimal:
        """Return the quantity of the exit's trades that limit closes on the book have yet to close."""
        ids = {trade.id for trade in exit_.trades}
        resting = await self._reconciler.tracked_orders(exit_.account_conn, RESTING)
        return sum((order.remaining for order in resting if not order.is_entry and order.trade_id in ids), ZERO)

    async def make_way(self, exit_: CurrentExit, holding: Holding, quantity: Decimal) -> bool:
        """Cancel the resting orders that lock what the exit needs. Return whether the account must be read again."""
        account_conn, is_spot = exit_.account_conn, exit_.ref.pair.kind is MarketKind.SPOT
        if exit_.goal.rests:
            return False
        resting = await self._reconciler.tracked_orders(account_conn, RESTING) if is_spot else []
        # The trade's own resting sells would go on to sell other coins, and its resting buys would open it again.
        in_the_way = [
            order
            for order in resting
            if order.position == exit_.ref and not order.cancel_asked and (exit_.is_whole or not order.is_entry)
        ]
        if not in_the_way and quantity > holding.free:
            in_the_way = await self._locking(exit_, quantity - holding.free)
            if is_spot and not in_the_way:
                raise Refusal(f"The {exit_.ref.pair.base} is locked, and I found no order to cancel that locks it.")
        await self._reconciler.cancel_now(account_conn, in_the_way)
        return any(is_spot or not order.cancel_asked for order in in_the_way)

    async def _pending(self, exit_: CurrentExit) -> list[Order]:
        return [
            order
            for order in await self._reconciler.tracked_orders(exit_.account_conn, LIVE)
            if order.position == exit_.ref and not order.is_entry
            if order.is_due or order.is_exit_attempt or order.state is OrderStatus.SENDING
        ]

    async def _review_resting(self, exit_: CurrentExit, order: Order, progress: ExitProgress) -> None:
        """Leave an order resting at its bound, or cancel it if the bound has moved or the exit has grown."""
        priced = await self._pricer.price(exit_, is_retry=False)
        limit = order.price or ZERO
        has_moved = order.side.sign * (priced.require().limit - limit) > limit * _REPRICE_SHARE
        has_grown = order.created_at + timedelta(milliseconds=1) < exit_.goal.set_at
        if not (has_moved or has_grown or order.cancel_asked):
            progress.is_bounded = progress.is_resting = True
            raise Waiting(f"{no_takers(order.side, limit)} My order #{order.id} waits at that price.")
        await self._reconciler.cancel_now(exit_.account_conn, [order])

    async def _locking(self, exit_: CurrentExit, needed: Decimal) -> list[Order]:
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
