"""The guard: a sentry for each account with open positions, woken by marks, by reads of the account, and by time."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, replace
from functools import partial

from sqlalchemy import Connection

from botsvc.common.tasks import Tasks, Wakeup, run_forever
from botsvc.domain.accounts import User
from botsvc.domain.markets import MarketKind, Pair
from botsvc.domain.positions import AccountPositions
from botsvc.services.base.context import ServiceContext
from botsvc.services.base.shards import ShardSet
from botsvc.services.market_data.mark_prices import Band, MarkFeed, MarkFeeds
from botsvc.services.risk.monitor_state import MonitorState, PendingWrite
from botsvc.services.risk.position_monitor import PositionMonitor
from botsvc.services.tracking.position_tracker import PositionTracker
from botsvc.storage.db.after_commit import Topic
from botsvc.storage.repositories import accounts, emulated_stops, positions, risk_warnings, spot_holdings, users

_Key = tuple[int, MarketKind]

# A sentry whose marks stay in its calm bands is asked in one round of this many.
_CALM_ROUNDS = 5
# Then orders and messages get their turn.
_JUDGED_AT_ONCE = 100


@dataclass
class _Post:
    sentry: PositionMonitor
    feed: MarkFeed
    wake: Callable[[], None]
    followed: set[Pair] = field(default_factory=set)
    bands: dict[Pair, Band] = field(default_factory=dict)

    def follow(self, pairs: set[Pair]) -> None:
        self.feed.follow(self.wake, self.followed, pairs)
        self.followed = pairs
        self.rest_within({})

    def rest_within(self, bands: dict[Pair, Band]) -> None:
        self.bands = bands
        self.feed.spare(self.wake, self.followed, bands)

    def is_within_bands(self) -> bool:
        marks = self.feed.usable(self.bands)
        return bool(marks) and all(low <= marks.get(pair, -low) <= high for pair, (low, high) in self.bands.items())


class Guard:
    def __init__(self, context: ServiceContext, position_tracker: PositionTracker, feeds: MarkFeeds) -> None:
        self._context = context
        self._position_tracker = position_tracker
        self._feeds = feeds
        self._posts: dict[_Key, _Post] = {}
        self._to_brief: set[int] = set()
        self._to_judge: set[_Key] = set()
        self._round_at = 0.0
        self._rounds = 0
        self._wakeup = Wakeup()
        self._tasks = Tasks()

    def start(self) -> None:
        self._position_tracker.on_change = self._brief_again
        for topic in (Topic.GUARD, Topic.ACCOUNTS):
            self._context.db.listen(topic, self._brief_again)
        self._tasks.spawn(run_forever(self._step, self._wakeup, self._context.timings))

    async def take_shards(self, shard_set: ShardSet) -> None:
        """From what was stored, so that prices are watched even if the account cannot be read."""
        db = self._context.db
        guarded = {seen.account_id for seen in await db.read(positions.open_on, None)}
        for account_id in guarded.union(
            await db.read(risk_warnings.accounts_with_any), await db.read(emulated_stops.accounts_with_any)
        ):
            self._brief_again(account_id)

    async def release_shards(self, shard_set: ShardSet) -> None:
        for account_id in {account_id for account_id, _ in self._posts if account_id in shard_set}:
            self._post(account_id, {})

    async def stop(self) -> None:
        await self._tasks.stop()
        await self._feeds.stop()

    async def acknowledge(self, user: User, alarm_id: int) -> bool:
        return await self._context.db.write(risk_warnings.acknowledge, user.id, alarm_id)

    def _brief_again(self, account_id: int) -> None:
        if account_id in self._context.shards.owned:
            self._to_brief.add(account_id)
            self._wakeup.set()

    async def _step(self) -> float | None:
        while self._to_brief:
            account_id = self._to_brief.pop()
            try:
                self._post(account_id, await self._context.db.read(self._briefings, account_id))
            except Exception:
                self._to_brief.add(account_id)
                raise
        # Repeats and blindness come with time alone.
        if time.monotonic() >= self._round_at:
            self._round_at = time.monotonic() + self._context.timings.mark_seconds / 2
            self._rounds += 1
            self._to_judge.update(
                key for key, post in self._posts.items() if not post.bands or not (key[0] + self._rounds) % _CALM_ROUNDS
            )
        due, self._to_judge = list(self._to_judge), set()
        while due:
            writes = [write for key in due[-_JUDGED_AT_ONCE:] if (write := self._judge(key))]
            del due[-_JUDGED_AT_ONCE:]
            for outcome in await asyncio.gather(asyncio.sleep(0), *writes, return_exceptions=True):
                if outcome is not None:
                    self._to_judge.update(due)
                    raise outcome
        return max(0, self._round_at - time.monotonic()) if self._posts else None

    def _judge(self, key: _Key) -> Awaitable[None] | None:
        """Returns the storing of what is due, if anything is."""
        if (post := self._posts.get(key)) is None:
            return None
        snapshot = self._position_tracker.latest(*key)
        read_at = snapshot.last_complete_read_at if snapshot else None
        if acts := post.sentry.judge(read_at):
            self._brief_again(key[0])
            return self._write(post.sentry.briefing.account.user_id, acts)
        if not post.is_within_bands():
            post.rest_within(post.sentry.calm_bands(read_at))
        return None

    async def _write(self, user_id: int, acts: list[PendingWrite]) -> None:
        with self._context.shards.acting_for(user_id):
            await self._context.db.write(_act, acts)

    def _briefings(self, connection: Connection, account_id: int) -> dict[MarketKind, MonitorState]:
        briefings = {}
        for account in accounts.in_service(connection, account_id):
            preferences = users.preferences(connection, account.user_id)
            stops = emulated_stops.of_accounts(connection, [account_id])
            stored = [seen.position for seen in positions.open_on(connection, [account_id])]
            # Spot coins are watched only while they have a stop.
            stopped = {stop.position for stop in stops}
            stored += [
                each.as_position(each.gross)
                for each in spot_holdings.of_account(connection, account_id)
                if each.ref in stopped
            ]
            for kind in self._context.exchanges[account.exchange].venues:
                briefings[kind] = MonitorState(
                    account=account,
                    preferences=preferences,
                    exposure=AccountPositions(tuple(each for each in stored if each.ref.pair.kind is kind)),
                    alarms=risk_warnings.of_account(connection, account_id, kind),
                    stops=[stop for stop in stops if stop.position.pair.kind is kind],
                )
        return briefings

    def _post(self, account_id: int, briefings: dict[MarketKind, MonitorState]) -> None:
        for kind in MarketKind:
            key, briefing = (
                (account_id, kind),
                briefings.get(kind) if account_id in self._context.shards.owned else None,
            )
            # The pool means something only beside the positions that were read with it.
            if briefing and (snapshot := self._position_tracker.latest(*key)):
                briefing = replace(briefing, exposure=snapshot.exposure)
            if briefing is None or not (briefing.exposure.positions or briefing.alarms):
                if post := self._posts.pop(key, None):
                    post.follow(set())
                continue
            if key not in self._posts:
                feed = self._feeds.of(self._context.exchanges[briefing.account.exchange].venues[kind])
                self._posts[key] = _Post(
                    PositionMonitor(self._context, kind, feed, briefing), feed, partial(self._wake, key)
                )
            post = self._posts[key]
            post.sentry.briefing = briefing
            post.follow(post.sentry.pairs)
            self._to_judge.add(key)

    def _wake(self, key: _Key) -> None:
        self._to_judge.add(key)
        self._wakeup.set()


def _act(connection: Connection, acts: list[PendingWrite]) -> None:
    for act in acts:
        act(connection)
