"""Decides on evidence that an order of unknown outcome was not placed, so that no person has to."""

import time
from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.amounts import ZERO
from botsvc.domain.orders import Order, OrderStatus
from botsvc.domain.savings import MAX_FEE_RATE, missing_coins
from botsvc.domain.trades import bought_with_unknown_fee
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.reconciliation.orders import OrderReconciler
from botsvc.services.tracking.order_tracker import OrderTracker
from botsvc.services.tracking.position_tracker import PositionTracker
from botsvc.storage.repositories import fills, orders, trades

# A balance counts as unchanged to within this share of the order, which allows for the exchange's rounding.
_TOLERANCE = Decimal("0.001")
# If our clock says that a deadline passed this long ago, it has, as after the machine was suspended.
_LARGEST_ADJUSTMENT = timedelta(minutes=5)
# Longer than the coins go uncounted.
_RECENT = timedelta(minutes=10)


class UnknownOrderResolver:
    """Looks for one account connection's unknown orders whose requests can no longer arrive.

    Such an order was not placed if two complete reads of orders and fills show nothing of it, and the balance or the
    position is what our records say without it. A failed read, or a difference, starts the count again.
    A difference that the order cannot have made, such as a withdrawal, only makes the wait half as long again.
    """

    def __init__(
        self,
        context: ServiceContext,
        account_conn: AccountConnection,
        order_tracker: OrderTracker,
        reconciler: OrderReconciler,
        position_tracker: PositionTracker,
    ) -> None:
        self._context = context
        self._account_conn = account_conn
        self._order_tracker = order_tracker
        self._reconciler = reconciler
        self._position_tracker = position_tracker
        # When each order had its first clean read. The key includes `arrives_by`, which moves if it is sent again.
        self._clean_since: dict[tuple[int, datetime | None], float] = {}
        self._read_at = 0.0
        # Each order's `arrives_by` by the exchange's clock, under the same key.
        self._deadlines: dict[tuple[int, datetime | None], datetime] = {}

    async def check(self) -> None:
        """Make one read for the orders that are due. Call it after the account's fills and orders were read."""
        gap = self._context.timings.explain_seconds
        unknown = await self._reconciler.tracked_orders(self._account_conn, [OrderStatus.UNKNOWN])
        overdue = self._too_late_to_arrive(unknown)
        due = [order for order, _ in overdue.values()]
        if not due or time.monotonic() - self._read_at < gap:
            return
        earlier, self._clean_since, self._read_at = self._clean_since, {}, time.monotonic()
        listed = await self._account_conn.session.open_orders({order.pair for order in due})
        await self._order_tracker.record(self._account_conn, listed.reports)
        # The fills are read after the open orders, so that an order cannot slip from one list to the other unseen.
        await self._reconciler.catch_up(self._account_conn)
        moves = await self._moves_of(due)
        extra = timedelta(seconds=self._context.timings.arrival_seconds / 2)
        clean = [
            order for order in due if _shows_nothing(order, moves[order.id], is_long_past=overdue[order.id][1] >= extra)
        ]
        self._clean_since = {(order.id, order.arrives_by): self._read_at for order in clean}
        if confirmed := [order for order in clean if (order.id, order.arrives_by) in earlier]:
            await self._context.db.write(self._mark_not_placed, confirmed)

    def _too_late_to_arrive(self, unknown: Sequence[Order]) -> dict[int, tuple[Order, timedelta]]:
        """Return the orders whose requests can no longer arrive, by id, each with how long that has been so.

        The wait is timed by the exchange's clock from when an order is first seen here, since ours may be adjusted.
        """
        now, timings = self._context.clock(), self._context.timings
        exchange_now = self._order_tracker.server_clock(self._account_conn.label).now()
        longest = timedelta(seconds=timings.arrival_seconds + timings.placing_timeout_seconds)
        deadlines: dict[tuple[int, datetime | None], datetime] = {}
        due = {}
        for order in unknown:
            if order.arrives_by is not None:
                key, wait = (order.id, order.arrives_by), min(order.arrives_by - now, longest)
                deadlines[key] = self._deadlines.get(key, exchange_now + wait)
                past = -wait if wait <= -_LARGEST_ADJUSTMENT else exchange_now - deadlines[key]
                if past >= timedelta(0):
                    due[order.id] = (order, past)
        self._deadlines = deadlines
        return due

    async def _moves_of(self, due: Sequence[Order]) -> dict[int, Decimal | None]:
        """Return, by order id, how much more the account holds in that order's market than our records say.

        A short counts as negative. None means that it is not known.
        """
        account_conn, db = self._account_conn, self._context.db
        if not account_conn.is_leveraged:
            totals = {each.asset: each.total for each in await account_conn.session.balances()}
            return {order.id: await db.read(_surplus_of_coins, order, totals) for order in due}
        positions = (await self._position_tracker.read(account_conn)).positions
        open_trades = await db.read(trades.open_on, account_conn.account_id, account_conn.kind)
        sizes = [(each.ref.pair, each.ref.side.sign * each.quantity) for each in positions]
        sizes += [(each.pair, -each.side.sign * each.quantity) for each in open_trades]
        return {order.id: sum((size for pair, size in sizes if pair == order.pair), ZERO) for order in due}

    def _mark_not_placed(self, connection: Connection, confirmed: Sequence[Order]) -> None:
        transaction = self._order_tracker.transaction(connection, self._account_conn)
        for order in confirmed:
            if orders.get(connection, order.id).arrives_by == order.arrives_by:
                transaction.mark_failed(order.id, OrderStatus.NOT_PLACED, None)


def _shows_nothing(order: Order, surplus: Decimal | None, *, is_long_past: bool) -> bool:
    """Return whether the account's holding is unchanged or, `is_long_past`, changed as the order cannot have done."""
    if surplus is None:
        return False
    moved, tolerance = order.side.sign * surplus, order.quantity * _TOLERANCE
    could_be_order = tolerance < moved <= order.quantity * (1 + MAX_FEE_RATE)
    return abs(moved) <= tolerance or (is_long_past and not could_be_order)


def _surplus_of_coins(connection: Connection, order: Order, totals: dict[str, Decimal]) -> Decimal | None:
    coin = order.pair.base
    own = [each for each in trades.open_on(connection, order.account_id, order.pair.kind) if each.pair.base == coin]
    savings = trades.savings_of(connection, order.account_id).of(coin)
    if savings is None or not totals:
        return None
    missing = missing_coins(own, savings, totals.get(coin, ZERO))
    # The coin is not counted while the order is unknown, so the fees of recent buys may be missing or assumed.
    bought = fills.bought_since(connection, order.account_id, coin, order.created_at - _RECENT)
    fees = max(bought, bought_with_unknown_fee(own)) * MAX_FEE_RATE
    return ZERO if abs(missing) <= min(fees, order.quantity / 2) else -missing
