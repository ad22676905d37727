"""Reading an account's positions. Every read is stored, and shown to the guard."""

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
from botsvc.storage.repositories import accounts, emulated_stops, fills, orders, positions
from botsvc.storage.repositories.positions import StoredPosition

# A stop is held from its entry's fill, and the position may take this long to show.
_POSITION_LAG = timedelta(seconds=60)
_LOOKS_FOR_A_NUMBER, _LOOK_SECONDS = 30, 0.1


@dataclass(frozen=True)
class PositionSnapshot:
    exposure: AccountPositions
    # When the last read that was complete began, by the monotonic clock.
    last_complete_read_at: float | None


class PositionTracker:
    def __init__(self, context: ServiceContext, feeds: MarkFeeds) -> None:
        self._context = context
        self._feeds = feeds
        self._latest: dict[tuple[int, MarketKind], PositionSnapshot] = {}
        self._newest_start: dict[tuple[int, MarketKind], float] = {}
        self.on_change: Callable[[int], None] = lambda account_id: None

    def latest(self, account_id: int, kind: MarketKind) -> PositionSnapshot | None:
        return self._latest.get((account_id, kind))

    async def read(self, account_conn: AccountConnection) -> AccountPositions:
        key, db = (account_conn.account_id, account_conn.kind), self._context.db
        started, started_at = time.monotonic(), self._context.clock()
        exposure = await account_conn.leveraged_session.exposure()
        if account_conn.account_id not in self._context.shards.owned:
            return await self._as_visitor(account_conn, exposure)
        # Reads overlap, and one that began earlier must not undo a later one.
        if started < self._newest_start.get(key, started):
            return replace(exposure, positions=await db.read(_numbered, account_conn, exposure))
        self._newest_start[key] = started
        remembers_any = await db.read(_remembers_any, account_conn)
        if exposure.positions or remembers_any:
            exposure = replace(exposure, positions=await db.write(self._store, account_conn, exposure, started_at))
        self._feeds.of(account_conn.venue).offer(exposure.marks)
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

    async def _as_visitor(self, account_conn: AccountConnection, exposure: AccountPositions) -> AccountPositions:
        """Only the owner stores positions, so that no slow read undoes a later one. It is asked to number new ones."""
        db = self._context.db
        self._feeds.of(account_conn.venue).offer(exposure.marks)
        for looks in range(_LOOKS_FOR_A_NUMBER):
            numbered = await db.read(_numbered, account_conn, exposure)
            if all(position.id for position in numbered):
                break
            if not looks:
                await db.write(announce, Topic.ORDERS, (account_conn.account_id, account_conn.kind))
            await asyncio.sleep(_LOOK_SECONDS)
        return replace(exposure, positions=numbered)

    def _store(
        self, connection: Connection, account_conn: AccountConnection, exposure: AccountPositions, started_at: datetime
    ) -> tuple[Position, ...]:
        if not accounts.in_service(connection, account_conn.account_id):
            return exposure.positions
        stored = positions.of_account(connection, account_conn.account_id, account_conn.kind)
        # Where an exchange numbers each position anew, one that ended and was opened again is another.
        known = {(seen.position.ref, seen.position.exchange_id): seen for seen in stored if seen.gone_at is None}
        # A position can lag its fills, so only those of some time ago are surely in it.
        fill_id = fills.newest_id(connection, started_at - timedelta(seconds=self._context.timings.explain_seconds))
        numbered = []
        for position in exposure.positions:
            seen = known.pop((position.ref, position.exchange_id), None)
            if seen is None:
                numbered.append(positions.add(connection, account_conn.account_id, position, fill_id))
                continue
            numbered.append(replace(position, id=seen.position.id))
            if numbered[-1] != seen.position:
                positions.change(connection, seen.position.id, position=position)
            if position.quantity == seen.position.quantity and _has_settled_anew(
                connection, account_conn, seen, fill_id
            ):
                positions.change(
                    connection, seen.position.id, steady_quantity=position.quantity, steady_fill_id=fill_id
                )
        for seen in known.values():
            positions.change(connection, seen.position.id, gone_at=started_at)
            announce(connection, Topic.ORDERS, (account_conn.account_id, account_conn.kind))

        for seen in stored:
            if seen.is_expected and exposure.find(seen.position.ref):
                positions.remove(connection, seen.position.id)
        _match_stops(connection, account_conn, numbered, started_at)
        return tuple(numbered)


def _match_stops(
    connection: Connection, account_conn: AccountConnection, open_now: list[Position], read_at: datetime
) -> None:
    ids = {position.ref: position.id for position in open_now}
    for stop in emulated_stops.of_accounts(connection, [account_conn.account_id]):
        if stop.position.pair.kind is not account_conn.kind or stop.set_at > read_at:
            continue
        if stop.position_id is None and stop.position in ids:
            emulated_stops.bind_to_position(connection, account_conn.account_id, stop, ids[stop.position])
        elif stop.position_id not in ids.values() and (stop.position_id or stop.set_at < read_at - _POSITION_LAG):
            emulated_stops.remove(connection, account_conn.account_id, [stop])


def _has_settled_anew(
    connection: Connection, account_conn: AccountConnection, seen: StoredPosition, fill_id: int
) -> bool:
    closed_after = partial(
        orders.quantity_closed_after,
        connection,
        account_conn.account_id,
        seen.position.ref,
        account_conn.nets_positions,
    )
    moved = seen.steady_quantity != seen.position.quantity or closed_after(seen.steady_fill_id)
    return bool(moved) and not closed_after(fill_id)


def _remembers_any(connection: Connection, account_conn: AccountConnection) -> bool:
    return bool(
        positions.open_on(connection, [account_conn.account_id])
        or emulated_stops.of_accounts(connection, [account_conn.account_id])
    )


def _numbered(
    connection: Connection, account_conn: AccountConnection, exposure: AccountPositions
) -> tuple[Position, ...]:
    ids = {seen.position.ref: seen.position.id for seen in positions.open_on(connection, [account_conn.account_id])}
    return tuple(replace(position, id=ids.get(position.ref, 0)) for position in exposure.positions)
