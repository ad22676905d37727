"""Reads accounts' positions from the exchange, stores them, and passes changes on to the guard."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial

from sqlalchemy import Connection

from botsvc.domain.intents import MarginMode
from botsvc.domain.markets import MarketKind
from botsvc.domain.positions import AccountPositions, Position
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.market_data.mark_prices import MarkFeeds
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.repositories import accounts, fills, orders, positions
from botsvc.storage.repositories.positions import StoredPosition

# How a non-owner replica waits for the owner to give a new position its id.
_MAX_ID_POLLS, _ID_POLL_SECONDS = 30, 0.1


@dataclass(frozen=True)
class PositionSnapshot:
    """An account's open positions, as last read from the exchange."""

    exposure: AccountPositions
    # When the last complete read began, by time.monotonic(). A read that lacks the pool of a cross position is
    # incomplete.
    last_complete_read_at: float | None


class PositionTracker:
    """Reads positions, and keeps the latest snapshot for each account and kind of market.

    `on_change` is called with an account's id when its positions or its cross-margin pool change.
    """

    def __init__(self, context: ServiceContext, feeds: MarkFeeds) -> None:
        self._context = context
        self._feeds = feeds
        self._latest: dict[tuple[int, MarketKind], PositionSnapshot] = {}
        self._newest_start: dict[tuple[int, MarketKind], float] = {}
        self.on_change: Callable[[int], None] = lambda account_id: None

    def latest(self, account_id: int, kind: MarketKind) -> PositionSnapshot | None:
        return self._latest.get((account_id, kind))

    async def read(self, account_conn: AccountConnection) -> AccountPositions:
        """Read the account's positions from the exchange, and return them with our ids.

        If this replica owns the account and no later read has finished first, also store them and update the snapshot.
        """
        key, db = (account_conn.account_id, account_conn.kind), self._context.db
        started, started_at = time.monotonic(), self._context.clock()
        exposure = await account_conn.leveraged_session.exposure()
        self._feeds.of(account_conn.venue).offer_unless_newer(started, exposure.marks)
        if account_conn.account_id not in self._context.shards.owned:
            return await self._read_as_non_owner(account_conn, exposure)
        # Reads overlap, and one that began earlier must not undo a later one.
        if started < self._newest_start.get(key, started):
            return replace(exposure, positions=await db.read(_with_ids, account_conn, exposure))
        self._newest_start[key] = started
        has_stored = await db.read(positions.open_on, [account_conn.account_id])
        if exposure.positions or has_stored:
            exposure = replace(exposure, positions=await db.write(self._store, account_conn, exposure, started_at))
        before = self._latest.get(key)
        lacks_pool = exposure.pool is None and any(each.terms.mode is MarginMode.CROSS for each in exposure.positions)
        self._latest[key] = PositionSnapshot(
            exposure, (before.last_complete_read_at if before else None) if lacks_pool else started
        )
        if before is None or (before.exposure.positions, before.exposure.pool) != (exposure.positions, exposure.pool):
            self.on_change(account_conn.account_id)
        return exposure

    def forget(self, account_id: int) -> None:
        for kind in MarketKind:
            self._latest.pop((account_id, kind), None)

    async def _read_as_non_owner(self, account_conn: AccountConnection, exposure: AccountPositions) -> AccountPositions:
        """Return the positions with their stored ids, asking the owner replica to store new ones and waiting briefly.

        Only the owner stores positions, so that a slow read cannot undo a later one.
        """
        db = self._context.db
        for attempt in range(_MAX_ID_POLLS):
            with_ids = await db.read(_with_ids, account_conn, exposure)
            if all(position.id for position in with_ids):
                break
            if not attempt:
                await db.write(announce, Topic.ORDERS, (account_conn.account_id, account_conn.kind))
            await asyncio.sleep(_ID_POLL_SECONDS)
        return replace(exposure, positions=with_ids)

    def _store(
        self, connection: Connection, account_conn: AccountConnection, exposure: AccountPositions, started_at: datetime
    ) -> tuple[Position, ...]:
        """Bring the stored positions in line with a read, and return the read's positions with their ids."""
        if not accounts.in_service(connection, account_conn.account_id):
            return exposure.positions
        all_stored = positions.of_account(connection, account_conn.account_id, account_conn.kind)
        # Where an exchange gives each position a new id, one that was closed and reopened is a different position.
        unmatched = {
            (stored.position.ref, stored.position.exchange_id): stored
            for stored in all_stored
            if stored.gone_at is None
        }
        # A position can lag behind its fills, so only older fills are certain to be included in it.
        fill_id = fills.newest_id(connection, started_at - timedelta(seconds=self._context.timings.explain_seconds))
        with_ids = []
        for position in exposure.positions:
            stored = unmatched.pop((position.ref, position.exchange_id), None)
            stored = stored or _as_it_was(connection, account_conn, all_stored, position)
            if stored is None:
                with_ids.append(positions.add(connection, account_conn.account_id, position, fill_id))
                continue
            with_ids.append(replace(position, id=stored.position.id))
            if with_ids[-1] != stored.position:
                positions.change(connection, stored.position.id, position=position)
            if position.quantity == stored.position.quantity and _is_steady_again(
                connection, account_conn, stored, fill_id
            ):
                positions.change(
                    connection, stored.position.id, steady_quantity=position.quantity, steady_fill_id=fill_id
                )
        for stored in unmatched.values():
            positions.change(connection, stored.position.id, gone_at=started_at)
            announce(connection, Topic.ORDERS, (account_conn.account_id, account_conn.kind))

        for stored in all_stored:
            if stored.is_expected and exposure.find(stored.position.ref):
                positions.remove(connection, stored.position.id)
        return tuple(with_ids)


def _as_it_was(
    connection: Connection, account_conn: AccountConnection, all_stored: list[StoredPosition], position: Position
) -> StoredPosition | None:
    """Return the stored position that was marked as gone, if this is just the same one, and mark it as open again.

    An exchange can leave a position out of a reply, as when it comes out of maintenance.
    """
    for stored in all_stored:
        before = stored.position
        is_same = (before.ref, before.exchange_id, before.entry) == (position.ref, position.exchange_id, position.entry)
        if not (stored.gone_at and is_same and before.quantity == position.quantity):
            continue
        nets = account_conn.nets_positions
        if not orders.quantity_closed_after(
            connection, account_conn.account_id, before.ref, nets, stored.steady_fill_id
        ):
            positions.change(connection, before.id, gone_at=None)
            return stored
    return None


def _is_steady_again(
    connection: Connection, account_conn: AccountConnection, stored: StoredPosition, fill_id: int
) -> bool:
    """Return whether the position has changed since its steady point, and has no closing fill after `fill_id`."""
    closed_after = partial(
        orders.quantity_closed_after,
        connection,
        account_conn.account_id,
        stored.position.ref,
        account_conn.nets_positions,
    )
    moved = stored.steady_quantity != stored.position.quantity or closed_after(stored.steady_fill_id)
    return bool(moved) and not closed_after(fill_id)


def _with_ids(
    connection: Connection, account_conn: AccountConnection, exposure: AccountPositions
) -> tuple[Position, ...]:
    """Return the positions with their stored ids; 0 for one that is not stored."""
    ids = {
        stored.position.ref: stored.position.id for stored in positions.open_on(connection, [account_conn.account_id])
    }
    return tuple(replace(position, id=ids.get(position.ref, 0)) for position in exposure.positions)
