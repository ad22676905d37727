"""Keeps the books' positions in step with the exchange's, for when a fill was never seen."""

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
    """A position and its fill are reported apart, so a market is compared only once both have stood still."""

    def __init__(self, context: ServiceContext, account_conn: AccountConnection) -> None:
        self._context = context
        self._account_conn = account_conn
        self._sizes: set[tuple[PositionRef, Decimal]] = set()
        self._changed_at: dict[Pair, float] = {}
        self._due_at: float | None = time.monotonic() + context.timings.sweep_seconds

    async def check(self, held: Sequence[Position], has_new_fills: bool, awaits_explanation: bool) -> None:
        now, rest = time.monotonic(), self._context.timings.sweep_seconds
        sizes = {(each.ref, each.quantity) for each in held}
        changed, self._sizes = {ref.pair for ref, _ in sizes ^ self._sizes}, sizes
        self._changed_at = {pair: at for pair, at in self._changed_at.items() if now - at < rest}
        self._changed_at |= dict.fromkeys(changed, now)
        if self._due_at is None:
            self._due_at = now + rest if changed or has_new_fills or awaits_explanation else None
        elif now >= self._due_at and not (has_new_fills or awaits_explanation):
            is_done = await self._context.db.write(self._compare, held, set(self._changed_at))
            self._due_at = None if is_done else now + rest / 4

    def _compare(self, connection: Connection, held: Sequence[Position], changed: set[Pair]) -> bool:
        """Whether every market could be compared."""
        account_conn = self._account_conn
        since = self._context.clock() - timedelta(seconds=self._context.timings.sweep_seconds)
        busy = changed | fills.markets_since(connection, account_conn.account_id, account_conn.kind, since)
        missing = pnl.adopt_positions(connection, account_conn.account_id, account_conn.kind, held, busy)
        # A position that was liquidated and opened again between two looks shows nowhere else.
        for pair, side, quantity in missing if account_conn.kind is MarketKind.PERPETUAL else ():
            lost = PositionLost(
                account=account_conn.label,
                ending=LossCause.UNEXPLAINED,
                pair=pair,
                side=side,
                quantity=quantity,
                entry=None,
                price=None,
                loss=None,
            )
            outbox.add(connection, account_conn.user_id, lost, self._context.clock())
        return not busy
