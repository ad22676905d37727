"""An exchange's time of day, learnt from the Date header of its replies."""

import time
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime

from botsvc.common.clock import Clock
from botsvc.exchanges.errors import ExchangeError, NotSent

# The header has whole seconds, so a smaller difference is noise.
_TOLERANCE = timedelta(seconds=2)
# A nonce from the future locks a key out until that time has come.
_MOST_NONCE_LEAD = timedelta(minutes=2)
# Longer than a report is held between its reading and its storing, with the database away.
_REPORT_LIFE_SECONDS = 300

_Reading = tuple[datetime, float]


class ServerClock:
    def __init__(self, clock: Clock, ask_anything: Callable[[], Awaitable[object]]) -> None:
        self._clock = clock
        self._ask_anything = ask_anything
        # Anchored to the monotonic clock, so that a jump of ours between two replies is caught too.
        self._anchor: _Reading | None = None
        self._dissent: _Reading | None = None
        self._has_heard = False
        # Each lead that times were converted by, in whole seconds, and when it last was.
        self._leads_used: dict[int, float] = {}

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

    def for_nonce(self) -> datetime:
        """Its time, which does not go back when ours is set; but never far ahead of ours, in case it is wrong."""
        return self._clock() + min(self._lead(), _MOST_NONCE_LEAD)

    def to_ours(self, theirs: datetime | None) -> datetime | None:
        if theirs is None:
            return None
        lead = self._lead()
        self._leads_used[round(lead.total_seconds())] = time.monotonic()
        return theirs - lead

    def conversions(self, theirs: datetime) -> list[datetime]:
        """All that to_ours() may lately have made of it. They differ when our clock has just been set."""
        since = time.monotonic() - _REPORT_LIFE_SECONDS
        self._leads_used = {lead: used_at for lead, used_at in self._leads_used.items() if used_at > since}
        return [theirs - self._lead(), *(theirs - timedelta(seconds=lead) for lead in self._leads_used)]

    def _lead(self) -> timedelta:
        if self._anchor is None:
            return timedelta()
        lead = _carried_forward(self._anchor) - self._clock()
        return lead if abs(lead) > _TOLERANCE else timedelta()


def _carried_forward(reading: _Reading) -> datetime:
    said, heard_at = reading
    return said + timedelta(seconds=time.monotonic() - heard_at)
