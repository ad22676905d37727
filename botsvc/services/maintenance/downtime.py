"""Tells the users with something at risk that the service is stopping, and them and admins how long it was down."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta

import structlog
from sqlalchemy import Connection

from botsvc.common.tasks import Tasks, Wakeup, run_forever
from botsvc.domain.accounts import Account
from botsvc.domain.downtime import WatchedStop
from botsvc.domain.events import ServiceStopping, ServiceWasDown
from botsvc.domain.markets import Pair
from botsvc.errors import DatabaseUnavailable
from botsvc.exchanges.ports import Venue
from botsvc.services.base.context import ServiceContext, underlying_venue
from botsvc.services.market_data.crossings import find_crossings
from botsvc.storage.db import postgres
from botsvc.storage.db.after_commit import Topic
from botsvc.storage.repositories import accounts, at_risk, db_metadata, emulated_stops, outbox, users

log = structlog.get_logger()

# A shorter gap is a restart. After a crash, the last-alive time may itself be a minute old.
_REAL_GAP = timedelta(minutes=3)
_STOPPING_SUBJECT = "service stopping"
_CANDLES_TIMEOUT_SECONDS = 20
_STOP_TIMEOUT_SECONDS = 3
_SHARD_CHECK_SECONDS = 0.1


@dataclass(frozen=True)
class _Gap:
    """A time in which no replica ran, and the stops as they were before any could fire or move again."""

    since: datetime
    until: datetime
    stops: list[tuple[Account, WatchedStop]]
    users_at_risk: set[int]


class DowntimeNotices:
    """Records when the service was last alive, and sends the notifications about its stops and starts."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self._db = context.db
        self._unreported: _Gap | None = None

    async def note_start(self) -> None:
        """Find out whether the service was down. Call this before the guard starts, which changes the stops."""
        self._unreported = await self._db.write(self._record_start)

    @asynccontextmanager
    async def running(self, started: asyncio.Event | None = None) -> AsyncIterator[None]:
        """Report a gap in the background and keep the last-alive time. Warn users when the block ends as planned.

        The first two wait for `started`, so that hours of starts that fail are reported as one gap.
        """

        async def keep_alive() -> None:
            if started:
                await started.wait()
            await run_forever(self._keep_alive, Wakeup(), self._context.timings)

        tasks, is_planned = Tasks(), True
        tasks.spawn(keep_alive())
        try:
            yield
        except Exception:
            # A start that fails may be repeated without end by whatever supervises the process.
            is_planned = False
            raise
        finally:
            await tasks.stop()
            if is_planned:
                await self._announce_stop()

    def _record_start(self, connection: Connection) -> _Gap | None:
        outbox.withdraw(connection, _STOPPING_SUBJECT, now := self._context.clock())
        since = _last_alive(connection)
        if since is None or now - since <= _REAL_GAP:
            return None
        return _Gap(since, now, self._watched_stops(connection), set(at_risk.users_by_account(connection).values()))

    async def _keep_alive(self) -> float:
        """Report the gap, if there is one, and store the time. Return the seconds until the next run.

        The time is not stored until the gap is reported, so that after a crash the next start reports it.
        """
        if gap := self._unreported:
            await self._db.write(self._report, gap, await self._crossings_by_user(gap))
            self._unreported = None
        await self._db.write(self._mark_alive)
        return self._context.timings.sweep_seconds

    async def _crossings_by_user(self, gap: _Gap) -> dict[int, list[WatchedStop]]:
        """Check each user's stops against the candles, with one request for each market."""
        by_market: dict[tuple[Venue, Pair], list[tuple[int, WatchedStop]]] = defaultdict(list)
        for account, stop in gap.stops:
            pair = stop.position.pair
            by_market[underlying_venue(self._context.venue(account, pair.kind)), pair].append((account.user_id, stop))
        checked = await asyncio.gather(
            *(
                find_crossings(venue, [stop for _, stop in owned], gap.since, gap.until, _CANDLES_TIMEOUT_SECONDS)
                for (venue, _), owned in by_market.items()
            )
        )
        by_user = defaultdict(list)
        for owned, stops in zip(by_market.values(), checked, strict=True):
            for (user_id, _), stop in zip(owned, stops, strict=True):
                by_user[user_id].append(stop)
        return by_user

    def _report(self, connection: Connection, gap: _Gap, by_user: dict[int, list[WatchedStop]]) -> None:
        """Queue each user's report, unless a replica that started at the same time has done so."""
        if _last_alive(connection) != gap.since:
            return
        self._mark_alive(connection)
        in_service = {account.user_id for account in accounts.in_service(connection)}
        for user_id in (gap.users_at_risk & in_service) | at_risk.admins(connection):
            zone = users.preferences(connection, user_id).zone
            event = ServiceWasDown(gap.since, gap.until, zone, tuple(by_user.get(user_id, ())))
            outbox.add(connection, user_id, event, self._context.clock())

    async def _announce_stop(self) -> None:
        """Warn the users. If some belong to a replica that is stopping too, wait briefly to deliver in its place."""
        try:
            async with asyncio.timeout(_STOP_TIMEOUT_SECONDS):
                warned = await self._db.write(self._record_stop)
        except (DatabaseUnavailable, TimeoutError) as error:
            log.warning("users were not warned of the stop", reason=str(error) or "the database did not answer")
            return
        shards, timings = self._context.shards, self._context.timings
        for _ in range(int(timings.lease_seconds / 2 / _SHARD_CHECK_SECONDS)):
            if all(map(shards.delivers_to, warned)):
                self._db.wake([(Topic.OUTBOX, user_id) for user_id in warned])
                return
            await asyncio.sleep(_SHARD_CHECK_SECONDS)

    def _record_stop(self, connection: Connection) -> list[int]:
        """Store the time and, unless another replica carries on, queue the warnings. Return the users warned."""
        if self._unreported is None:
            self._mark_alive(connection)
        if self._db.is_shared and _others_carry_on(connection, self._context.shards.epoch):
            return []
        by_user: dict[int, list[WatchedStop]] = {each: [] for each in at_risk.users_by_account(connection).values()}
        for account, stop in self._watched_stops(connection):
            by_user.setdefault(account.user_id, []).append(stop)
        for user_id, stops in by_user.items():
            event = ServiceStopping(tuple(stops))
            outbox.add(connection, user_id, event, self._context.clock(), subject=_STOPPING_SUBJECT)
        return list(by_user)

    def _mark_alive(self, connection: Connection) -> None:
        db_metadata.put(connection, db_metadata.ALIVE_AT, self._context.clock().isoformat())

    def _watched_stops(self, connection: Connection) -> list[tuple[Account, WatchedStop]]:
        return [
            (account, WatchedStop(self._context.label(account), stop.position, stop.exit, stop.price, stop.trail))
            for account_id in sorted(emulated_stops.accounts_with_any(connection))
            for account in accounts.in_service(connection, account_id)
            for stop in emulated_stops.of_accounts(connection, [account_id])
        ]


def _last_alive(connection: Connection) -> datetime | None:
    stored = db_metadata.get(connection, db_metadata.ALIVE_AT)
    return datetime.fromisoformat(stored) if stored else None


def _others_carry_on(connection: Connection, epoch: int | None) -> bool:
    """Record that this replica is stopping, and return whether any other is running and is not stopping too."""
    live = postgres.live_epochs(connection)
    recorded = (db_metadata.get(connection, db_metadata.STOPPING_EPOCHS) or "").split()
    stopping = live & {epoch, *map(int, recorded)}
    db_metadata.put(connection, db_metadata.STOPPING_EPOCHS, " ".join(map(str, stopping)))
    return live != stopping
