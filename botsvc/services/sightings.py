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
from botsvc.domain.positions import Exposure, Position
from botsvc.services.core import Core
from botsvc.services.links import Link
from botsvc.services.marks import MarkFeeds
from botsvc.storage import accounts, fills, held_stops, orders, positions
from botsvc.storage.positions import Seen
from botsvc.storage.topics import Topic, announce

# A stop is held from its entry's fill, and the position may take this long to show.
_POSITION_LAG = timedelta(seconds=60)
_LOOKS_FOR_A_NUMBER, _LOOK_SECONDS = 30, 0.1


@dataclass(frozen=True)
class Sighting:
    exposure: Exposure
    # When the last read that was complete began, by the monotonic clock.
    whole_at: float | None


class Sightings:
    def __init__(self, core: Core, feeds: MarkFeeds) -> None:
        self._core = core
        self._feeds = feeds
        self._latest: dict[tuple[int, MarketKind], Sighting] = {}
        self._newest_start: dict[tuple[int, MarketKind], float] = {}
        self.on_sighting: Callable[[int], None] = lambda account_id: None

    def latest(self, account_id: int, kind: MarketKind) -> Sighting | None:
        return self._latest.get((account_id, kind))

    async def read(self, link: Link) -> Exposure:
        key, db = (link.account_id, link.kind), self._core.db
        started, started_at = time.monotonic(), self._core.clock()
        exposure = await link.holder.exposure()
        if link.account_id not in self._core.duties.owned:
            return await self._as_visitor(link, exposure)
        # Reads overlap, and one that began earlier must not undo a later one.
        if started < self._newest_start.get(key, started):
            return replace(exposure, positions=await db.read(_numbered, link, exposure))
        self._newest_start[key] = started
        remembers_any = await db.read(_remembers_any, link)
        if exposure.positions or remembers_any:
            exposure = replace(exposure, positions=await db.write(self._store, link, exposure, started_at))
        self._feeds.of(link.venue).offer(exposure.marks)
        before = self._latest.get(key)
        lacks_pool = exposure.pool is None and any(each.terms.mode is MarginMode.CROSS for each in exposure.positions)
        self._latest[key] = Sighting(exposure, (before.whole_at if before else None) if lacks_pool else started)
        if before is None or (before.exposure.positions, before.exposure.pool) != (exposure.positions, exposure.pool):
            self.on_sighting(link.account_id)
        return exposure

    def forget(self, account_id: int) -> None:
        for kind in MarketKind:
            self._latest.pop((account_id, kind), None)

    async def _as_visitor(self, link: Link, exposure: Exposure) -> Exposure:
        """Only the owner stores positions, so that no slow read undoes a later one. It is asked to number new ones."""
        db = self._core.db
        self._feeds.of(link.venue).offer(exposure.marks)
        for looks in range(_LOOKS_FOR_A_NUMBER):
            numbered = await db.read(_numbered, link, exposure)
            if all(position.id for position in numbered):
                break
            if not looks:
                await db.write(announce, Topic.ORDERS, (link.account_id, link.kind))
            await asyncio.sleep(_LOOK_SECONDS)
        return replace(exposure, positions=numbered)

    def _store(
        self, connection: Connection, link: Link, exposure: Exposure, started_at: datetime
    ) -> tuple[Position, ...]:
        if not accounts.in_service(connection, link.account_id):
            return exposure.positions
        stored = positions.of_account(connection, link.account_id, link.kind)
        # Where an exchange numbers each position anew, one that ended and was opened again is another.
        known = {(seen.position.ref, seen.position.exchange_id): seen for seen in stored if seen.gone_at is None}
        # A position can lag its fills, so only those of some time ago are surely in it.
        fill_id = fills.newest_id(connection, started_at - timedelta(seconds=self._core.pace.explain_seconds))
        numbered = []
        for position in exposure.positions:
            seen = known.pop((position.ref, position.exchange_id), None)
            if seen is None:
                numbered.append(positions.add(connection, link.account_id, position, fill_id))
                continue
            numbered.append(replace(position, id=seen.position.id))
            if numbered[-1] != seen.position:
                positions.change(connection, seen.position.id, position=position)
            if position.quantity == seen.position.quantity and _has_settled_anew(connection, link, seen, fill_id):
                positions.change(
                    connection, seen.position.id, steady_quantity=position.quantity, steady_fill_id=fill_id
                )
        for seen in known.values():
            positions.change(connection, seen.position.id, gone_at=started_at)
            announce(connection, Topic.ORDERS, (link.account_id, link.kind))

        for seen in stored:
            if seen.is_expected and exposure.find(seen.position.ref):
                positions.remove(connection, seen.position.id)
        _match_stops(connection, link, numbered, started_at)
        return tuple(numbered)


def _match_stops(connection: Connection, link: Link, open_now: list[Position], read_at: datetime) -> None:
    ids = {position.ref: position.id for position in open_now}
    for stop in held_stops.on(connection, [link.account_id]):
        if stop.position.pair.kind is not link.kind or stop.set_at > read_at:
            continue
        if stop.position_id is None and stop.position in ids:
            held_stops.bind(connection, link.account_id, stop, ids[stop.position])
        elif stop.position_id not in ids.values() and (stop.position_id or stop.set_at < read_at - _POSITION_LAG):
            held_stops.release(connection, link.account_id, [stop])


def _has_settled_anew(connection: Connection, link: Link, seen: Seen, fill_id: int) -> bool:
    closed_after = partial(orders.closed_after, connection, link.account_id, seen.position.ref, link.nets)
    moved = seen.steady_quantity != seen.position.quantity or closed_after(seen.steady_fill_id)
    return bool(moved) and not closed_after(fill_id)


def _remembers_any(connection: Connection, link: Link) -> bool:
    return bool(positions.open_on(connection, [link.account_id]) or held_stops.on(connection, [link.account_id]))


def _numbered(connection: Connection, link: Link, exposure: Exposure) -> tuple[Position, ...]:
    ids = {seen.position.ref: seen.position.id for seen in positions.open_on(connection, [link.account_id])}
    return tuple(replace(position, id=ids.get(position.ref, 0)) for position in exposure.positions)
