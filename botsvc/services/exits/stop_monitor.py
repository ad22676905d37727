"""Watches the prices of emulated stops: sets an exit goal when one is really reached, and moves trailing stops.

A mark price only says when to look. What fires or moves a stop is the order book, read at that moment.
"""

import asyncio
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from decimal import Context, Decimal
from functools import partial

from sqlalchemy import Connection

from botsvc.common.progress import LoopProgress, TrackedLoops
from botsvc.common.tasks import Tasks, Wakeup, run_forever
from botsvc.domain.accounts import AccountLabel
from botsvc.domain.amounts import HUNDRED, ZERO
from botsvc.domain.exit_goals import ExitGoal, ExitReason
from botsvc.domain.exit_prices import BookTop, Evidence
from botsvc.domain.intents import ExitType
from botsvc.domain.job_base import OrderSource
from botsvc.domain.markets import MarketKind, Pair, Quote, Side
from botsvc.domain.orders import OrderOrigin
from botsvc.domain.trades import Trade
from botsvc.errors import DatabaseUnavailable
from botsvc.exchanges.errors import ExchangeError
from botsvc.exchanges.ports import Venue
from botsvc.services.base.context import ServiceContext
from botsvc.services.base.shards import ShardSet
from botsvc.services.market_data.lookup import optional_last_price, optional_quote
from botsvc.services.market_data.mark_prices import Band, MarkFeeds
from botsvc.services.tracking.trade_book import TradeBook
from botsvc.storage.db.after_commit import Topic
from botsvc.storage.repositories import accounts, emulated_stops, trades
from botsvc.storage.repositories.emulated_stops import EmulatedStop

_EIGHT_DIGITS = Context(prec=8)
# Each move of a trailing stop is a database write, so it moves only by more than this share of its price.
_MIN_TRAIL_MOVE = Decimal("0.0001")
_INFINITY = Decimal("Infinity")

_Armed = tuple[EmulatedStop, Trade]


@dataclass(frozen=True)
class MissedStop:
    """A stop that was reached, and could not fire because the database took no writes."""

    user_id: int
    account_id: int
    account: AccountLabel
    stop: EmulatedStop

    def is_still_set(self, connection: Connection) -> bool:
        """Return whether the stop has neither fired nor been removed since."""
        return any(
            stop.id == self.stop.id and _is_armed(stop, trades.get(connection, stop.trade_id))
            for stop in emulated_stops.of_accounts(connection, [self.account_id])
        )


@dataclass(eq=False)
class _Watch:
    """One account's stops in one market."""

    account_id: int
    user_id: int
    account: AccountLabel
    pair: Pair
    venue: Venue
    armed: list[_Armed] = field(default_factory=list)
    wakeup: Wakeup = field(default_factory=Wakeup)
    # Since when each stop has had partial evidence, by its id and `time.monotonic()`.
    doubtful_since: dict[int, float] = field(default_factory=dict)
    # Set once the lease is lost. It then only reports the stops that are reached.
    has_lost_lease: bool = False


@dataclass(frozen=True)
class _Running:
    """A watch and the loop that checks it."""

    watch: _Watch
    task: asyncio.Task[None]
    progress: LoopProgress


class StopMonitor:
    """Runs a task for each market in which one of this replica's accounts has emulated stops."""

    def __init__(self, context: ServiceContext, feeds: MarkFeeds) -> None:
        self._context = context
        self._feeds = feeds
        self._watches: dict[int, dict[Pair, _Running]] = {}
        self._without_lease: list[_Running] = []
        self._changed: set[int] = set()
        self._wakeup = Wakeup()
        self._tasks = Tasks()
        self.loops = TrackedLoops("The stop monitor")
        self.on_missed: Callable[[MissedStop], None] = lambda _: None

    def start(self) -> None:
        for topic in (Topic.GUARD, Topic.ACCOUNTS):
            self._context.db.listen(topic, self._request_reload)
        self._tasks.spawn(run_forever(self._reload, self._wakeup, self._context.timings, self.loops.add()))

    async def take_shards(self, shard_set: ShardSet) -> None:
        while self._without_lease:
            self._end(self._without_lease.pop())
        for account_id in await self._context.db.read(emulated_stops.accounts_with_any):
            self._request_reload(account_id)

    async def release_shards(self, shard_set: ShardSet) -> None:
        """Stop watching these accounts. If the lease is lost, watch on without firing until there is a new one.

        The database may be away for every replica, and nothing else would then see that a stop was reached.
        """
        for account_id in [each for each in self._watches if each in shard_set]:
            for running in self._watches.pop(account_id).values():
                if self._context.shards.epoch is None:
                    running.watch.has_lost_lease = True
                    self._without_lease.append(running)
                else:
                    self._end(running)

    async def stop(self) -> None:
        await self._tasks.stop()

    def _request_reload(self, account_id: int) -> None:
        if account_id in self._context.shards.owned:
            self._changed.add(account_id)
            self._wakeup.set()

    async def _reload(self) -> None:
        while self._changed:
            account_id = self._changed.pop()
            try:
                loaded = await self._context.db.read(self._load, account_id)
            except Exception:
                self._changed.add(account_id)
                raise
            self._replace_watches(account_id, loaded if account_id in self._context.shards.owned else [])

    def _load(self, connection: Connection, account_id: int) -> list[_Watch]:
        """Load the account's stops by market. An account that is out of service has none."""
        watches: dict[Pair, _Watch] = {}
        for account in accounts.in_service(connection, account_id):
            for stop in emulated_stops.of_accounts(connection, [account_id]):
                pair, trade = stop.position.pair, trades.get(connection, stop.trade_id)
                venue = self._context.venue(account, pair.kind)
                label = self._context.label(account)
                watch = watches.setdefault(pair, _Watch(account_id, account.user_id, label, pair, venue))
                watch.armed += [(stop, trade)] if _is_armed(stop, trade) else []
        return list(watches.values())

    def _replace_watches(self, account_id: int, loaded: Sequence[_Watch]) -> None:
        before, after = self._watches.pop(account_id, {}), {}
        for fresh in loaded:
            if running := before.pop(fresh.pair, None):
                watch = running.watch
                if watch.armed != fresh.armed:
                    watch.armed = fresh.armed
                    watch.wakeup.set()
            else:
                self._feeds.of(fresh.venue).follow(fresh.wakeup.set, set(), {fresh.pair})
                with self._context.shards.acting_for(fresh.user_id):
                    progress = self.loops.add()
                    loop = run_forever(partial(self._check, fresh), fresh.wakeup, self._context.timings, progress)
                    running = _Running(fresh, self._tasks.spawn(loop), progress)
            after[fresh.pair] = running
        for running in before.values():
            self._end(running)
        if after:
            self._watches[account_id] = after

    def _end(self, running: _Running) -> None:
        watch = running.watch
        self._feeds.of(watch.venue).follow(watch.wakeup.set, {watch.pair}, set())
        self.loops.remove(running.progress)
        running.task.cancel()

    async def _check(self, watch: _Watch) -> float:
        """Look at the book if the mark is near a stop, or missing. Return the seconds until the next look."""
        feed, pair, timings = self._feeds.of(watch.venue), watch.pair, self._context.timings
        mark, (low, high) = feed.usable([pair]).get(pair), _calm_band(watch.armed)
        if not watch.armed or (mark and low < mark < high):
            watch.doubtful_since.clear()
            feed.set_bands(watch.wakeup.set, [pair], {pair: (low.next_plus(), high.next_minus())})
            return timings.refire_seconds
        feed.set_bands(watch.wakeup.set, [pair], {})
        if mark is None and not await self._is_trading(watch):
            return timings.refire_seconds
        # A quote that is older than the mark could not confirm it.
        quote = await optional_quote(watch.venue, pair, min(timings.hint_seconds, feed.age(pair)))
        fired, moved = await self._judge(watch, quote, feed.usable([pair]).get(pair))
        if watch.has_lost_lease:
            self._report_missed(watch, fired)
        elif fired or moved:
            try:
                await self._context.db.write(self._apply, watch, fired, moved)
            except DatabaseUnavailable:
                self._report_missed(watch, fired)
                raise
        # Marks can come many times a second, and each look is a request.
        await asyncio.sleep(timings.hint_seconds)
        return timings.mark_seconds / 2 if mark else timings.refire_seconds

    def _report_missed(self, watch: _Watch, fired: Sequence[tuple[EmulatedStop, Decimal | None]]) -> None:
        for stop, _ in fired:
            self.on_missed(MissedStop(watch.user_id, watch.account_id, watch.account, stop))

    async def _is_trading(self, watch: _Watch) -> bool:
        """Return whether a market with no mark is open, reading its rules again while they show a halt."""
        try:
            if not any(each.pair == watch.pair and each.active for each in await watch.venue.markets()):
                await watch.venue.markets(self._context.timings.refire_seconds)
                return False
        except ExchangeError:
            return False
        return True

    async def _judge(
        self, watch: _Watch, quote: Quote | None, mark: Decimal | None
    ) -> tuple[list[tuple[EmulatedStop, Decimal | None]], list[tuple[EmulatedStop, Decimal]]]:
        """Return the stops that fire, each with a believable price, and the trailing stops that move, and where to."""
        fired: list[tuple[EmulatedStop, Decimal | None]] = []
        moved = []
        for stop, trade in watch.armed:
            book = BookTop(trade.side, quote or Quote(None, None), trade.spread)
            if stop.exit is ExitType.TAKE_PROFIT:
                # Its order is bounded by its level, so a mark will do while the book cannot be read.
                if (price := book.near if quote else mark) and stop.exit.is_reached(trade.side, stop.price, price):
                    fired.append((stop, price))
            elif await self._is_reached(watch, stop, book, mark, is_book_read=quote is not None):
                fired.append((stop, book.believable_price(stop.price)))
            elif stop.trail and book.near and mark:
                # Both must have moved: a stray print lifts only the mark, and a stray bid only the book.
                price = min(book.near, mark) if trade.side is Side.BUY else max(book.near, mark)
                level = _EIGHT_DIGITS.plus(price * (1 - trade.side.sign * stop.trail / HUNDRED))
                if trade.side.sign * (level - stop.price) > stop.price * _MIN_TRAIL_MOVE:
                    moved.append((stop, level))
        return fired, moved

    async def _is_reached(
        self, watch: _Watch, stop: EmulatedStop, book: BookTop, mark: Decimal | None, *, is_book_read: bool
    ) -> bool:
        """Return whether the market agrees that a stop-loss is reached, or partial evidence of it has lasted."""
        timings, is_mark = self._context.timings, watch.pair.kind is MarketKind.PERPETUAL
        witness = mark if is_mark or not is_book_read else None
        evidence = book.stop_evidence(stop.price, witness, is_mark=is_mark)
        is_one_sided = is_book_read and (book.near is None or book.is_past(stop.price, book.near))
        if evidence is Evidence.NONE and is_one_sided and not is_mark:
            last = await optional_last_price(watch.venue, watch.pair)
            evidence = book.stop_evidence(stop.price, last, is_mark=False)
        if evidence is not Evidence.PARTIAL:
            watch.doubtful_since.pop(stop.id, None)
            return evidence is Evidence.AGREED
        lasted = time.monotonic() - watch.doubtful_since.setdefault(stop.id, time.monotonic())
        return lasted >= (timings.explain_seconds if is_mark else timings.hollow_seconds)

    def _apply(
        self,
        connection: Connection,
        watch: _Watch,
        fired: Sequence[tuple[EmulatedStop, Decimal | None]],
        moved: Sequence[tuple[EmulatedStop, Decimal]],
    ) -> None:
        """Move and fire the stops that are still as they were read."""
        book = TradeBook.of(connection, self._context, watch.account_id)
        current = emulated_stops.of_accounts(connection, [watch.account_id])
        for stop, level in moved:
            if stop in current:
                emulated_stops.move(connection, watch.account_id, stop, level)
        for trade_id, exit_ in dict.fromkeys((stop.trade_id, stop.exit) for stop, _ in fired):
            together = [
                each for each in fired if each[0] in current and (each[0].trade_id, each[0].exit) == (trade_id, exit_)
            ]
            if together and _is_armed(together[0][0], trade := trades.get(connection, trade_id)):
                book.set_goal(trade, _goal(book, trade, [stop for stop, _ in together], together[0][1]))
        self._request_reload(watch.account_id)


def _goal(book: TradeBook, trade: Trade, stops: Sequence[EmulatedStop], price: Decimal | None) -> ExitGoal:
    """Return the one goal for a trade's stops of one type that fire together, as in a gap through several targets."""
    is_target = stops[0].exit is ExitType.TAKE_PROFIT
    nearest = min(stops, key=lambda stop: trade.side.sign * stop.price)
    return ExitGoal(
        down_to=max(ZERO, trade.quantity - sum((stop.quantity or trade.quantity for stop in stops), ZERO)),
        reason=ExitReason(stops[0].exit.value),
        source=OrderSource(OrderOrigin.GUARD),
        set_at=book.now,
        limit=nearest.price if is_target else None,
        stop_ids=tuple(stop.id for stop in stops),
        price=price,
    )


def _is_armed(stop: EmulatedStop, trade: Trade) -> bool:
    """Return whether a stop can still fire. A target waits for any exit under way; a stop-loss only for a full one."""
    return trade.goal is None or (stop.exit is ExitType.STOP_LOSS and bool(trade.kept))


def _calm_band(armed: Sequence[_Armed]) -> Band:
    """Return the marks between which no stop can fire or move. A stop-loss can once the mark is within a spread."""
    lows, highs = [ZERO], [_INFINITY]
    for stop, trade in armed:
        sign = trade.side.sign
        losing, winning = (lows, highs) if trade.side is Side.BUY else (highs, lows)
        if stop.exit is ExitType.TAKE_PROFIT:
            winning.append(stop.price)
            continue
        losing.append(stop.price * (1 + sign * (trade.spread or 0) / HUNDRED))
        if stop.trail:
            winning.append(stop.price * (1 + sign * _MIN_TRAIL_MOVE) / (1 - sign * stop.trail / HUNDRED))
    return max(lows), min(highs)
