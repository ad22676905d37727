"""Keeps one account's ledger true, in one kind of market. Streams and callbacks are fast; polls are true."""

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
from botsvc.errors import DatabaseUnavailable
from botsvc.exchanges.errors import ExchangeError, KeyRefused
from botsvc.exchanges.ports import Hint, SupportsUserStream
from botsvc.exchanges.reconnect import ReconnectingStream
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.market_data.last_prices import LastPriceCache
from botsvc.services.reconciliation.account_health import HealthMonitor
from botsvc.services.reconciliation.canceller import Canceller
from botsvc.services.reconciliation.funds import FundsPoller
from botsvc.services.reconciliation.orders import OrderReconciler
from botsvc.services.reconciliation.positions import PositionReconciler
from botsvc.services.tracking.liquidations import LiquidationDetector
from botsvc.services.tracking.order_tracker import OrderTracker
from botsvc.services.tracking.position_tracker import PositionTracker
from botsvc.storage.repositories import orders

log = structlog.get_logger()

_RULES_REFRESH_SECONDS = 900
# More hints than this at once are answered with one poll.
_MOST_HINTS = 20
# Idle polls go out in bunches, this many to a streaming account's period. One alone finds the processor's caches
# cold, and costs more; a large bunch holds up a fill's message.
_BUNCHES = 120
# A first order in an unused kind of market shows in its stream or its poll, so the sweep is only a backstop there.
_UNUSED_POLLS_A_SWEEP = 5


@dataclass(frozen=True)
class SyncServices:
    order_tracker: OrderTracker
    reconciler: OrderReconciler
    position_tracker: PositionTracker
    liquidations: LiquidationDetector
    last_prices: LastPriceCache


class AccountSync:
    def __init__(
        self, context: ServiceContext, account_conn: AccountConnection, health: Health, sync_services: SyncServices
    ) -> None:
        self.link = account_conn
        self._context = context
        self._order_tracker, self._reconciler = sync_services.order_tracker, sync_services.reconciler
        self._position_tracker, self._liquidations = sync_services.position_tracker, sync_services.liquidations
        self._last_prices = sync_services.last_prices
        self.monitor = HealthMonitor(context, account_conn, health, on_change=self._follow_health)
        self._canceller = Canceller(context, account_conn, sync_services.order_tracker, sync_services.reconciler)
        self._audit = PositionReconciler(context, account_conn)
        self._funds = FundsPoller(context, account_conn)
        self._poll_bell, self._hint_bell, self._cancel_bell = Wakeup(), Wakeup(), Wakeup()
        self.stream = (
            ReconnectingStream(account_conn.session.stream, context.timings, self._take, on_change=self._stream_changed)
            if isinstance(account_conn.session, SupportsUserStream)
            else None
        )
        self._tasks = Tasks()
        self._needing_the_key: list[asyncio.Task[None]] = []
        self._hints: set[str] = set()
        self._not_before = 0.0
        self._swept_at = -math.inf
        self._missing_since: dict[int, float] = {}
        self._awaits_explanation = False
        self._is_used = account_conn.is_primary
        self._phase = random.random()

    @property
    def _is_streaming(self) -> bool:
        return self.stream is not None and self.stream.is_up

    @property
    def _may_rest_long(self) -> bool:
        """Few accounts use margin, and it has no stream to spare the polls."""
        return self._is_streaming or self.link.kind is MarketKind.MARGIN

    @property
    def _sweep_seconds(self) -> float:
        timings, is_dormant = self._context.timings, self._may_rest_long and not self._is_used
        return _UNUSED_POLLS_A_SWEEP * timings.unused_seconds if is_dormant else timings.sweep_seconds

    def start(self) -> None:
        self._tasks.spawn(run_forever(self._poll, self._poll_bell, self._context.timings))
        self._follow_health()

    async def stop(self) -> None:
        await self._tasks.stop()

    def orders_changed(self) -> None:
        self._poll_bell.set()
        self._cancel_bell.set()

    def hint(self, hint: Hint) -> None:
        if hint.exchange_id is None or len(self._hints) >= _MOST_HINTS:
            self._poll_bell.set()
        else:
            self._hints.add(hint.exchange_id)
            self._hint_bell.set()

    def _follow_health(self) -> None:
        """While the key is refused, only the poll goes on, and rarely."""
        if self.monitor.health is Health.KEY_REFUSED:
            while self._needing_the_key:
                self._needing_the_key.pop().cancel()
        elif not self._needing_the_key:
            loops = [
                run_forever(self._canceller.step, self._cancel_bell, self._context.timings),
                run_forever(self._read_hinted, self._hint_bell, self._context.timings),
                *([self.stream.run()] if self.stream else []),
                *([run_forever(self._funds.step, Wakeup(), self._context.timings)] if self._funds.is_needed else []),
            ]
            self._needing_the_key = [self._tasks.spawn(loop) for loop in loops]

    def _stream_changed(self) -> None:
        # Orders may have been placed elsewhere during the gap.
        if self.stream and self.stream.is_up:
            self._swept_at = -math.inf
        self._poll_bell.set()

    async def _take(self, item: OrderReport | Hint) -> None:
        if isinstance(item, Hint):
            self.hint(item)
            return
        try:
            await self._order_tracker.record(self.link, [item])
        except DatabaseUnavailable:
            # The stream is sound. The poll keeps trying until the database is back.
            self._poll_bell.set()

    async def _read_hinted(self) -> None:
        if not self._hints:
            return
        if self.stream:
            await asyncio.sleep(self._context.timings.hint_seconds)
        hinted, self._hints = self._hints, set()
        try:
            known = await self._context.db.read(orders.with_exchange_ids, self.link.account_id, hinted)
            # An id that we do not know is never read by itself: a false hint could dig up an old fill.
            if len(known) < len(hinted):
                self._poll_bell.set()
            await self._reconciler.refresh_orders(
                self.link, [order for order in known if order.state is not OrderStatus.FILLED]
            )
        except (ExchangeError, DatabaseUnavailable):
            self._poll_bell.set()

    async def _poll(self) -> float:
        # After a failure, no bell cuts the rest short.
        if (too_early := self._not_before - time.monotonic()) > 0:
            return too_early
        try:
            await self._look()
        except KeyRefused as error:
            rest = await self.monitor.key_refused(str(error))
        except ExchangeError as error:
            log.info("poll failed", account=self.link.account_id, reason=str(error))
            rest = await self.monitor.failed(str(error))
        except DatabaseUnavailable:
            raise
        except Exception:
            log.exception("poll failed", account=self.link.account_id)
            rest = await self.monitor.failed("The service hit an error of its own.")
        else:
            await self.monitor.succeeded(self.stream.is_up if self.stream else None)
            return self._rest(await self._reconciler.tracked_orders(self.link))
        self._not_before = time.monotonic() + rest
        return rest

    async def _look(self) -> None:
        reconciler, account_conn = self._reconciler, self.link
        reported: set[str] = set()
        failures: list[ExchangeError] = []
        # Positions first, so that the orders which explain a change are read after it.
        if account_conn.is_leveraged:
            with _noting(failures):
                await self._position_tracker.read(account_conn)
        with _noting(failures):
            reported, filled = await reconciler.catch_up(account_conn)
            if filled and self.stream:
                self.stream.suspect()
        unread = [order for order in await reconciler.tracked_orders(account_conn) if order.exchange_id not in reported]
        not_found = await reconciler.refresh_orders(account_conn, unread)
        if failures:
            raise failures[0]
        await self._note_missing(not_found)
        self._awaits_explanation = account_conn.is_leveraged and await self._liquidations.detect(account_conn)
        if snapshot := self._position_tracker.latest(account_conn.account_id, account_conn.kind):
            await self._audit.check(snapshot.exposure.positions, filled, self._awaits_explanation)
        if not self._is_used:
            is_holding = bool(snapshot and snapshot.exposure.positions)
            self._is_used = is_holding or await self._context.db.read(
                orders.any_in, account_conn.account_id, account_conn.kind
            )
        if time.monotonic() - self._swept_at >= self._sweep_seconds:
            self._swept_at = time.monotonic()
            if not await reconciler.sweep_open_orders(account_conn):
                self._swept_at = -math.inf
        with suppress(ExchangeError):
            await account_conn.venue.markets(_RULES_REFRESH_SECONDS)
        await self._last_prices.refresh(account_conn.venue)

    async def _note_missing(self, not_found: Sequence[Order]) -> None:
        now = time.monotonic()
        self._missing_since = {o.id: self._missing_since.get(o.id, now) for o in not_found if o.state in RESTING}
        for order_id, since in self._missing_since.items():
            if now - since >= self._context.timings.missing_after_seconds:
                await self._order_tracker.mark_failed(self.link, order_id, OrderStatus.MISSING)

    def _rest(self, watched: Sequence[Order]) -> float:
        timings = self._context.timings
        if self._awaits_explanation:
            return timings.eager_seconds
        snapshot = self._position_tracker.latest(self.link.account_id, self.link.kind)
        if not watched and not (snapshot and snapshot.exposure.positions):
            if not self._may_rest_long:
                return timings.polling_idle_seconds
            return self._until_turn(timings.streaming_idle_seconds if self._is_used else timings.unused_seconds)
        slowest = timings.streaming_open_seconds if self._is_streaming else timings.polling_open_seconds
        now = self._context.clock()
        youngest = min(((now - o.created_at).total_seconds() for o in watched if o.is_due), default=math.inf)
        return min(slowest, max(timings.eager_seconds, youngest / 4))

    def _until_turn(self, period: float) -> float:
        """Accounts start and reconnect together, and would poll together for ever, so each has its own moment."""
        now, tick = time.monotonic(), self._context.timings.streaming_idle_seconds / _BUNCHES
        rest = period * max(0.1, 1 - (now / period + self._phase) % 1)
        return rest + -(now + rest) % tick


@contextmanager
def _noting(failures: list[ExchangeError]) -> Iterator[None]:
    """One route that fails must not stop what the others can tell."""
    try:
        yield
    except KeyRefused:
        raise
    except ExchangeError as error:
        failures.append(error)
