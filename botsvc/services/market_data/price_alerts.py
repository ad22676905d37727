"""Creates users' price alerts (/watch), and fires them from the shared mark feeds."""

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

MAX_PRICE_ALERTS = 50


@dataclass(frozen=True)
class PriceAlertStatus:
    """A stored price alert (`watch`), with its market's current price."""

    id: int
    watch: PriceAlert
    exchange_title: str
    # None while there is no fresh price, in which case the alert cannot fire.
    price: Decimal | None


@dataclass(frozen=True)
class _Subscription:
    """A price alert and its listener on the mark feed."""

    alert: PriceAlert
    wake: Callable[[], None]


class PriceAlertMonitor:
    """Adds, lists and removes price alerts, and monitors those of the users that this replica owns."""

    def __init__(self, context: ServiceContext, feeds: MarkFeeds, market_queries: MarketQueries) -> None:
        self._context = context
        self._db = context.db
        self._feeds = feeds
        self._market_queries = market_queries
        self._subscriptions: dict[int, dict[int, _Subscription]] = {}
        self._changed_users: set[int] = set()
        self._moved: set[tuple[int, int]] = set()
        self._wakeup = Wakeup()
        self._tasks = Tasks()

    def start(self) -> None:
        self._db.listen(Topic.PRICE_ALERTS, self._user_changed)
        self._tasks.spawn(run_forever(self._step, self._wakeup, self._context.timings))

    async def take_shards(self, shard_set: ShardSet) -> None:
        for user_id in await self._db.read(price_alerts.users_with_any):
            self._user_changed(user_id)

    async def release_shards(self, shard_set: ShardSet) -> None:
        for user_id in [each for each in self._subscriptions if each in shard_set]:
            self._resubscribe(user_id, {})

    async def stop(self) -> None:
        await self._tasks.stop()

    async def add(self, user: User, line: PriceAlertLine, where: str | None) -> PriceAlertStatus:
        """Store a new price alert, on the account or exchange named in `where`, if any.

        Refuse if there is no current price, the condition is already met, or the user has too many alerts.
        """
        listing = await self._market_queries.listing(user, line.market, where)
        pair = listing.pair
        price = (await self._feeds.of(listing.venue).fresh([pair])).get(pair)
        if price is None:
            raise Refusal(f"{listing.title} gives no price for {pair.symbol} right now. Try again shortly.")
        condition, level = line.resolve(pair, price)
        alert = PriceAlert(listing.exchange, pair, condition, level, repeats=line.repeats, anchor=price)
        if alert.is_met(price):
            raise Refusal(f"{pair.symbol} is already {condition} that: it is at {approximate(price)}.")

        def write(connection: Connection) -> int:
            if len(price_alerts.of_user(connection, user.id)) >= MAX_PRICE_ALERTS:
                raise Refusal(f"You have {MAX_PRICE_ALERTS} price alerts, which is the most. Remove one under /watch.")
            return price_alerts.add(connection, user.id, alert)

        return PriceAlertStatus(await self._db.write(write), alert, listing.title, price)

    async def remove(self, user: User, alert_id: int) -> None:
        await self._db.write(price_alerts.replace, user.id, alert_id, None)

    async def of_user(self, user: User) -> list[PriceAlertStatus]:
        """Return the user's price alerts, with their current prices."""
        stored = await self._db.read(price_alerts.of_user, user.id)
        # Another replica may be the one that monitors these alerts, so our feeds may lack their prices.
        unpriced = {(self._feed(alert), alert.pair) for alert in stored.values() if not self._price(alert)}
        await asyncio.gather(*(feed.fresh([pair]) for feed, pair in unpriced))
        return [
            PriceAlertStatus(alert_id, alert, self._title(alert), self._price(alert))
            for alert_id, alert in stored.items()
        ]

    def _user_changed(self, user_id: int) -> None:
        self._changed_users.add(user_id)
        self._wakeup.set()

    def _price_moved(self, user_id: int, alert_id: int) -> None:
        self._moved.add((user_id, alert_id))
        self._wakeup.set()

    async def _step(self) -> None:
        """Reload the alerts of users who changed theirs, then check each alert whose price has moved."""
        for user_id in list(self._changed_users):
            self._changed_users.remove(user_id)
            try:
                self._resubscribe(user_id, await self._db.read(price_alerts.of_user, user_id))
            except Exception:
                self._changed_users.add(user_id)
                raise
        moved, self._moved, writes = self._moved, set(), []
        for user_id, alert_id in moved:
            subscription = self._subscriptions.get(user_id, {}).get(alert_id)
            if (
                subscription
                and (price := self._price(subscription.alert))
                and subscription.alert.after(price) != subscription.alert
            ):
                self._user_changed(user_id)
                writes.append(self._db.write(self._advance, user_id, alert_id, price))
        await asyncio.gather(*writes)

    def _resubscribe(self, user_id: int, stored: dict[int, PriceAlert]) -> None:
        """Replace a user's subscriptions with one for each stored alert, or none if another replica owns the user."""
        old = self._subscriptions.pop(user_id, {})
        for alert_id, alert in stored.items() if user_id in self._context.shards.owned else ():
            subscription = _Subscription(alert, partial(self._price_moved, user_id, alert_id))
            self._subscriptions.setdefault(user_id, {})[alert_id] = subscription
            self._feed(alert).follow(subscription.wake, before=set(), after={alert.pair}, can_wait=True)
            self._moved.add((user_id, alert_id))
        for subscription in old.values():
            self._feed(subscription.alert).follow(subscription.wake, before={subscription.alert.pair}, after=set())

    def _advance(self, connection: Connection, user_id: int, alert_id: int, price: Decimal) -> None:
        """Store the alert's state after this price, and notify the user if it fired."""
        if alert := price_alerts.of_user(connection, user_id).get(alert_id):
            price_alerts.replace(connection, user_id, alert_id, alert.after(price))
            if alert.is_met(price):
                event = PriceAlertFired(alert, self._title(alert), price)
                outbox.add_replacing(connection, user_id, event, self._context.clock(), f"watch {alert_id}")

    def _feed(self, alert: PriceAlert) -> MarkFeed:
        return self._feeds.of(self._context.exchanges[alert.exchange].venues[alert.pair.kind])

    def _price(self, alert: PriceAlert) -> Decimal | None:
        return self._feed(alert).usable([alert.pair]).get(alert.pair)

    def _title(self, alert: PriceAlert) -> str:
        return self._context.exchanges[alert.exchange].profile.title
