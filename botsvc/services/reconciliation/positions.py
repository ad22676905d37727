"""Corrects the profit-and-loss lots from the exchange's positions, in case a fill was never reported."""

import time
from collections.abc import Sequence
from datetime import timedelta
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.events import LossCause, PositionLost
from botsvc.domain.markets import MarketKind, Pair
from botsvc.domain.positions import Position, PositionRef
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.tracking import pnl
from botsvc.storage.repositories import fills, outbox


class PositionReconciler:
    """Compares one account connection's lots with its positions on the exchange.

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
            self._due_at = now + quiet_seconds if changed or has_new_fills or has_unexplained_position else None
        elif now >= self._due_at and not (has_new_fills or has_unexplained_position):
            is_done = await self._context.db.write(self._compare, positions, set(self._changed_at))
            self._due_at = None if is_done else now + quiet_seconds / 4

    def _compare(self, connection: Connection, positions: Sequence[Position], changed: set[Pair]) -> bool:
        """Correct the lots of the markets that are quiet, and return whether all of them were."""
        account_conn = self._account_conn
        since = self._context.clock() - timedelta(seconds=self._context.timings.sweep_seconds)
        busy = changed | fills.markets_since(connection, account_conn.account_id, account_conn.kind, since)
        missing = pnl.adopt_positions(connection, account_conn.account_id, account_conn.kind, positions, busy)
        # Nothing else reveals a position that was liquidated and reopened between two polls.
        for pair, side, quantity in missing if account_conn.kind is MarketKind.PERPETUAL else ():
            event = PositionLost(
                account=account_conn.label,
                ending=LossCause.UNEXPLAINED,
                pair=pair,
                side=side,
                quantity=quantity,
                entry=None,
                price=None,
                loss=None,
            )
            outbox.add(connection, account_conn.user_id, event, self._context.clock())
        return not busy
