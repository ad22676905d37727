"""Keeps one account's ledger true, in one kind of market. Streams and callbacks are fast; polls are true."""

import asyncio
import math
import random
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import structlog

from botsvc.domain.markets import MarketKind
from botsvc.domain.orders import RESTING, Order, OrderReport, State
from botsvc.domain.people import Health
from botsvc.errors import Unavailable
from botsvc.exchanges.errors import ExchangeError, KeyRefused
from botsvc.exchanges.ports import Hint, Streams
from botsvc.exchanges.reconnect import Reconnecting
from botsvc.services.audit import Audit
from botsvc.services.canceller import Canceller
from botsvc.services.core import Core
from botsvc.services.endings import Endings
from botsvc.services.funds_watch import FundsWatch
from botsvc.services.health import HealthMonitor
from botsvc.services.ledger import Ledger
from botsvc.services.links import Link
from botsvc.services.reconcile import Reconciler
from botsvc.services.rough_prices import RoughPrices
from botsvc.services.sightings import Sightings
from botsvc.storage import orders
from botsvc.tasks import Bell, Tasks, repeat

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
class Tools:
    ledger: Ledger
    reconciler: Reconciler
    sightings: Sightings
    endings: Endings
    rough_prices: RoughPrices


class Watcher:
    def __init__(self, core: Core, link: Link, health: Health, tools: Tools) -> None:
        self.link = link
        self._core = core
        self._ledger, self._reconciler = tools.ledger, tools.reconciler
        self._sightings, self._endings = tools.sightings, tools.endings
        self._rough_prices = tools.rough_prices
        self.monitor = HealthMonitor(core, link, health, on_change=self._follow_health)
        self._canceller = Canceller(core, link, tools.ledger, tools.reconciler)
        self._audit = Audit(core, link)
        self._funds = FundsWatch(core, link)
        self._poll_bell, self._hint_bell, self._cancel_bell = Bell(), Bell(), Bell()
        self.stream = (
            Reconnecting(link.session.stream, core.pace, self._take, on_change=self._stream_changed)
            if isinstance(link.session, Streams)
            else None
        )
        self._tasks = Tasks()
        self._needing_the_key: list[asyncio.Task[None]] = []
        self._hints: set[str] = set()
        self._not_before = 0.0
        self._swept_at = -math.inf
        self._missing_since: dict[int, float] = {}
        self._awaits_explanation = False
        self._is_used = link.is_first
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
        pace, is_dormant = self._core.pace, self._may_rest_long and not self._is_used
        return _UNUSED_POLLS_A_SWEEP * pace.unused_seconds if is_dormant else pace.sweep_seconds

    def start(self) -> None:
        self._tasks.spawn(repeat(self._poll, self._poll_bell, self._core.pace))
        self._follow_health()

    async def stop(self) -> None:
        await self._tasks.stop()

    def orders_changed(self) -> None:
        self._poll_bell.ring()
        self._cancel_bell.ring()

    def hint(self, hint: Hint) -> None:
        if hint.exchange_id is None or len(self._hints) >= _MOST_HINTS:
            self._poll_bell.ring()
        else:
            self._hints.add(hint.exchange_id)
            self._hint_bell.ring()

    def _follow_health(self) -> None:
        """While the key is refused, only the poll goes on, and rarely."""
        if self.monitor.health is Health.KEY_REFUSED:
            while self._needing_the_key:
                self._needing_the_key.pop().cancel()
        elif not self._needing_the_key:
            loops = [
                repeat(self._canceller.step, self._cancel_bell, self._core.pace),
                repeat(self._read_hinted, self._hint_bell, self._core.pace),
                *([self.stream.run()] if self.stream else []),
                *([repeat(self._funds.step, Bell(), self._core.pace)] if self._funds.is_needed else []),
            ]
            self._needing_the_key = [self._tasks.spawn(loop) for loop in loops]

    def _stream_changed(self) -> None:
        # Orders may have been placed elsewhere during the gap.
        if self.stream and self.stream.is_up:
            self._swept_at = -math.inf
        self._poll_bell.ring()

    async def _take(self, item: OrderReport | Hint) -> None:
        if isinstance(item, Hint):
            self.hint(item)
            return
        try:
            await self._ledger.record(self.link, [item])
        except Unavailable:
            # The stream is sound. The poll keeps trying until the database is back.
            self._poll_bell.ring()

    async def _read_hinted(self) -> None:
        if not self._hints:
            return
        if self.stream:
            await asyncio.sleep(self._core.pace.hint_seconds)
        hinted, self._hints = self._hints, set()
        try:
            known = await self._core.db.read(orders.with_exchange_ids, self.link.account_id, hinted)
            # An id that we do not know is never read by itself: a false hint could dig up an old fill.
            if len(known) < len(hinted):
                self._poll_bell.ring()
            await self._reconciler.read(self.link, [order for order in known if order.state is not State.FILLED])
        except (ExchangeError, Unavailable):
            self._poll_bell.ring()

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
        except Unavailable:
            raise
        except Exception:
            log.exception("poll failed", account=self.link.account_id)
            rest = await self.monitor.failed("The service hit an error of its own.")
        else:
            await self.monitor.succeeded(self.stream.is_up if self.stream else None)
            return self._rest(await self._reconciler.watched(self.link))
        self._not_before = time.monotonic() + rest
        return rest

    async def _look(self) -> None:
        reconciler, link = self._reconciler, self.link
        reported: set[str] = set()
        failures: list[ExchangeError] = []
        # Positions first, so that the orders which explain a change are read after it.
        if link.is_leveraged:
            with _noting(failures):
                await self._sightings.read(link)
        with _noting(failures):
            reported, filled = await reconciler.catch_up(link)
            if filled and self.stream:
                self.stream.suspect()
        unread = [order for order in await reconciler.watched(link) if order.exchange_id not in reported]
        not_found = await reconciler.read(link, unread)
        if failures:
            raise failures[0]
        await self._note_missing(not_found)
        self._awaits_explanation = link.is_leveraged and await self._endings.settle(link)
        if sighting := self._sightings.latest(link.account_id, link.kind):
            await self._audit.check(sighting.exposure.positions, filled, self._awaits_explanation)
        if not self._is_used:
            is_holding = bool(sighting and sighting.exposure.positions)
            self._is_used = is_holding or await self._core.db.read(orders.any_in, link.account_id, link.kind)
        if time.monotonic() - self._swept_at >= self._sweep_seconds:
            self._swept_at = time.monotonic()
            if not await reconciler.sweep(link):
                self._swept_at = -math.inf
        with suppress(ExchangeError):
            await link.venue.markets(_RULES_REFRESH_SECONDS)
        await self._rough_prices.refresh(link.venue)

    async def _note_missing(self, not_found: Sequence[Order]) -> None:
        now = time.monotonic()
        self._missing_since = {o.id: self._missing_since.get(o.id, now) for o in not_found if o.state in RESTING}
        for order_id, since in self._missing_since.items():
            if now - since >= self._core.pace.missing_after_seconds:
                await self._ledger.fail(self.link, order_id, State.MISSING)

    def _rest(self, watched: Sequence[Order]) -> float:
        pace = self._core.pace
        if self._awaits_explanation:
            return pace.eager_seconds
        sighting = self._sightings.latest(self.link.account_id, self.link.kind)
        if not watched and not (sighting and sighting.exposure.positions):
            if not self._may_rest_long:
                return pace.polling_idle_seconds
            return self._until_turn(pace.streaming_idle_seconds if self._is_used else pace.unused_seconds)
        slowest = pace.streaming_open_seconds if self._is_streaming else pace.polling_open_seconds
        now = self._core.clock()
        youngest = min(((now - o.created_at).total_seconds() for o in watched if o.is_due), default=math.inf)
        return min(slowest, max(pace.eager_seconds, youngest / 4))

    def _until_turn(self, period: float) -> float:
        """Accounts start and reconnect together, and would poll together for ever, so each has its own moment."""
        now, tick = time.monotonic(), self._core.pace.streaming_idle_seconds / _BUNCHES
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
