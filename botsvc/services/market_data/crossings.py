"""Reads the candles of a past period, to find which stops the price crossed in it."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime

from botsvc.domain.downtime import WatchedStop, with_crossing
from botsvc.domain.errors import Refusal
from botsvc.exchanges.data_ports import HasCandles
from botsvc.exchanges.errors import ExchangeError
from botsvc.exchanges.ports import Venue

# Every exchange gives this many in one request.
_MAX_CANDLES = 200
# For the partial candles at both ends, and for the time until the request is answered.
_SPARE_CANDLES = 4


async def find_crossings(
    venue: Venue, stops: Sequence[WatchedStop], since: datetime, until: datetime, timeout_seconds: float
) -> Sequence[WatchedStop]:
    """Return one market's stops with their crossings, or unchanged if its candles cannot be read in time."""
    if not isinstance(venue, HasCandles):
        return stops
    fitting = [each for each in venue.intervals if (until - since) // each + _SPARE_CANDLES <= _MAX_CANDLES]
    interval = min(fitting, default=max(venue.intervals))
    count = min(_MAX_CANDLES, (until - since) // interval + _SPARE_CANDLES)
    with suppress(ExchangeError, Refusal, TimeoutError):
        async with asyncio.timeout(timeout_seconds):
            candles = await venue.candles(stops[0].position.pair, interval, count)
        return [with_crossing(stop, candles, interval, since, until) for stop in stops]
    return stops
