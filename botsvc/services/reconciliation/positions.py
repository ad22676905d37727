"""Corrects trades from the exchange's positions, in case a fill was never reported."""

import time
from collections.abc import Sequence
from datetime import timedelta
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.amounts import ZERO
from botsvc.domain.events import LossCause, PositionLost
from botsvc.domain.markets import MarketKind, Pair, Side
from botsvc.domain.orders import OrderStatus
from botsvc.domain.positions import Position, PositionRef
from botsvc.domain.trades import in_shrink_order, share_out, total_quantity
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.tracking.trade_book import TradeBook
from botsvc.storage.repositories import fills, orders, trades


class PositionReconciler:
    """Compares one account connection's trades with its positions on the exchange.

    A position and its fill are reported separately, so a market is compared only once neither has changed for a while.
    """

    def __init__(self, context: ServiceContext, account_conn: AccountConnection) -> None:
        self._context = context
        self._account_conn = account_conn
        self._sizes: set[tuple[PositionRef, Decimal]] = set()
        self._changed_at: dict[Pair, float] = {}
        self._due_at: float | None = time.monotonic() + context.timings.sweep_seconds

    async def check(self, positions: Sequence[Position], has_new_fills: bool, has_unexplained_position: bool) -> None:
        """Note a poll's result: schedule a comparison after any change, and run it once it is due and all is quiet."""
        now, quiet_seconds = time.monotonic(), self._context.timings.sweep_seconds
        sizes = {(each.ref, each.quantity) for each in positions}
        changed, self._sizes = {ref.pair for ref, _ in sizes ^ self._sizes}, sizes
        self._changed_at = {pair: at for pair, at in self._changed_at.items() if now - at < quiet_seconds}
        self._changed_at |= dict.fromkeys(changed, now)
        if self._due_at is None:
            # A fill that came by the stream can leave a difference too, with no change that a poll sees.
            is_due = changed or has_new_fills or has_unexplained_position or await self._differs(positions)
            self._due_at = now + quiet_seconds if is_due else None
        elif now >= self._due_at and not (has_new_fills or has_unexplained_position):
            is_done = await self._context.db.write(self._compare, positions, set(self._changed_at))
            self._due_at = None if is_done else now + quiet_seconds / 4

    async def _differs(self, positions: Sequence[Position]) -> bool:
        own = await self._context.db.read(trades.open_on, self._account_conn.account_id, self._account_conn.kind)
        return total_quantity(own) != sum((each.quantity for each in positions), ZERO)

    def _compare(self, connection: Connection, positions: Sequence[Position], changed: set[Pair]) -> bool:
        """Correct the trades of the markets that are quiet, and return whether all of them were."""
        account_conn, book = self._account_conn, TradeBook.of(connection, self._context, self._account_conn)
        since = book.now - timedelta(seconds=self._context.timings.sweep_seconds)
        busy = changed | fills.markets_since(connection, account_conn.account_id, account_conn.kind, since)
        # A difference in such a market may be that order, and is the evidence on it.
        busy |= {order.pair for order in orders.in_states(connection, [OrderStatus.UNKNOWN], [book.account_id])}
        for pair, side in dict.fromkeys((trade.pair, trade.side) for trade in book.open_trades(account_conn.kind)):
            if pair not in busy:
                _write_off_missing(
                    book, pair, side, [each for each in positions if (each.ref.pair, each.ref.side) == (pair, side)]
                )
        for position in positions:
            if position.ref.pair not in busy:
                book.adopt(position)
        return not busy


def _write_off_missing(book: TradeBook, pair: Pair, side: Side, positions: Sequence[Position]) -> None:
    """Shrink the trades on one side of a market to what the exchange shows there, and notify the user."""
    own = [trade for trade in book.open_trades(pair.kind) if (trade.pair, trade.side) == (pair, side)]
    missing = total_quantity(own) - sum((each.quantity for each in positions), ZERO)
    if missing <= 0:
        return
    # Trades whose whole position is gone go first.
    in_turn = sorted(in_shrink_order(own), key=lambda trade: any(trade.is_part_of(each.ref) for each in positions))
    for trade, quantity in share_out(missing, in_turn):
        book.write_off(trade, quantity, None)
    # Nothing else reveals a position that was liquidated and reopened between two polls.
    if pair.kind is MarketKind.PERPETUAL:
        book.notify(PositionLost(book.label, LossCause.UNEXPLAINED, pair, side, missing, None, None, None))
