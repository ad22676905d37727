"""Keeps one account's orders and positions in step with the exchange, in one kind of market.

Streams and callbacks bring changes quickly, but polls are the source of truth.
"""

import asyncio
import math
import random
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import structlog

from botsvc.common.tasks import Tasks, Wakeup, run_forever
from botsvc.domain.accounts import Health
from botsvc.domain.markets import MarketKind
from botsvc.domain.orders import RESTING, Order, OrderReport, OrderStatus
from botsvc.errors import AccountRemoved, DatabaseUnavailable
from botsvc.exchanges.errors import ExchangeError, KeyRefused
from botsvc.exchanges.ports import Hint, SupportsUserStream
from botsvc.exchanges.reconnect import ReconnectingStream
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.market_data.last_prices import LastPriceCache
from botsvc.services.reconciliation.account_health import HealthMonitor
from botsvc.services.reconciliation.canceller import Canceller
from botsvc.services.reconciliation.coins import CoinCounter
from botsvc.services.reconciliation.funds import FundsPoller
from botsvc.services.reconciliation.orders import OrderReconciler
from botsvc.services.reconciliation.positions import PositionReconciler
from botsvc.services.reconciliation.unknown_orders import UnknownOrderResolver
from botsvc.services.tracking.liquidations import LiquidationDetector
from botsvc.services.tracking.order_tracker import OrderTracker
from botsvc.services.tracking.position_tracker import PositionTracker
from botsvc.storage.repositories import orders

log = structlog.get_logger()

_RULES_REFRESH_SECONDS = 900
# More hints than this at once are answered with one poll.
_MAX_HINTS = 20
# Idle polls go out in groups, with this many groups in a streaming account's polling period. A poll on its own finds
# the CPU's caches cold and costs more, while a large group delays a fill's notification.
_POLL_GROUPS = 120
# How many polls pass between sweeps in a kind of market that the account has not used. A first order there shows up in
# the stream or the poll, so the sweep is only a fallback.
_UNUSED_POLLS_A_SWEEP = 5


@dataclass(frozen=True)
class SyncServices:
    """The services that every AccountSync shares."""

    order_tracker: OrderTracker
    reconciler: OrderReconciler
    position_tracker: PositionTracker
    liquidations: LiquidationDetector
    last_prices: LastPriceCache
    coin_counter: CoinCounter


class AccountSync:
    """Runs the poll, stream, canceller and funds poller of one account connection (`link`)."""

    def __init__(
        self, context: ServiceContext, account_conn: AccountConnection, health: Health, sync_services: SyncServices
    ) -> None:
        self.account_conn = account_conn
        self._context = context
        self._order_tracker, self._reconciler = sync_services.order_tracker, sync_services.reconciler
        self._position_tracker, self._liquidations = sync_services.position_tracker, sync_services.liquidations
        self._last_prices = sync_services.last_prices
        self.monitor = HealthMonitor(context, account_conn, health, on_change=self._apply_health)
        self._canceller = Canceller(context, account_conn, sync_services.order_tracker, sync_services.reconciler)
        self._position_reconciler = PositionReconciler(context, account_conn)
        self._coin_counter = sync_services.coin_counter
        self._unknown_orders = UnknownOrderResolver(
            context, account_conn, self._order_tracker, self._reconciler, self._position_tracker
        )
        self._funds = FundsPoller(context, account_conn)
        self._poll_wakeup, self._hint_wakeup, self._cancel_wakeup = Wakeup(), Wakeup(), Wakeup()
        self.stream = (
            ReconnectingStream(
                account_conn.session.stream, context.timings, self._on_stream_item, on_change=self._stream_changed
            )
            if isinstance(account_conn.session, SupportsUserStream)
            else None
        )
        self._tasks = Tasks()
        self._tasks_needing_key: list[asyncio.Task[None]] = []
        self._hints: set[str] = set()
        self._backoff_until = 0.0
        self._swept_at = -math.inf
        self._missing_since: dict[int, float] = {}
        self._has_unexplained_position = self._has_missing_coins = False
        self._is_used = account_conn.is_primary
        self._phase = random.random()

    @property
    def _is_streaming(self) -> bool:
        return self.stream is not None and self.stream.is_up

    @property
    def _may_poll_slowly(self) -> bool:
        """Whether idle polls may be far apart.

        They may while the stream is up, and on margin, which few accounts use and which has no stream to save polls.
        """
        return self._is_streaming or self.account_conn.kind is MarketKind.MARGIN

    @property
    def _sweep_seconds(self) -> float:
        timings, is_dormant = self._context.timings, self._may_poll_slowly and not self._is_used
        return _UNUSED_POLLS_A_SWEEP * timings.unused_seconds if is_dormant else timings.sweep_seconds

    def start(self) -> None:
        self._reconciler.mark_behind(self.account_conn)
        self._tasks.spawn(run_forever(self._poll, self._poll_wakeup, self._context.timings))
        self._apply_health()

    async def stop(self) -> None:
        await self._tasks.stop()

    def orders_changed(self) -> None:
        """Wake the poll and the canceller."""
        self._poll_wakeup.set()
        self._cancel_wakeup.set()

    def hint(self, hint: Hint) -> None:
        """Schedule a read of the hinted order, or a full poll if the hint names none or too many are waiting."""
        if hint.exchange_id is None or len(self._hints) >= _MAX_HINTS:
            self._poll_wakeup.set()
        else:
            self._hints.add(hint.exchange_id)
            self._hint_wakeup.set()

    def _apply_health(self) -> None:
        """Start or stop the tasks that need a working key. While the key is refused, only an infrequent poll runs."""
        if self.monitor.health is Health.KEY_REFUSED:
            while self._tasks_needing_key:
                self._tasks_needing_key.pop().cancel()
        elif not self._tasks_needing_key:
            loops = [
                run_forever(self._canceller.step, self._cancel_wakeup, self._context.timings),
                run_forever(self._read_hinted, self._hint_wakeup, self._context.timings),
                *([self.stream.run()] if self.stream else []),
                *([run_forever(self._funds.step, Wakeup(), self._context.timings)] if self._funds.is_needed else []),
            ]
            self._tasks_needing_key = [self._tasks.spawn(loop) for loop in loops]

    def _stream_changed(self) -> None:
        self._reconciler.mark_behind(self.account_conn)
        # Orders may have been placed elsewhere during the gap.
        if self.stream and self.stream.is_up:
            self._swept_at = -math.inf
        self._poll_wakeup.set()

    async def _on_stream_item(self, item: OrderReport | Hint) -> None:
        if isinstance(item, Hint):
            self.hint(item)
            return
        try:
            await self._order_tracker.record(self.account_conn, [item])
        except DatabaseUnavailable:
            # The stream itself is fine. The poll keeps trying until the database is back.
            self._poll_wakeup.set()
        except AccountRemoved:
            # The supervisor is about to stop this sync.
            return

    async def _read_hinted(self) -> None:
        if not self._hints:
            return
        if self.stream:
            await asyncio.sleep(self._context.timings.hint_seconds)
        hinted, self._hints = self._hints, set()
        try:
            known = await self._context.db.read(orders.with_exchange_ids, self.account_conn.account_id, hinted)
            # An unknown id is never read directly, because a false hint could bring up an old fill as if it were new.
            if len(known) < len(hinted):
                self._poll_wakeup.set()
            await self._reconciler.refresh_orders(
                self.account_conn, [order for order in known if order.state is not OrderStatus.FILLED]
            )
        except (ExchangeError, DatabaseUnavailable):
            self._poll_wakeup.set()

    async def _poll(self) -> float:
        """Reconcile once, report the outcome to the health monitor, and return the seconds until the next poll."""
        # After a failure, a wakeup must not cut the backoff short.
        if (remaining := self._backoff_until - time.monotonic()) > 0:
            return remaining
        try:
            await self._reconcile()
        except KeyRefused as error:
            delay = await self.monitor.key_refused(str(error))
        except ExchangeError as error:
            log.info("poll failed", account=self.account_conn.account_id, reason=str(error))
            delay = await self.monitor.failed(str(error))
        except (DatabaseUnavailable, AccountRemoved):
            raise
        except Exception:
            log.exception("poll failed", account=self.account_conn.account_id)
            delay = await self.monitor.failed("The service hit an error of its own.")
        else:
            await self.monitor.succeeded(self.stream.is_up if self.stream else None)
            return self._poll_delay(await self._reconciler.tracked_orders(self.account_conn))
        self._reconciler.mark_behind(self.account_conn)
        self._backoff_until = time.monotonic() + delay
        return delay

    async def _reconcile(self) -> None:
        """Read positions and orders from the exchange, then check for liquidations and orders placed elsewhere."""
        reconciler, account_conn = self._reconciler, self.account_conn
        reported: set[str] = set()
        failures: list[ExchangeError] = []
        read_at = self._context.clock()
        # Positions first, so that the orders which explain a change are read after it.
        if account_conn.is_leveraged:
            with _collecting_errors(failures):
                await self._position_tracker.read(account_conn)
        with _collecting_errors(failures):
            reported, filled = await reconciler.catch_up(account_conn)
            if filled and self.stream:
                self.stream.suspect()
        unread = [order for order in await reconciler.tracked_orders(account_conn) if order.exchange_id not in reported]
        not_found = await reconciler.refresh_orders(account_conn, unread)
        if failures:
            raise failures[0]
        await self._track_missing(not_found)
        await self._unknown_orders.check()
        if account_conn.is_leveraged:
            self._has_unexplained_position = await self._liquidations.detect(account_conn, read_at)
        else:
            self._has_missing_coins = await self._coin_counter.count_if_due(account_conn)
        if snapshot := self._position_tracker.latest(account_conn.account_id, account_conn.kind):
            await self._position_reconciler.check(snapshot.exposure.positions, filled, self._has_unexplained_position)
        if not self._is_used:
            has_positions = bool(snapshot and snapshot.exposure.positions)
            self._is_used = has_positions or await self._context.db.read(
                orders.any_in, account_conn.account_id, account_conn.kind
            )
        if time.monotonic() - self._swept_at >= self._sweep_seconds:
            self._swept_at = time.monotonic()
            if not await reconciler.sweep_open_orders(account_conn):
                self._swept_at = -math.inf
        with suppress(ExchangeError):
            await account_conn.venue.markets(_RULES_REFRESH_SECONDS)
        await self._last_prices.refresh(account_conn.venue)

    async def _track_missing(self, not_found: Sequence[Order]) -> None:
        """Mark a resting order as missing once the exchange has failed to find it for long enough."""
        now = time.monotonic()
        self._missing_since = {o.id: self._missing_since.get(o.id, now) for o in not_found if o.state in RESTING}
        for order_id, since in self._missing_since.items():
            if now - since >= self._context.timings.missing_after_seconds:
                await self._order_tracker.mark_failed(self.account_conn, order_id, OrderStatus.MISSING)

    def _poll_delay(self, tracked: Sequence[Order]) -> float:
        """Return the seconds until the next poll, which are fewer while something is open or about to change."""
        timings = self._context.timings
        if self._has_unexplained_position:
            return timings.eager_seconds
        if self._has_missing_coins:
            return min(timings.explain_seconds, timings.polling_open_seconds)
        snapshot = self._position_tracker.latest(self.account_conn.account_id, self.account_conn.kind)
        if not tracked and not (snapshot and snapshot.exposure.positions):
            if not self._may_poll_slowly:
                return timings.polling_idle_seconds
            return self._staggered_delay(timings.streaming_idle_seconds if self._is_used else timings.unused_seconds)
        slowest = timings.streaming_open_seconds if self._is_streaming else timings.polling_open_seconds
        now = self._context.clock()
        youngest = min(((now - o.created_at).total_seconds() for o in tracked if o.is_due), default=math.inf)
        return min(slowest, max(timings.eager_seconds, youngest / 4))

    def _staggered_delay(self, period: float) -> float:
        """Return the seconds until this connection's own moment in the polling period.

        Accounts start and reconnect together, and without a random phase they would poll together for ever.
        """
        now, tick = time.monotonic(), self._context.timings.streaming_idle_seconds / _POLL_GROUPS
        delay = period * max(0.1, 1 - (now / period + self._phase) % 1)
        return delay + -(now + delay) % tick


@contextmanager
def _collecting_errors(failures: list[ExchangeError]) -> Iterator[None]:
    """Add an exchange error to `failures` instead of raising it, unless the key was refused.

    One failing endpoint must not stop the others from being read.
    """
    try:
        yield
    except KeyRefused:
        raise
    except ExchangeError as error:
        failures.append(error)
