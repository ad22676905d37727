"""The guard: runs a position monitor for each account with open positions or warnings.

A monitor is run when a mark price moves, when its account changes, and on a timer.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, replace
from functools import partial

from sqlalchemy import Connection

from botsvc.common.progress import LoopProgress, TrackedLoops
from botsvc.common.tasks import Tasks, Wakeup, log_failure, run_forever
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
from botsvc.storage.repositories import accounts, emulated_stops, positions, risk_warnings, trades, users

_Key = tuple[int, MarketKind]

# A monitor whose marks stay within its calm bands is run in only one round out of this many.
_CALM_CHECK_EVERY = 5
# After this many monitors the loop yields, so that orders and messages are not held up.
_CHECK_BATCH_SIZE = 100


@dataclass
class _Subscription:
    """A position monitor and its subscription to a mark price feed."""

    monitor: PositionMonitor
    feed: MarkFeed
    wake: Callable[[], None]
    progress: LoopProgress
    followed: set[Pair] = field(default_factory=set)
    bands: dict[Pair, Band] = field(default_factory=dict)

    def follow(self, pairs: set[Pair]) -> None:
        """Subscribe to exactly these pairs, and wake on every change of their marks."""
        self.feed.follow(self.wake, self.followed, pairs)
        self.followed = pairs
        self.set_bands({})

    def set_bands(self, bands: dict[Pair, Band]) -> None:
        """Wake only for a mark outside its pair's band. A pair with no band wakes on every change."""
        self.bands = bands
        self.feed.set_bands(self.wake, self.followed, bands)

    def is_within_bands(self) -> bool:
        marks = self.feed.usable(self.bands)
        return bool(marks) and all(low <= marks.get(pair, -low) <= high for pair, (low, high) in self.bands.items())


class Guard:
    """Keeps the position monitors of this replica's accounts up to date, runs them, and stores what they find."""

    def __init__(self, context: ServiceContext, position_tracker: PositionTracker, feeds: MarkFeeds) -> None:
        self._context = context
        self._position_tracker = position_tracker
        self._feeds = feeds
        self._subscriptions: dict[_Key, _Subscription] = {}
        self._to_reload: set[int] = set()
        self._to_check: set[_Key] = set()
        self._next_round_at = 0.0
        self._rounds = 0
        self._wakeup = Wakeup()
        self._tasks = Tasks()
        self.loops = TrackedLoops("The liquidation guard")

    def start(self) -> None:
        self._position_tracker.on_change = self._request_reload
        for topic in (Topic.GUARD, Topic.ACCOUNTS):
            self._context.db.listen(topic, self._request_reload)
        self._tasks.spawn(run_forever(self._step, self._wakeup, self._context.timings, self.loops.add()))

    async def take_shards(self, shard_set: ShardSet) -> None:
        """Start monitors for the accounts that this replica owns.

        They start from stored positions, so that prices are checked even if an account cannot be read.
        """
        db = self._context.db
        guarded = {row.account_id for row in await db.read(positions.open_on, None)}
        for account_id in guarded.union(
            await db.read(risk_warnings.accounts_with_any), await db.read(emulated_stops.accounts_with_any)
        ):
            self._request_reload(account_id)

    async def release_shards(self, shard_set: ShardSet) -> None:
        for account_id in {account_id for account_id, _ in self._subscriptions if account_id in shard_set}:
            self._update_monitors(account_id, {})

    async def stop(self) -> None:
        await self._tasks.stop()
        await self._feeds.stop()

    async def acknowledge(self, user: User, warning_id: int) -> bool:
        """Stop a liquidation warning from repeating. Return False if the user has no such warning any more."""
        return await self._context.db.write(risk_warnings.acknowledge, user.id, warning_id)

    def _request_reload(self, account_id: int) -> None:
        if account_id in self._context.shards.owned:
            self._to_reload.add(account_id)
            self._wakeup.set()

    async def _step(self) -> float | None:
        """Reload changed accounts and run the monitors that are due. Return the seconds until the next round."""
        while self._to_reload:
            account_id = self._to_reload.pop()
            try:
                self._update_monitors(account_id, await self._context.db.read(self._load_states, account_id))
            except Exception:
                self._to_reload.add(account_id)
                raise
        # Repeated warnings and stale data come due without any move in price, so monitors also run on a timer.
        if time.monotonic() >= self._next_round_at:
            self._next_round_at = time.monotonic() + self._context.timings.mark_seconds / 2
            self._rounds += 1
            self._to_check.update(
                key
                for key, subscription in self._subscriptions.items()
                if not subscription.bands or not (key[0] + self._rounds) % _CALM_CHECK_EVERY
            )
        due, self._to_check = list(self._to_check), set()
        while due:
            writes = [write for key in due[-_CHECK_BATCH_SIZE:] if (write := self._check(key))]
            del due[-_CHECK_BATCH_SIZE:]
            for outcome in await asyncio.gather(asyncio.sleep(0), *writes, return_exceptions=True):
                if outcome is not None:
                    self._to_check.update(due)
                    raise outcome
        return max(0, self._next_round_at - time.monotonic()) if self._subscriptions else None

    def _check(self, key: _Key) -> Awaitable[None] | None:
        """Run one monitor, whose failure holds up no other. Return an awaitable that stores its writes, if any."""
        if (subscription := self._subscriptions.get(key)) is None:
            return None
        try:
            write = self._run_monitor(key, subscription)
        except Exception as error:
            subscription.progress.failed(error)
            log_failure("position check failed", error, account=key[0])
            return None
        subscription.progress.succeeded()
        return write

    def _run_monitor(self, key: _Key, subscription: _Subscription) -> Awaitable[None] | None:
        snapshot = self._position_tracker.latest(*key)
        read_at = snapshot.last_complete_read_at if snapshot else None
        if writes := subscription.monitor.check(read_at):
            self._request_reload(key[0])
            return self._write(subscription.monitor.state.account.user_id, writes)
        if not subscription.is_within_bands():
            subscription.set_bands(subscription.monitor.calm_bands(read_at))
        return None

    async def _write(self, user_id: int, writes: list[PendingWrite]) -> None:
        with self._context.shards.acting_for(user_id):
            await self._context.db.write(_run_writes, writes)

    def _load_states(self, connection: Connection, account_id: int) -> dict[MarketKind, MonitorState]:
        """Load the account's state for each kind of market. An account that is out of service has none."""
        states = {}
        for account in accounts.in_service(connection, account_id):
            preferences = users.preferences(connection, account.user_id)
            stops = emulated_stops.of_accounts(connection, [account_id])
            stored = [row.position for row in positions.open_on(connection, [account_id])]
            # A spot trade has no liquidation risk, but its stops need a fresh price.
            with_stops = {stop.trade_id for stop in stops}
            stored += [
                each.as_position()
                for each in trades.open_on(connection, account_id, MarketKind.SPOT)
                if each.id in with_stops
            ]
            for kind in self._context.exchanges[account.exchange].venues:
                states[kind] = MonitorState(
                    account=account,
                    preferences=preferences,
                    exposure=AccountPositions(tuple(each for each in stored if each.ref.pair.kind is kind)),
                    warnings=risk_warnings.of_account(connection, account_id, kind),
                    stops=[stop for stop in stops if stop.position.pair.kind is kind],
                )
        return states

    def _update_monitors(self, account_id: int, states: dict[MarketKind, MonitorState]) -> None:
        """Create, update or remove the account's monitors to match `states`."""
        for kind in MarketKind:
            key = (account_id, kind)
            state = states.get(kind) if account_id in self._context.shards.owned else None
            # The cross-margin pool is valid only with the positions that were read with it, so both come from the
            # snapshot.
            if state and (snapshot := self._position_tracker.latest(*key)):
                state = replace(state, exposure=snapshot.exposure)
            if state is None or not (state.exposure.positions or state.warnings):
                if subscription := self._subscriptions.pop(key, None):
                    subscription.follow(set())
                    self.loops.remove(subscription.progress)
                continue
            if key not in self._subscriptions:
                feed = self._feeds.of(self._context.exchanges[state.account.exchange].venues[kind])
                self._subscriptions[key] = _Subscription(
                    PositionMonitor(self._context, kind, feed, state), feed, partial(self._wake, key), self.loops.add()
                )
            subscription = self._subscriptions[key]
            subscription.monitor.state = state
            subscription.follow(subscription.monitor.pairs)
            self._to_check.add(key)

    def _wake(self, key: _Key) -> None:
        self._to_check.add(key)
        self._wakeup.set()


def _run_writes(connection: Connection, writes: list[PendingWrite]) -> None:
    for write in writes:
        write(connection)
