"""Failures that a test asks for."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, auto


class Fault(Enum):
    """BEFORE and AFTER say whether the failure comes before or after the exchange acts on the request."""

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


@dataclass(eq=False)
class PlannedFault:
    operation: str
    fault: Fault
    times: int | None
    seconds: float
    healed: asyncio.Event = field(repr=False)

    async def hang(self) -> None:
        """With no duration, it lasts until the exchange is healed."""
        with suppress(TimeoutError):
            await asyncio.wait_for(self.healed.wait(), self.seconds or None)


class FaultPlan:
    def __init__(self) -> None:
        self._planned: list[PlannedFault] = []
        self._healed = asyncio.Event()

    def add(self, operation: str, fault: Fault, times: int | None, seconds: float) -> None:
        if times != 0:
            self._planned.append(PlannedFault(operation, fault, times, seconds, self._healed))

    def take(self, operation: str) -> PlannedFault | None:
        """Uses up one turn of the oldest fault that applies."""
        planned = next((each for each in self._planned if each.operation in (operation, "*")), None)
        if planned and planned.times is not None:
            planned.times -= 1
            if planned.times == 0:
                self._planned.remove(planned)
        return planned

    def heal(self) -> None:
        self._planned.clear()
        self._healed.set()
        self._healed = asyncio.Event()
