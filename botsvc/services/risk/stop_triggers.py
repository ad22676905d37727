"""Fires emulated stops when the mark price reaches them, and moves trailing stops."""

from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta
from decimal import Context, Decimal
from functools import partial

from sqlalchemy import Connection

from botsvc.common.timings import Timings
from botsvc.domain.amounts import HUNDRED
from botsvc.domain.job_base import OrderSource
from botsvc.domain.jobs import ClosePosition
from botsvc.domain.markets import Pair
from botsvc.domain.orders import OrderOrigin, OrderPurpose
from botsvc.services.risk.monitor_state import MonitorState, PendingWrite
from botsvc.services.tracking.follow_ups import AUTOMATIC_JOB_LIFETIME
from botsvc.storage.repositories import emulated_stops, jobs
from botsvc.storage.repositories.emulated_stops import EmulatedStop

_MAX_REFIRE_DOUBLINGS = 6
_EIGHT_DIGITS = Context(prec=8)
# Each move of a trailing stop is a database write, so it moves only by more than this share of its price.
_MIN_TRAIL_MOVE = Decimal("0.0001")


def check_stops(
    state: MonitorState, marks: Mapping[Pair, Decimal], now: datetime, timings: Timings
) -> Iterator[PendingWrite]:
    """Yield a write for each stop that must fire or move at these marks.

    A stop stays until its position is gone, so one whose close failed fires again, after a delay that doubles.
    """
    for stop in state.stops:
        ref, mark = stop.position, marks.get(stop.position.pair)
        position = state.exposure.find(ref)
        is_open = position is not None and stop.position_id in (None, position.id)
        delay = timings.refire_seconds * 2 ** min(stop.times_fired - 1, _MAX_REFIRE_DOUBLINGS)
        may_fire = stop.fired_at is None or now - stop.fired_at >= timedelta(seconds=delay)
        if mark and may_fire and is_open and stop.exit.is_reached(ref.side, stop.price, mark):
            yield partial(_fire, account_id=state.account.id, stop=stop, now=now)
        elif mark and is_open and stop.trail:
            new_price = _EIGHT_DIGITS.plus(mark * (1 - ref.side.sign * stop.trail / HUNDRED))
            if ref.side.sign * (new_price - stop.price) > stop.price * _MIN_TRAIL_MOVE:
                yield partial(emulated_stops.move, stop=stop, price=new_price)


def _fire(connection: Connection, account_id: int, stop: EmulatedStop, now: datetime) -> None:
    """Mark the stop as fired, and queue a close of its whole position."""
    if emulated_stops.mark_fired(connection, stop, now):
        close = ClosePosition(
            stop.position, HUNDRED, role=OrderPurpose(stop.exit.value), source=OrderSource(OrderOrigin.GUARD)
        )
        jobs.add(connection, account_id, close, now, now + AUTOMATIC_JOB_LIFETIME)
