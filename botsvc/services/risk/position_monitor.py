"""The guard's judgement of one account in one kind of market: what to warn of, and which held stops to fire."""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Context, Decimal
from functools import partial
from itertools import product

from sqlalchemy import Connection

from botsvc.domain.accounts import Account
from botsvc.domain.amounts import HUNDRED, ZERO
from botsvc.domain.events import GuardDataStale, MarkedPosition, RiskWarning
from botsvc.domain.intents import MarginMode
from botsvc.domain.job_base import OrderSource
from botsvc.domain.jobs import AdjustMargin, ClosePosition, PositionPayload
from botsvc.domain.liquidation import LiquidationRisk, WarningState, margin_helps, next_warning_state, risk_of
from botsvc.domain.markets import MarketKind, Pair
from botsvc.domain.orders import OrderOrigin, OrderPurpose
from botsvc.domain.positions import AccountPositions, Position
from botsvc.domain.preferences import Preferences, RescueMode
from botsvc.services.base.context import ServiceContext
from botsvc.services.market_data.mark_prices import Band, MarkFeed
from botsvc.services.tracking.follow_ups import AUTOMATIC_JOB_LIFETIME
from botsvc.storage.repositories import emulated_stops, jobs, outbox, positions, risk_warnings
from botsvc.storage.repositories.emulated_stops import EmulatedStop

PendingWrite = Callable[[Connection], None]

_CROSS, _BLIND = "cross", "blind"
_LONGEST_REFIRE_DOUBLINGS = 6
_EIGHT_DIGITS = Context(prec=8)
# A trailing stop is stored each time that it moves, so it moves by at least this share.
_SMALLEST_MOVE = Decimal("0.0001")
_HALF = Decimal(50)
# Shares of the mark, widest first.
_BAND_WIDTHS = (Decimal("0.08"), Decimal("0.02"), Decimal("0.005"))
_MOST_BANDED_PAIRS = 3


@dataclass(frozen=True)
class MonitorState:
    """All that a sentry knows, apart from the marks."""

    account: Account
    preferences: Preferences
    exposure: AccountPositions
    alarms: dict[str, WarningState]
    stops: list[EmulatedStop]


class PositionMonitor:
    def __init__(self, context: ServiceContext, kind: MarketKind, feed: MarkFeed, briefing: MonitorState) -> None:
        self._context = context
        self._kind = kind
        self._feed = feed
        self._capabilities = context.exchanges[briefing.account.exchange].venues[kind].traits
        self._posted_at = time.monotonic()
        self._followed_since: dict[Pair, float] = {}
        self.briefing = briefing

    @property
    def pairs(self) -> set[Pair]:
        return {position.ref.pair for position in self.briefing.exposure.positions}

    def judge(self, read_at: float | None) -> list[PendingWrite]:
        """What is due, as writes for one transaction. `read_at` is when the account was last read whole."""
        now, marks = self._context.clock(), self._marks(read_at)
        return [*self._fire_stops(marks, now), *self._sound_alarms(marks, now), *self._check_sight(read_at, now)]

    def calm_bands(self, read_at: float | None) -> dict[Pair, Band]:
        """Marks that would call for nothing. Risk only grows toward a band's ends, so its corners are tried."""
        now, marks = self._context.clock(), self._marks(read_at)
        if self.is_waiting or len(marks) < len(self.pairs) or len(marks) > _MOST_BANDED_PAIRS:
            return {}
        for width in _BAND_WIDTHS:
            bands = {pair: (mark - mark * width, mark + mark * width) for pair, mark in marks.items()}
            corners = (dict(zip(bands, corner, strict=True)) for corner in product(*bands.values()))
            if not any(any(self._fire_stops(each, now)) or any(self._sound_alarms(each, now)) for each in corners):
                return bands
        return {}

    @property
    def is_waiting(self) -> bool:
        """Whether time alone may soon call for something: a repeat, a stop's second try, or the end of blindness."""
        return bool(self.briefing.alarms) or any(stop.fired_at for stop in self.briefing.stops)

    def _marks(self, read_at: float | None) -> Mapping[Pair, Decimal]:
        # Stored positions may have ended while the service was down, so the first read is given a moment.
        is_early = time.monotonic() - self._posted_at < self._context.timings.explain_seconds
        if is_early and read_at is None and self._kind is not MarketKind.SPOT:
            return {}
        return self._feed.usable(self.pairs)

    def _fire_stops(self, marks: Mapping[Pair, Decimal], now: datetime) -> Iterator[PendingWrite]:
        """A stop stays until its position is gone, so one whose close failed fires again."""
        for stop in self.briefing.stops:
            ref, mark = stop.position, marks.get(stop.position.pair)
            position = self.briefing.exposure.find(ref)
            is_open = position is not None and stop.position_id in (None, position.id)
            rest = self._context.timings.refire_seconds * 2 ** min(stop.times_fired - 1, _LONGEST_REFIRE_DOUBLINGS)
            is_rested = stop.fired_at is None or now - stop.fired_at >= timedelta(seconds=rest)
            if mark and is_rested and is_open and stop.exit.is_reached(ref.side, stop.price, mark):
                yield partial(self._fire, stop=stop, now=now)
            elif mark and is_open and stop.trail:
                trailed = _EIGHT_DIGITS.plus(mark * (1 - ref.side.sign * stop.trail / HUNDRED))
                if ref.side.sign * (trailed - stop.price) > stop.price * _SMALLEST_MOVE:
                    yield partial(emulated_stops.move, stop=stop, price=trailed)

    def _fire(self, connection: Connection, stop: EmulatedStop, now: datetime) -> None:
        if emulated_stops.mark_fired(connection, stop, now):
            self._queue(
                connection,
                ClosePosition(
                    stop.position, HUNDRED, role=OrderPurpose(stop.exit.value), source=OrderSource(OrderOrigin.GUARD)
                ),
                now,
            )

    def _sound_alarms(self, marks: Mapping[Pair, Decimal], now: datetime) -> Iterator[PendingWrite]:
        briefing, subjects = self.briefing, self._subjects()
        repeat = timedelta(seconds=self._context.timings.warning_repeat_seconds)
        for subject, group in subjects.items():
            is_measurable = all(each.ref.pair in marks for each in group) and (
                subject != _CROSS or briefing.exposure.pool
            )
            if not is_measurable:
                continue
            risk, before = risk_of(group[0], briefing.exposure, marks), briefing.alarms.get(subject, WarningState())
            after = next_warning_state(before, risk.percent if risk else ZERO, briefing.preferences.steps, now, repeat)
            if after != before:
                marked = sorted(
                    (MarkedPosition(each, marks[each.ref.pair]) for each in group),
                    key=lambda m: m.position.profit(m.mark),
                )
                yield partial(self._sound, subject=subject, marked=tuple(marked), risk=risk, before=before, after=after)
        if over := briefing.alarms.keys() - subjects.keys() - {_BLIND}:
            yield partial(risk_warnings.remove, account_id=briefing.account.id, kind=self._kind, subjects=over)

    def _subjects(self) -> dict[str, list[Position]]:
        subjects: dict[str, list[Position]] = {}
        for position in self.briefing.exposure.positions:
            subject = _CROSS if position.terms.mode is MarginMode.CROSS else f"position {position.id}"
            subjects.setdefault(subject, []).append(position)
        return subjects

    def _sound(
        self,
        connection: Connection,
        subject: str,
        marked: tuple[MarkedPosition, ...],
        risk: LiquidationRisk | None,
        before: WarningState,
        after: WarningState,
    ) -> None:
        account, preferences, now = self.briefing.account, self.briefing.preferences, self._context.clock()
        if after.step == before.step:
            alarm_id = risk_warnings.mark_repeated(connection, account.id, self._kind, subject, now)
        else:
            alarm_id = risk_warnings.save(connection, account.id, self._kind, subject, after)
            for each in marked:
                positions.change(connection, each.position.id, last_step=after.step)
        if alarm_id is None or risk is None or after.step < before.step:
            return

        worst = marked[0].position
        can_add_margin = self._capabilities.changes_margin and subject != _CROSS and margin_helps(worst)
        rescue: RescueMode | None = (
            preferences.rescue if after.step > before.step and after.step >= preferences.rescue_step else RescueMode.OFF
        )
        if rescue is RescueMode.TOP_UP and can_add_margin:
            self._queue(connection, AdjustMargin(worst.ref, None), now)
        elif rescue is RescueMode.REDUCE and self._capabilities.closes_part:
            self._queue(connection, ClosePosition(worst.ref, _HALF, source=OrderSource(OrderOrigin.GUARD)), now)
        elif rescue is not RescueMode.OFF:
            rescue = None
        warning = RiskWarning(
            account=self._context.label(account),
            alarm_id=alarm_id,
            positions=marked,
            risk=risk,
            step=after.step,
            is_last_step=after.step >= preferences.steps[-1],
            top_up=risk.top_up(preferences.steps),
            can_add_margin=can_add_margin,
            can_close_part=self._capabilities.closes_part,
            rescue=rescue,
        )
        outbox.add_replacing(connection, account.user_id, warning, now, f"risk {account.id} {self._kind} {subject}")

    def _check_sight(self, read_at: float | None, now: datetime) -> Iterator[PendingWrite]:
        clock, pairs = time.monotonic(), self.pairs
        self._followed_since = {pair: self._followed_since.get(pair, clock) for pair in pairs}
        too_old = clock - self._context.timings.blind_after_seconds
        heard = {
            f"the price of {pair.symbol}": (self._feed.updated_at(pair), self._followed_since[pair]) for pair in pairs
        }
        heard |= (
            {"your positions": (read_at or 0, self._posted_at)} if pairs and self._kind is not MarketKind.SPOT else {}
        )
        was_blind = _BLIND in self.briefing.alarms
        # A restart gives a fresh minute before blindness is declared, but only real data ends it.
        unseen = sorted(what for what, (at, since) in heard.items() if (at if was_blind else max(at, since)) < too_old)
        if bool(unseen) != was_blind:
            yield partial(self._tell_of_sight, unseen=tuple(unseen), now=now)

    def _tell_of_sight(self, connection: Connection, unseen: tuple[str, ...], now: datetime) -> None:
        account = self.briefing.account
        if unseen:
            risk_warnings.save(connection, account.id, self._kind, _BLIND, WarningState(told_at=now))
        else:
            risk_warnings.remove(connection, account.id, self._kind, [_BLIND])
        outbox.add(
            connection,
            account.user_id,
            GuardDataStale(self._context.label(account), unseen, len(self.briefing.stops)),
            now,
        )

    def _queue(self, connection: Connection, payload: PositionPayload, now: datetime) -> None:
        jobs.add(connection, self.briefing.account.id, payload, now, now + AUTOMATIC_JOB_LIFETIME)
