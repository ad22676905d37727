"""An exchange's time of day, learnt from the Date header of its replies."""

import time
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime

from botsvc.clock import Clock
from botsvc.exchanges.errors import ExchangeError, NotSent

# The header has whole seconds, so a smaller difference is noise.
_TOLERANCE = timedelta(seconds=2)

_Reading = tuple[datetime, float]


class ServerClock:
    def __init__(self, clock: Clock, ask_anything: Callable[[], Awaitable[object]]) -> None:
        self._clock = clock
        self._ask_anything = ask_anything
        # Anchored to the monotonic clock, so that a jump of ours between two replies is caught too.
        self._anchor: _Reading | None = None
        self._dissent: _Reading | None = None
        self._has_heard = False

    async def learn(self) -> None:
        """Before a signed request, which a wrong time would get refused."""
        for _ in range(2):
            if self._has_heard and (self._anchor or not self._dissent):
                return
            try:
                await self._ask_anything()
            except ExchangeError as error:
                raise NotSent(str(error)) from None

    def observe(self, date_header: str | None) -> None:
        """One odd reply may come from a cache or a sick server, so a jump is believed only when the next agrees."""
        self._has_heard = True
        try:
            said = parsedate_to_datetime(date_header or "")
        except ValueError:
            return
        said = said.replace(tzinfo=said.tzinfo or UTC) + timedelta(seconds=0.5)
        expected = [self.now(), *([_carried_forward(self._dissent)] if self._dissent else [])]
        if any(abs(said - each) <= _TOLERANCE for each in expected):
            self._anchor, self._dissent = (said, time.monotonic()), None
        else:
            self._dissent = (said, time.monotonic())

    def set(self, said: datetime | None) -> None:
        """From a route that tells the time, which is trusted at once."""
        if said is not None:
            self._anchor, self._dissent, self._has_heard = (said, time.monotonic()), None, True

    def now(self) -> datetime:
        return self._clock() + self._lead()

    def earliest(self) -> datetime:
        """The earlier of its time and ours, for a nonce that must never be from the future."""
        return self._clock() + min(self._lead(), timedelta())

    def to_ours(self, theirs: datetime | None) -> datetime | None:
        return None if theirs is None else theirs - self._lead()

    def _lead(self) -> timedelta:
        if self._anchor is None:
            return timedelta()
        lead = _carried_forward(self._anchor) - self._clock()
        return lead if abs(lead) > _TOLERANCE else timedelta()


def _carried_forward(reading: _Reading) -> datetime:
    said, heard_at = reading
    return said + timedelta(seconds=time.monotonic() - heard_at)
