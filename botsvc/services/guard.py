"""The guard: a sentry for each account with open positions, woken by marks, by reads of the account, and by time."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, replace
from functools import partial

from sqlalchemy import Connection

from botsvc.domain.markets import MarketKind, Pair
from botsvc.domain.people import User
from botsvc.domain.positions import Exposure
from botsvc.services.core import Core
from botsvc.services.duties import Share
from botsvc.services.marks import Band, MarkFeed, MarkFeeds
from botsvc.services.sentry import Act, Briefing, Sentry
from botsvc.services.sightings import Sightings
from botsvc.storage import accounts, alarms, held_stops, positions, stakes, users
from botsvc.storage.topics import Topic
from botsvc.tasks import Bell, Tasks, repeat

_Key = tuple[int, MarketKind]

# A sentry whose marks stay in its calm bands is asked in one round of this many.
_CALM_ROUNDS = 5
# Then orders and messages get their turn.
_JUDGED_AT_ONCE = 100


@dataclass
class _Post:
    sentry: Sentry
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
    def __init__(self, core: Core, sightings: Sightings, feeds: MarkFeeds) -> None:
        self._core = core
        self._sightings = sightings
        self._feeds = feeds
        self._posts: dict[_Key, _Post] = {}
        self._to_brief: set[int] = set()
        self._to_judge: set[_Key] = set()
        self._round_at = 0.0
        self._rounds = 0
        self._bell = Bell()
        self._tasks = Tasks()

    def start(self) -> None:
        self._sightings.on_sighting = self._brief_again
        for topic in (Topic.GUARD, Topic.ACCOUNTS):
            self._core.db.listen(topic, self._brief_again)
        self._tasks.spawn(repeat(self._step, self._bell, self._core.pace))

    async def take(self, share: Share) -> None:
        """From what was stored, so that prices are watched even if the account cannot be read."""
        db = self._core.db
        guarded = {seen.account_id for seen in await db.read(positions.open_on, None)}
        for account_id in guarded.union(
            await db.read(alarms.accounts_with_any), await db.read(held_stops.accounts_with_any)
        ):
            self._brief_again(account_id)

    async def leave(self, share: Share) -> None:
        for account_id in {account_id for account_id, _ in self._posts if account_id in share}:
            self._post(account_id, {})

    async def stop(self) -> None:
        await self._tasks.stop()
        await self._feeds.stop()

    async def acknowledge(self, user: User, alarm_id: int) -> bool:
        return await self._core.db.write(alarms.acknowledge, user.id, alarm_id)

    def _brief_again(self, account_id: int) -> None:
        if account_id in self._core.duties.owned:
            self._to_brief.add(account_id)
            self._bell.ring()

    async def _step(self) -> float | None:
        while self._to_brief:
            account_id = self._to_brief.pop()
            try:
                self._post(account_id, await self._core.db.read(self._briefings, account_id))
            except Exception:
                self._to_brief.add(account_id)
                raise
        # Repeats and blindness come with time alone.
        if time.monotonic() >= self._round_at:
            self._round_at = time.monotonic() + self._core.pace.mark_seconds / 2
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
        sighting = self._sightings.latest(*key)
        read_at = sighting.whole_at if sighting else None
        if acts := post.sentry.judge(read_at):
            self._brief_again(key[0])
            return self._write(post.sentry.briefing.account.user_id, acts)
        if not post.is_within_bands():
            post.rest_within(post.sentry.calm_bands(read_at))
        return None

    async def _write(self, user_id: int, acts: list[Act]) -> None:
        with self._core.duties.acting_for(user_id):
            await self._core.db.write(_act, acts)

    def _briefings(self, connection: Connection, account_id: int) -> dict[MarketKind, Briefing]:
        briefings = {}
        for account in accounts.in_service(connection, account_id):
            preferences = users.preferences(connection, account.user_id)
            stops = held_stops.on(connection, [account_id])
            stored = [seen.position for seen in positions.open_on(connection, [account_id])]
            # Spot coins are watched only while they have a stop.
            stopped = {stop.position for stop in stops}
            stored += [
                each.as_position(each.gross)
                for each in stakes.of_account(connection, account_id)
                if each.ref in stopped
            ]
            for kind in self._core.exchanges[account.exchange].venues:
                briefings[kind] = Briefing(
                    account=account,
                    preferences=preferences,
                    exposure=Exposure(tuple(each for each in stored if each.ref.pair.kind is kind)),
                    alarms=alarms.of_account(connection, account_id, kind),
                    stops=[stop for stop in stops if stop.position.pair.kind is kind],
                )
        return briefings

    def _post(self, account_id: int, briefings: dict[MarketKind, Briefing]) -> None:
        for kind in MarketKind:
            key, briefing = (account_id, kind), briefings.get(kind) if account_id in self._core.duties.owned else None
            # The pool means something only beside the positions that were read with it.
            if briefing and (sighting := self._sightings.latest(*key)):
                briefing = replace(briefing, exposure=sighting.exposure)
            if briefing is None or not (briefing.exposure.positions or briefing.alarms):
                if post := self._posts.pop(key, None):
                    post.follow(set())
                continue
            if key not in self._posts:
                feed = self._feeds.of(self._core.exchanges[briefing.account.exchange].venues[kind])
                self._posts[key] = _Post(Sentry(self._core, kind, feed, briefing), feed, partial(self._wake, key))
            post = self._posts[key]
            post.sentry.briefing = briefing
            post.follow(post.sentry.pairs)
            self._to_judge.add(key)

    def _wake(self, key: _Key) -> None:
        self._to_judge.add(key)
        self._bell.ring()


def _act(connection: Connection, acts: list[Act]) -> None:
    for act in acts:
        act(connection)
