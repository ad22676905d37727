"""Faults that a test injects into a simulated exchange's REST requests."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, auto

from botsvc.sandbox.exchanges.background import BackgroundTasks


class Fault(Enum):
    """A way for a request to fail.

    BEFORE and AFTER say whether the failure comes before or after the exchange acts on the request. The exchange does
    not act on a request that gets HTML_FORBIDDEN, RATE_LIMIT or NOT_FOUND. With LATE, the client gets a server error at
    once, and the exchange acts on the request later, unless it has become too old by then.
    """

    DROP_BEFORE = auto()
    DROP_AFTER = auto()
    HANG_BEFORE = auto()
    HANG_AFTER = auto()
    ERROR_BEFORE = auto()
    ERROR_AFTER = auto()
    HTML_AFTER = auto()
    HTML_FORBIDDEN = auto()
    RATE_LIMIT = auto()
    NOT_FOUND = auto()
    LATE = auto()


@dataclass(eq=False)
class PlannedFault:
    """A fault to inject into the next `times` requests for an operation, or into all of them if `times` is None."""

    operation: str
    fault: Fault
    times: int | None
    seconds: float
    healed: asyncio.Event = field(repr=False)

    async def hang(self) -> None:
        """Wait for `seconds`, or until the faults are cleared. If `seconds` is 0, there is no time limit."""
        with suppress(TimeoutError):
            await asyncio.wait_for(self.healed.wait(), self.seconds or None)


class FaultPlan:
    """The faults that are waiting to be injected, oldest first."""

    def __init__(self) -> None:
        self.late_requests = BackgroundTasks()
        self._planned: list[PlannedFault] = []
        self._healed = asyncio.Event()

    def add(self, operation: str, fault: Fault, times: int | None, seconds: float) -> None:
        if times != 0:
            self._planned.append(PlannedFault(operation, fault, times, seconds, self._healed))

    def take(self, operation: str) -> PlannedFault | None:
        """Return the oldest fault that applies to the operation, and use up one of its occurrences."""
        planned = next((each for each in self._planned if each.operation in (operation, "*")), None)
        if planned and planned.times is not None:
            planned.times -= 1
            if planned.times == 0:
                self._planned.remove(planned)
        return planned

    def heal(self) -> None:
        """Clear all faults, and release the requests that are hanging."""
        self._planned.clear()
        self._healed.set()
        self._healed = asyncio.Event()
