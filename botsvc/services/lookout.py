"""Price alerts: setting them, and following them on the shared feeds."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import partial

from sqlalchemy import Connection

from botsvc.domain.amounts import about
from botsvc.domain.errors import Refusal
from botsvc.domain.events import WatchFired
from botsvc.domain.people import User
from botsvc.domain.watches import Watch
from botsvc.services.core import Core
from botsvc.services.duties import Share
from botsvc.services.market_desk import MarketDesk
from botsvc.services.marks import MarkFeed, MarkFeeds
from botsvc.signals.watch_line import WatchLine
from botsvc.storage import outbox, watches
from botsvc.storage.topics import Topic
from botsvc.tasks import Bell, Tasks, repeat

MOST_WATCHES = 50


@dataclass(frozen=True)
class Watched:
    id: int
    watch: Watch
    exchange_title: str
    # None while there is no fresh one, and so it cannot fire.
    price: Decimal | None


@dataclass(frozen=True)
class _Post:
    watch: Watch
    wake: Callable[[], None]


class Lookout:
    def __init__(self, core: Core, feeds: MarkFeeds, desk: MarketDesk) -> None:
        self._core = core
        self._db = core.db
        self._feeds = feeds
        self._desk = desk
        self._posts: dict[int, dict[int, _Post]] = {}
        self._changed_users: set[int] = set()
        self._moved: set[tuple[int, int]] = set()
        self._bell = Bell()
        self._tasks = Tasks()

    def start(self) -> None:
        self._db.listen(Topic.WATCHES, self._user_changed)
        self._tasks.spawn(repeat(self._step, self._bell, self._core.pace))

    async def take(self, share: Share) -> None:
        for user_id in await self._db.read(watches.users_with_any):
            self._user_changed(user_id)

    async def leave(self, share: Share) -> None:
        for user_id in [each for each in self._posts if each in share]:
            self._post(user_id, {})

    async def stop(self) -> None:
        await self._tasks.stop()

    async def add(self, user: User, line: WatchLine, where: str | None) -> Watched:
        listing = await self._desk.listing(user, line.market, where)
        pair = listing.pair
        price = (await self._feeds.of(listing.venue).fresh([pair])).get(pair)
        if price is None:
            raise Refusal(f"{listing.title} gives no price for {pair.symbol} right now. Try again shortly.")
        condition, level = line.against(pair, price)
        watch = Watch(listing.exchange, pair, condition, level, line.repeats, price)
        if watch.is_met(price):
            raise Refusal(f"{pair.symbol} is already {condition} that: it is at {about(price)}.")

        def write(connection: Connection) -> int:
            if len(watches.of_user(connection, user.id)) >= MOST_WATCHES:
                raise Refusal(f"You have {MOST_WATCHES} price alerts, which is the most. Remove one under /watch.")
            return watches.add(connection, user.id, watch)

        return Watched(await self._db.write(write), watch, listing.title, price)

    async def remove(self, user: User, watch_id: int) -> None:
        await self._db.write(watches.replace, user.id, watch_id, None)

    async def of_user(self, user: User) -> list[Watched]:
        stored = await self._db.read(watches.of_user, user.id)
        # Another replica may be the one that follows them.
        unpriced = {(self._feed(watch), watch.pair) for watch in stored.values() if not self._price(watch)}
        await asyncio.gather(*(feed.fresh([pair]) for feed, pair in unpriced))
        return [Watched(watch_id, watch, self._title(watch), self._price(watch)) for watch_id, watch in stored.items()]

    def _user_changed(self, user_id: int) -> None:
        self._changed_users.add(user_id)
        self._bell.ring()

    def _wake(self, user_id: int, watch_id: int) -> None:
        self._moved.add((user_id, watch_id))
        self._bell.ring()

    async def _step(self) -> None:
        for user_id in list(self._changed_users):
            self._changed_users.remove(user_id)
            try:
                self._post(user_id, await self._db.read(watches.of_user, user_id))
            except Exception:
                self._changed_users.add(user_id)
                raise
        moved, self._moved, writes = self._moved, set(), []
        for user_id, watch_id in moved:
            post = self._posts.get(user_id, {}).get(watch_id)
            if post and (price := self._price(post.watch)) and post.watch.after(price) != post.watch:
                self._user_changed(user_id)
                writes.append(self._db.write(self._advance, user_id, watch_id, price))
        await asyncio.gather(*writes)

    def _post(self, user_id: int, stored: dict[int, Watch]) -> None:
        old = self._posts.pop(user_id, {})
        for watch_id, watch in stored.items() if user_id in self._core.duties.owned else ():
            post = self._posts.setdefault(user_id, {})[watch_id] = _Post(watch, partial(self._wake, user_id, watch_id))
            self._feed(watch).follow(post.wake, set(), {watch.pair}, can_wait=True)
            self._moved.add((user_id, watch_id))
        for post in old.values():
            self._feed(post.watch).follow(post.wake, {post.watch.pair}, set())

    def _advance(self, connection: Connection, user_id: int, watch_id: int, price: Decimal) -> None:
        if watch := watches.of_user(connection, user_id).get(watch_id):
            watches.replace(connection, user_id, watch_id, watch.after(price))
            if watch.is_met(price):
                event = WatchFired(watch, self._title(watch), price)
                outbox.add_replacing(connection, user_id, event, self._core.clock(), f"watch {watch_id}")

    def _feed(self, watch: Watch) -> MarkFeed:
        return self._feeds.of(self._core.exchanges[watch.exchange].venues[watch.pair.kind])

    def _price(self, watch: Watch) -> Decimal | None:
        return self._feed(watch).usable([watch.pair]).get(watch.pair)

    def _title(self, watch: Watch) -> str:
        return self._core.exchanges[watch.exchange].profile.title
