"""The lengths of Coinstore's candles, and where they begin."""

from datetime import datetime, timedelta, timezone

from botsvc.sandbox.exchanges.coinstore.markets import LISTED_AT

MINUTE = 60
HOUR = 60 * MINUTE
DAY = 24 * HOUR
MONTH = "mon_1"
SECONDS = {
    "min_1": MINUTE,
    "min_5": 5 * MINUTE,
    "min_15": 15 * MINUTE,
    "min_30": 30 * MINUTE,
    "hour_1": HOUR,
    "hour_4": 4 * HOUR,
    "hour_12": 12 * HOUR,
    "day_1": DAY,
    "week_1": 7 * DAY,
}
INTERVALS = (*SECONDS, MONTH)
# REST asks by other names than it answers in, and has no month.
REST_PERIODS = dict(
    zip(("1min", "5min", "15min", "30min", "60min", "4hour", "12hour", "1day", "1week"), SECONDS, strict=True)
)
# The one weekly candle in the reference opens on a Monday, at midnight in this zone.
ZONE = timezone(timedelta(hours=8))
A_MONDAY = int(datetime(2018, 1, 1, tzinfo=ZONE).timestamp())


def span_at(interval: str, at: int) -> tuple[int, int]:
    """The first second of the candle that holds this moment, and that of the next."""
    if interval == MONTH:
        first = datetime.fromtimestamp(at, ZONE).replace(day=1, hour=0, minute=0, second=0)
        return int(first.timestamp()), int((first + timedelta(days=32)).replace(day=1).timestamp())
    start = at - (at - A_MONDAY) % SECONDS[interval]
    return start, start + SECONDS[interval]


def spans_until(interval: str, at: int, count: int) -> list[tuple[int, int]]:
    """Oldest first. The last holds this moment."""
    spans: list[tuple[int, int]] = []
    while len(spans) < count and at >= LISTED_AT:
        spans.append(span_at(interval, at))
        at = spans[-1][0] - 1
    return spans[::-1]
