"""An estimate of an exchange's clock, taken from the Date header of its replies."""

import time
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime

from botsvc.common.clock import Clock
from botsvc.exchanges.errors import ExchangeError, NotSent

# The Date header has whole seconds, so a smaller difference is noise.
_TOLERANCE = timedelta(seconds=2)
# A nonce from the future locks a key out until that time has come.
_MAX_NONCE_OFFSET = timedelta(minutes=2)
# How long past offsets are remembered. This must exceed the time between reading a report and storing it, even while
# the database is down.
_OFFSET_HISTORY_SECONDS = 300

# The exchange's time, and time.monotonic() when it was received.
_Reading = tuple[datetime, float]


class ServerClock:
    """Tracks the offset between an exchange's clock and ours, and converts times between them.

    `ask_anything` makes any unsigned request, whose reply is expected to reach `observe` or `set`.
    """

    def __init__(self, clock: Clock, ask_anything: Callable[[], Awaitable[object]]) -> None:
        self._clock = clock
        self._probe = ask_anything
        # The last accepted reading. It is tied to the monotonic clock, so that a jump of our own clock between two
        # replies is caught too.
        self._anchor: _Reading | None = None
        # A reading that disagreed with the estimate, kept until the next one confirms or replaces it.
        self._outlier: _Reading | None = None
        self._has_reply = False
        # Each offset that to_ours() has used, in whole seconds, and when it was last used.
        self._offsets_used: dict[int, float] = {}

    async def learn(self) -> None:
        """Make sure that the exchange's time has been read, with up to two requests if it has not.

        Call this before a signed request, which the exchange would refuse if its time were wrong. Raises `NotSent` if a
        request fails.
        """
        for _ in range(2):
            if self._has_reply and (self._anchor or not self._outlier):
                return
            try:
                await self._probe()
            except ExchangeError as error:
                raise NotSent(str(error)) from None

    def observe(self, date_header: str | None) -> None:
        """Update the estimate from a reply's Date header.

        One odd reply may come from a cache or a faulty server, so a jump is accepted only when the next reply agrees.
        """
        self._has_reply = True
        try:
            server_time = parsedate_to_datetime(date_header or "")
        except ValueError:
            return
        server_time = server_time.replace(tzinfo=server_time.tzinfo or UTC) + timedelta(seconds=0.5)
        expected = [self.now(), *([_extrapolate(self._outlier)] if self._outlier else [])]
        if any(abs(server_time - each) <= _TOLERANCE for each in expected):
            self._anchor, self._outlier = (server_time, time.monotonic()), None
        else:
            self._outlier = (server_time, time.monotonic())

    def set(self, said: datetime | None) -> None:
        """Set the estimate from an endpoint that returns the server's time, which needs no confirmation."""
        if said is not None:
            self._anchor, self._outlier, self._has_reply = (said, time.monotonic()), None, True

    def now(self) -> datetime:
        """Return the current time by the exchange's clock."""
        return self._clock() + self._offset()

    def for_nonce(self) -> datetime:
        """Return the time to build a nonce from.

        This is the exchange's time, which does not go back when our clock is adjusted. It is capped at two minutes
        ahead of ours, in case the estimate is wrong.
        """
        return self._clock() + min(self._offset(), _MAX_NONCE_OFFSET)

    def to_ours(self, theirs: datetime | None) -> datetime | None:
        """Convert a time from the exchange's clock to ours."""
        if theirs is None:
            return None
        offset = self._offset()
        self._offsets_used[round(offset.total_seconds())] = time.monotonic()
        return theirs - offset

    def conversions(self, theirs: datetime) -> list[datetime]:
        """Return every value that `to_ours` may recently have returned for this exchange time.

        They differ when our clock has just been adjusted.
        """
        since = time.monotonic() - _OFFSET_HISTORY_SECONDS
        self._offsets_used = {offset: used_at for offset, used_at in self._offsets_used.items() if used_at > since}
        return [theirs - self._offset(), *(theirs - timedelta(seconds=offset) for offset in self._offsets_used)]

    def _offset(self) -> timedelta:
        """Return how far the exchange's clock is ahead of ours, or zero if that is unknown or within tolerance."""
        if self._anchor is None:
            return timedelta()
        offset = _extrapolate(self._anchor) - self._clock()
        return offset if abs(offset) > _TOLERANCE else timedelta()


def _extrapolate(reading: _Reading) -> datetime:
    """Return the exchange's current time according to an earlier reading."""
    server_time, received_at = reading
    return server_time + timedelta(seconds=time.monotonic() - received_at)
