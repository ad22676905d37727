"""An exchange's time of day, learnt from the Date header of its replies."""

import time
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime

from botsvc.clock import Clock
from botsvc.exchanges.errors import ExchangeError, NotSent

# The header has whole seconds, so a smaller difference is noise.
_TOLERANCE = timedelta(seconds=2)


class ServerClock:
    def __init__(self, clock: Clock, ask_anything: Callable[[], Awaitable[object]]) -> None:
        self._clock = clock
        self._ask_anything = ask_anything
        # Anchored to the monotonic clock, so that a jump of ours between two replies is caught too.
        self._anchor: tuple[datetime, float] | None = None
        self._has_heard = False

    async def learn(self) -> None:
        """Before a signed request: a wrong time is refused, and one from the future can lock a key out."""
        if not self._has_heard:
            try:
                await self._ask_anything()
            except ExchangeError as error:
                raise NotSent(str(error)) from None

    def observe(self, date_header: str | None) -> None:
        self._has_heard = True
        try:
            said = parsedate_to_datetime(date_header or "")
        except ValueError:
            return
        self._anchor = (said.replace(tzinfo=said.tzinfo or UTC) + timedelta(seconds=0.5), time.monotonic())

    def now(self) -> datetime:
        return self._clock() + self._lead()

    def to_ours(self, theirs: datetime | None) -> datetime | None:
        return None if theirs is None else theirs - self._lead()

    def _lead(self) -> timedelta:
        if self._anchor is None:
            return timedelta()
        said, heard_at = self._anchor
        lead = said + timedelta(seconds=time.monotonic() - heard_at) - self._clock()
        return lead if abs(lead) > _TOLERANCE else timedelta()
