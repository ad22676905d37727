"""Coinstore's candle intervals, and the time zone that they are aligned to."""

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.history import DAY, HOUR, MINUTE, MONTH, WEEK

INTERVALS = {
    "min_1": MINUTE,
    "min_5": 5 * MINUTE,
    "min_15": 15 * MINUTE,
    "min_30": 30 * MINUTE,
    "hour_1": HOUR,
    "hour_4": 4 * HOUR,
    "hour_12": 12 * HOUR,
    "day_1": DAY,
    "week_1": WEEK,
    "mon_1": MONTH,
}
# REST requests name the intervals differently from replies, and have no monthly interval.
REST_PERIODS = dict(
    zip(("1min", "5min", "15min", "30min", "60min", "4hour", "12hour", "1day", "1week"), INTERVALS, strict=False)
)
# The one weekly candle in the reference opens on a Monday, at midnight in a zone this far ahead of UTC.
ZONE_SECONDS = 8 * HOUR


class ZoneClock(Clock):
    """The exchange's clock shifted by ZONE_SECONDS, so that candles begin at midnight in that zone."""

    def __init__(self, clock: Clock) -> None:
        super().__init__()
        self._clock = clock

    def now(self) -> float:
        return self._clock.now() + ZONE_SECONDS
