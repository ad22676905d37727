"""Price alerts: setting them, and following them on the shared feeds."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import partial

from sqlalchemy import Connection

from botsvc.common.tasks import Tasks, Wakeup, run_forever
from botsvc.domain.accounts import User
from botsvc.domain.amounts import approximate
from botsvc.domain.errors import Refusal
from botsvc.domain.events import PriceAlertFired
from botsvc.domain.price_alerts import PriceAlert
from botsvc.parsing.chat.price_alerts import PriceAlertLine
from botsvc.services.base.context import ServiceContext
from botsvc.services.base.shards import ShardSet
from botsvc.services.market_data.mark_prices import MarkFeed, MarkFeeds
from botsvc.services.market_data.queries import MarketQueries
from botsvc.storage.db.after_commit import Topic
from botsvc.storage.repositories import outbox, price_alerts

MOST_WATCHES = 50


@dataclass(frozen=True)
class PriceAlertStatus:
    id: int
    watch: PriceAlert
    exchange_title: str
    # None while there is no fresh one, and so it cannot fire.
    price: Decimal | None


@dataclass(frozen=True)
class _Post:
    watch: PriceAlert
    wake: Callable[[], None]


class PriceAlertMonitor:
    def __init__(self, context: ServiceContext, feeds: MarkFeeds, market_queries: MarketQueries) -> None:
        self._context = context
        self._db = context.db
        self._feeds = feeds
        self._market_queries = market_queries
        self._posts: dict[int, dict[int, _Post]] = {}
        self._changed_users: set[int] = set()
        self._moved: set[tuple[int, int]] = set()
        self._wakeup = Wakeup()
        self._tasks = Tasks()

    def start(self) -> None:
        self._db.listen(Topic.WATCHES, self._user_changed)
        self._tasks.spawn(run_forever(self._step, self._wakeup, self._context.timings))

    async def take_shards(self, shard_set: ShardSet) -> None:
        for user_id in await self._db.read(price_alerts.users_with_any):
            self._user_changed(user_id)

    async def release_shards(self, shard_set: ShardSet) -> None:
        for user_id in [each for each in self._posts if each in shard_set]:
            self._post(user_id, {})

    async def stop(self) -> None:
        await self._tasks.stop()

    async def add(self, user: User, line: PriceAlertLine, where: str | None) -> PriceAlertStatus:
        listing = await self._market_queries.listing(user, line.market, where)
        pair = listing.pair
        price = (await self._feeds.of(listing.venue).fresh([pair])).get(pair)
        if price is None:
            raise Refusal(f"{listing.title} gives no price for {pair.symbol} right now. Try again shortly.")
        condition, level = line.resolve(pair, price)
        watch = PriceAlert(listing.exchange, pair, condition, level, repeats=line.repeats, anchor=price)
        if watch.is_met(price):
            raise Refusal(f"{pair.symbol} is already {condition} that: it is at {approximate(price)}.")

        def write(connection: Connection) -> int:
            if len(price_alerts.of_user(connection, user.id)) >= MOST_WATCHES:
                raise Refusal(f"You have {MOST_WATCHES} price alerts, which is the most. Remove one under /watch.")
            return price_alerts.add(connection, user.id, watch)

        return PriceAlertStatus(await self._db.write(write), watch, listing.title, price)

    async def remove(self, user: User, watch_id: int) -> None:
        await self._db.write(price_alerts.replace, user.id, watch_id, None)

    async def of_user(self, user: User) -> list[PriceAlertStatus]:
        stored = await self._db.read(price_alerts.of_user, user.id)
        # Another replica may be the one that follows them.
        unpriced = {(self._feed(watch), watch.pair) for watch in stored.values() if not self._price(watch)}
        await asyncio.gather(*(feed.fresh([pair]) for feed, pair in unpriced))
        return [
            PriceAlertStatus(watch_id, watch, self._title(watch), self._price(watch))
            for watch_id, watch in stored.items()
        ]

    def _user_changed(self, user_id: int) -> None:
        self._changed_users.add(user_id)
        self._wakeup.set()

    def _wake(self, user_id: int, watch_id: int) -> None:
        self._moved.add((user_id, watch_id))
        self._wakeup.set()

    async def _step(self) -> None:
        for user_id in list(self._changed_users):
            self._changed_users.remove(user_id)
            try:
                self._post(user_id, await self._db.read(price_alerts.of_user, user_id))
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

    def _post(self, user_id: int, stored: dict[int, PriceAlert]) -> None:
        old = self._posts.pop(user_id, {})
        for watch_id, watch in stored.items() if user_id in self._context.shards.owned else ():
            post = self._posts.setdefault(user_id, {})[watch_id] = _Post(watch, partial(self._wake, user_id, watch_id))
            self._feed(watch).follow(post.wake, before=set(), after={watch.pair}, can_wait=True)
            self._moved.add((user_id, watch_id))
        for post in old.values():
            self._feed(post.watch).follow(post.wake, before={post.watch.pair}, after=set())

    def _advance(self, connection: Connection, user_id: int, watch_id: int, price: Decimal) -> None:
        if watch := price_alerts.of_user(connection, user_id).get(watch_id):
            price_alerts.replace(connection, user_id, watch_id, watch.after(price))
            if watch.is_met(price):
                event = PriceAlertFired(watch, self._title(watch), price)
                outbox.add_replacing(connection, user_id, event, self._context.clock(), f"watch {watch_id}")

    def _feed(self, watch: PriceAlert) -> MarkFeed:
        return self._feeds.of(self._context.exchanges[watch.exchange].venues[watch.pair.kind])

    def _price(self, watch: PriceAlert) -> Decimal | None:
        return self._feed(watch).usable([watch.pair]).get(watch.pair)

    def _title(self, watch: PriceAlert) -> str:
        return self._context.exchanges[watch.exchange].profile.title
