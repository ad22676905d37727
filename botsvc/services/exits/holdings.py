"""Reads how much of a position, or of a spot trade's coins, the exchange has, and checks that against the trades."""

import asyncio
from dataclasses import dataclass, replace
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.amounts import ZERO
from botsvc.domain.positions import AccountPositions, Position, PositionRef
from botsvc.domain.trades import Trade, total_quantity
from botsvc.exchanges.errors import ExchangeError, NoAnswer
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.reconciliation.coins import CoinCounter
from botsvc.services.reconciliation.orders import OrderReconciler
from botsvc.services.tracking.position_tracker import PositionTracker
from botsvc.storage.repositories import positions, trades

# Where the account already matches our records, an exit waits no longer than this for its history.
_CATCH_UP_SECONDS = 3


@dataclass(frozen=True)
class Holding:
    """A position's open trades, and what the exchange shows for them."""

    trades: list[Trade]
    # The exchange's position or, on spot, the trade as one. None if there is none.
    position: Position | None
    # All that the account has: the position's size, or its balance of the coin.
    total: Decimal
    # The part of that which no resting order has locked.
    free: Decimal
    # How much less there is than our records say. Nothing explains it yet.
    missing: Decimal
    # All that our records say the account has. None if its savings are not known.
    recorded: Decimal | None
    exposure: AccountPositions | None = None
    # Whether the position that is open may be a later one than that of the trades.
    is_replaced: bool = False

    def is_all(self, quantity: Decimal, step: Decimal) -> bool:
        """Return whether a quantity is all that the account has, so that closing it twice could close nothing else.

        The records must say so too: what the exchange shows may be what is left after the first time.
        """
        if self.exposure is not None:
            return quantity == self.total
        return self.recorded is not None and abs(self.total - quantity) < step and self.recorded - quantity < step


class HoldingReader:
    """Reads holdings for the exit controller."""

    def __init__(
        self,
        context: ServiceContext,
        position_tracker: PositionTracker,
        reconciler: OrderReconciler,
        coin_counter: CoinCounter,
    ) -> None:
        self._db = context.db
        self._position_tracker = position_tracker
        self._reconciler = reconciler
        self._coin_counter = coin_counter

    async def read(self, account_conn: AccountConnection, ref: PositionRef) -> Holding:
        """Read a holding, after catching up on the account's fills if any may have been missed.

        They may after a start or a reconnect, and whenever the exchange shows less than our records. If the history
        cannot be read, the exit goes on with what is certainly its own.
        """
        holding = await self._read(account_conn, ref, is_caught_up=False)
        if not holding.missing and self._reconciler.is_caught_up(account_conn):
            return holding
        try:
            async with asyncio.timeout(None if holding.missing else _CATCH_UP_SECONDS):
                await self._reconciler.catch_up(account_conn)
        except (ExchangeError, TimeoutError):
            return await self._read(account_conn, ref, is_caught_up=False)
        return await self._read(account_conn, ref, is_caught_up=True)

    async def _read(self, account_conn: AccountConnection, ref: PositionRef, *, is_caught_up: bool) -> Holding:
        if account_conn.is_leveraged:
            exposure = await self._position_tracker.read(account_conn)
            return await self._db.read(_leveraged_holding, account_conn.account_id, ref, exposure)
        count = await self._coin_counter.count_for_exit(account_conn, ref.pair.base, is_caught_up=is_caught_up)
        if count is None:
            raise NoAnswer(f"The balance of {ref.pair.base} kept changing while it was read.")
        own = [trade for trade in count.trades if trade.is_part_of(ref)]
        position = replace(own[0].as_position(), quantity=total_quantity(own)) if own else None
        return Holding(own, position, count.balance.total, count.balance.free, count.missing, count.recorded)


def _leveraged_holding(
    connection: Connection, account_id: int, ref: PositionRef, exposure: AccountPositions
) -> Holding:
    own, position = trades.in_position(connection, account_id, ref), exposure.find(ref)
    size = position.quantity if position else ZERO
    # A position that went, with no fill to explain it yet, may have taken these trades along. The one that is open
    # now is then not theirs.
    is_replaced = any(
        stored.position.ref == ref and not stored.is_expected and stored.gone_at and trade.opened_at < stored.gone_at
        for stored in positions.of_account(connection, account_id, ref.pair.kind)
        for trade in own
    )
    missing = total_quantity(own) if is_replaced else max(ZERO, total_quantity(own) - size)
    free = size - (position.reserved if position else ZERO)
    return Holding(own, position, size, free, missing, total_quantity(own), exposure, is_replaced)
